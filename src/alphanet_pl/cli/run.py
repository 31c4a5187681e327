"""The default command: one run, or a sweep."""

from argparse import Namespace
from typing import TYPE_CHECKING

from alphanet_pl.cli import terminal
from alphanet_pl.cli.arguments import Parser
from alphanet_pl.cli.main import COMMANDS
from alphanet_pl.system.errors import listed
from alphanet_pl.system.signals import Interrupted

if TYPE_CHECKING:
    from alphanet_pl.sweeps.plan import Plan

_INFO_KINDS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
_COMMAND_LINES = "\n".join(f"  {name:<16}{each.summary}" for name, each in COMMANDS.items())
HELP = f"""\
Fix a trained classifier's rare classes, from cached features and its linear head.

Usage: alphanet-pl [-m] [KEY=VALUE ...]     or     alphanet-pl COMMAND [--help]
`python -m alphanet_pl` is the same program.

To improve a model of your own, start with method=stack:
  alphanet-pl data.features=DIR data.classifier=FILE method=stack objective=f1_macro
  alphanet-pl compare data.features=DIR data.classifier=FILE

To study AlphaNet:
  alphanet-pl                                       the embedded CIFAR-100-LT demo
  alphanet-pl +experiment=imagenetlt_crt paths.data=DIR
  alphanet-pl -m rho=0.5,1,1.5 'seed=range(10)' hydra.sweep.dir=DIR
  alphanet-pl hydra/sweeper=optuna 'rho=interval(0.1,2)' optimized_metric=val/f1_macro

Settings (the first value is the default):
  data=demo|demo_crt|files    with files: data.features, data.classifier (a file, or fit),
                              and optionally data.splits, data.names
  method=alphanet|stack|refit|blend|shift|logit_adjust|tau_norm|ncm|crt|lws|marc|gda
                              threshold (multilabel), or your own: +method._target_=my.method
  objective=balanced_accuracy|f1_macro|accuracy
                              what tuning aims for; with several labels a sample, f1_macro|f1_micro
  data.task=multilabel        any number of labels a sample (default: inferred from the labels)
  budget=B                    lose at most B points of overall validation accuracy
  base_budget=B               the same, of the accuracy of the classes that are not rare
  class_prior='{{cat: 0.9, dog: 0.1}}' or FILE; class_weight and min_recall likewise
                              the class distribution in production, costs, and least recalls
  data.imbalance=R            cut the training data to a long tail with this ratio
  k=5 rho=0.5 metric=euclidean|cosine|random epochs=25 seed=0
  trainer.ARGUMENT=VALUE      for Lightning's Trainer, as in trainer.precision=bf16-mixed
  callbacks=none|early_stopping|model_checkpoint|lr_monitor
                              or your own: +callbacks.NAME._target_=my_package.MyCallback
  logger=local|csv|wandb|tensorboard
  +experiment=NAME            imagenetlt_crt|lws|ride, placeslt_crt|lws, cifarlt_ride|ltr, inat_crt
  +sweep=NAME                 main, rho, rho_inat, k or random: the paper's grids, ten seeds each;
                              or study: six methods on four versions of the demo
  hydra/launcher=NAME         joblib, slurm or slurm_gpu
  hydra/sweeper=optuna        search for the best optimized_metric, a validation metric
  hydra.run.dir=DIR           where a run goes (hydra.sweep.dir for a sweep); used again, it resumes

Options:
  -m, --multirun              run a job for each combination of comma-separated values
  -c, --cfg [job|hydra|all]   print the settings and stop; --resolve fills in references, and
                              -p, --package KEY prints one group
  -i, --info [KIND]           {", ".join(_INFO_KINDS)}
  -cd, --config-dir DIR       also look for configs in DIR
  -cp, --config-path DIR      look there first; RUN/.hydra repeats a run
  -cn, --config-name NAME     the primary config
  --hydra-help, --version

Commands:
{_COMMAND_LINES}"""


def main(arguments: list[str]) -> int:
    """Run what the overrides describe, or show help or the config. Return the exit status."""
    options = _options(arguments)
    if options.help or options.version:
        from importlib.metadata import version

        terminal.say(HELP if options.help else f"alphanet-pl {version('alphanet-pl')}")
        return 0
    if options.cfg or options.info or options.hydra_help or options.shell_completion:
        _show(options)
        return 0

    from alphanet_pl.sweeps.plan import make_plan, warn_of_unused_keys

    plan = make_plan(options.overrides, multirun=options.multirun, configs=options.configs)
    warn_of_unused_keys(plan)
    try:
        if plan.optimized_metrics:
            return _search(plan)
        return _sweep(plan) if plan.is_sweep else _single(plan)
    except Interrupted as stop:
        key = "hydra.sweep.dir" if plan.is_sweep else "hydra.run.dir"
        stop.add_note(f"To go on, run the same command with {key}={plan.folder}")
        raise


def _options(arguments: list[str]) -> Namespace:
    parser = Parser()
    parser.add_overrides()
    switches = ("-h --help", "-m --multirun", "-r --run", "-sc --shell-completion")
    for flags in (*switches, "--hydra-help", "--version", "--resolve"):
        parser.add_argument(*flags.split(), action="store_true")
    parser.add_argument("-c", "--cfg", nargs="?", const="job", choices=("job", "hydra", "all"))
    parser.add_argument("-i", "--info", nargs="?", const="all", choices=_INFO_KINDS)
    parser.add_argument("-p", "--package")
    options: Namespace = parser.parse_intermixed_args(arguments)
    if (options.run and options.multirun) or (options.cfg and options.info):
        parser.error(
            f"Give {'--run or --multirun' if options.run else '--cfg or --info'}, not both"
        )
    if options.package and not options.cfg:
        parser.error("--package goes with --cfg")
    return options


def _show(options: Namespace) -> None:
    from alphanet_pl.sweeps import composition

    overrides, configs = options.overrides, options.configs
    if options.hydra_help:
        composition.show_hydra_help(configs)
    elif options.cfg:
        composition.show_config(overrides, configs, options.cfg, options.package, options.resolve)
    elif options.info:
        composition.show_info(overrides, configs, options.info)
    else:
        composition.show_completion(overrides, configs)


def _single(plan: "Plan") -> int:
    (planned,) = plan.planned
    with terminal.progress(planned.job.method.name) as on_progress:
        from alphanet_pl.cli.closing import show_run
        from alphanet_pl.sweeps.hydra_job import run_single

        run, was_finished = run_single(planned, on_progress)
    if was_finished:
        terminal.say("This run was finished before.")
    show_run(run)
    return 0


def _sweep(plan: "Plan") -> int:
    with terminal.progress("jobs") as on_progress:
        from alphanet_pl.cli.closing import show_sweep
        from alphanet_pl.sweeps.launching import run_sweep

        results = run_sweep(plan, on_progress)
    show_sweep(results, plan.folder)
    if plan.fitted_once:
        terminal.say(f"Fitted for one seed only, as it has no effect: {listed(plan.fitted_once)}.")
    return int(any(status.state == "failed" for _, status in results))


def _search(plan: "Plan") -> int:
    with terminal.progress("trials") as on_progress:
        from alphanet_pl.cli.closing import show_search
        from alphanet_pl.sweeps.search import run_search

        search = run_search(plan, on_progress)
    show_search(search, plan.folder)
    return int(bool(search.stop) or any(not trial.scores for trial in search.trials))
