"""The default command: one run, or a sweep."""

from typing import TYPE_CHECKING

from alphanet_pl.cli import terminal
from alphanet_pl.cli.arguments import Parser
from alphanet_pl.cli.main import COMMANDS
from alphanet_pl.system.signals import Interrupted

if TYPE_CHECKING:
    from alphanet_pl.sweeps.plan import Plan

_COMMAND_LINES = "\n".join(f"  {name:<16}{summary}" for name, summary in COMMANDS.items())
HELP = f"""\
Fix a trained classifier's rare classes, from cached features and its linear head.

Usage: alphanet-pl [-m] [KEY=VALUE ...]     or     alphanet-pl COMMAND [--help]
`python -m alphanet_pl` is the same program.

Examples:
  alphanet-pl                                       the embedded CIFAR-100-LT demo
  alphanet-pl data=files data.features=DIR data.classifier=FILE method=blend budget=1
  alphanet-pl +experiment=imagenetlt_crt paths.data=DIR
  alphanet-pl -m rho=0.5,1,1.5 'seed=range(10)' hydra.sweep.dir=DIR

Settings (the first value is the default):
  data=demo|demo_crt|files    with files: data.features, data.classifier (a file, or fit),
                              and optionally data.splits, data.names
  method=alphanet|blend|shift|logit_adjust|tau_norm|ncm|crt|lws
  budget=B                    spend at most B points of overall validation accuracy
  k=5 rho=0.5 metric=euclidean|cosine|random epochs=25 seed=0
  +experiment=NAME            imagenetlt_crt|lws|ride, placeslt_crt|lws, cifarlt_ride|ltr, inat_crt
  +sweep=NAME                 main, rho, rho_inat, k or random: the paper's grids, ten seeds each
  hydra/launcher=NAME         joblib, slurm or slurm_gpu
  logger=local|wandb|tensorboard
  hydra.run.dir=DIR           where a run goes (hydra.sweep.dir for a sweep); used again, it resumes

Options:
  -m, --multirun              run a job for each combination of comma-separated values
  -c, --cfg [job|hydra|all]   print every setting and stop; --resolve fills in references
  --config-dir DIR            also look for configs in DIR
  --version

Commands:
{_COMMAND_LINES}"""


def main(arguments: list[str]) -> int:
    parser = Parser()
    parser.add_overrides()
    for flags in (("-h", "--help"), ("-m", "--multirun"), ("--version",), ("--resolve",)):
        parser.add_argument(*flags, action="store_true")
    parser.add_argument("-c", "--cfg", nargs="?", const="job", choices=("job", "hydra", "all"))
    options = parser.parse_intermixed_args(arguments)
    if options.help or options.version:
        from importlib.metadata import version

        terminal.say(HELP if options.help else f"alphanet-pl {version('alphanet-pl')}")
        return 0
    if options.cfg:
        from alphanet_pl.sweeps.composition import config_text

        terminal.say(
            config_text(options.overrides, options.config_dir, options.cfg, options.resolve)
        )
        return 0

    from alphanet_pl.sweeps.plan import make_plan

    plan = make_plan(options.overrides, multirun=options.multirun, config_dir=options.config_dir)
    try:
        return _sweep(plan) if plan.is_sweep else _single(plan)
    except Interrupted as stop:
        key = "hydra.sweep.dir" if plan.is_sweep else "hydra.run.dir"
        stop.add_note(f"To go on, run the same command with {key}={plan.folder}")
        raise


def _single(plan: "Plan") -> int:
    (job,) = plan.jobs
    with terminal.progress(job.method.name) as on_progress:
        from alphanet_pl.cli.summaries import show_run
        from alphanet_pl.runs.job import record_failure, run_job

        try:
            run, was_finished = run_job(job, on_progress)
        except Exception as error:
            record_failure(job, error)
            raise
    if was_finished:
        terminal.say("This run was finished before.")
    show_run(run)
    return 0


def _sweep(plan: "Plan") -> int:
    with terminal.progress("jobs") as on_progress:
        from alphanet_pl.cli.summaries import show_sweep
        from alphanet_pl.sweeps.launching import run_sweep

        results = run_sweep(plan, on_progress)
    show_sweep(results, plan.folder)
    return int(any(status.state == "failed" for _, status in results))
