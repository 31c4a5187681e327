"""The `compare` command."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from alphanet_pl.cli import terminal
from alphanet_pl.cli.arguments import Parser, as_overrides, path, single_plan
from alphanet_pl.system.errors import InputError, explain
from alphanet_pl.system.warning import label_notes

if TYPE_CHECKING:
    from alphanet_pl.methods.method import MethodSettings
    from alphanet_pl.runs.job_settings import Job
    from alphanet_pl.runs.standings import MethodRun
    from alphanet_pl.sweeps import ConfigFlags
    from alphanet_pl.sweeps.plan import Plan

_CONTENTS = "compare.csv, and a run folder for each method"


def main(arguments: list[str]) -> None:
    """Run every method into a folder of its own, and print the ranking and the recommendation."""
    parser = Parser(
        "compare",
        "example:\n  alphanet-pl compare DIR data.classifier=FILE objective=f1_macro\n"
        "  alphanet-pl compare DIR data.classifier=FILE k=3,5 rho=0.5,1.5",
    )
    parser.add_overrides()
    parser.add_argument("--out", type=path, metavar="DIR", help="default: as hydra.run.dir")
    parser.add_argument("--brief", action="store_true", help="print the recommendation, no tables")
    options = parser.parse_intermixed_args(arguments)
    plan, *other_plans = _plan_grid(options.overrides, options.configs)
    job = replace(plan.jobs[0], folder=options.out or plan.folder)

    with terminal.progress("methods") as on_progress:
        from alphanet_pl.cli.closing import show_run
        from alphanet_pl.methods.registry import SHARED_KEYS
        from alphanet_pl.report.figures.curves import plot_tradeoff
        from alphanet_pl.report.recommendation import (
            build_tables,
            word_recommendation,
            write_comparison,
        )
        from alphanet_pl.report.summary import brief_lines
        from alphanet_pl.runs.folder import Run
        from alphanet_pl.runs.job import choose_resources, open_input
        from alphanet_pl.runs.outcome import build_problem
        from alphanet_pl.runs.standings import Candidates, rank_methods, require_comparable
        from alphanet_pl.system.global_state import default_modes

        require_comparable(dict(job.choices))
        source = open_input(job.data, job.cache)
        resources = replace(choose_resources(job, source, lambda *_: None), checkpoint=None)
        candidates = Candidates(job.method, {key: plan.config[key] for key in SHARED_KEYS})
        for each in other_plans:
            candidates.add(each.jobs[0].method, {key: each.config[key] for key in SHARED_KEYS})
        problem = build_problem(source.bundle, job.choices, resources)
        with default_modes():
            standings = rank_methods(problem, candidates, partial(_run, job), on_progress)
        write_comparison(standings, job.folder)
        ranked = [name for name in standings.ranked if name in standings.runs]
        runs = {name: Run.open(job.folder / standings.runs[name]) for name in ranked}
        if plot := plot_tradeoff({name: [run] for name, run in runs.items()}):
            plot.save(job.folder)
    chosen, files = runs.get(standings.recommended), f"Files: {job.folder} ({_CONTENTS})"
    left_out = [f"Left out: {name}. {reason}" for name, reason in standings.failures.items()]
    if options.brief:
        lines = brief_lines(chosen.metrics) if chosen else label_notes(source.bundle.notes)
        terminal.say("\n".join([*left_out, word_recommendation(standings), *lines, files]))
        return
    for table in build_tables(standings):
        terminal.show_table(table.header, table.cells(), table.is_numeric)
        terminal.say(f"\n{table.caption}\n")
    terminal.say("\n".join([*left_out, files, "", word_recommendation(standings)]))
    if chosen is None:
        terminal.show_notes(source.bundle.notes)
    else:
        terminal.say()
        show_run(chosen)


def _plan_grid(arguments: list[str], configs: "ConfigFlags") -> "list[Plan]":
    """Plan one job for each point of a grid over the methods' settings, such as k=3,5."""
    from alphanet_pl.methods.registry import SHARED_KEYS
    from alphanet_pl.sweeps.overrides import expand_grid, key_of, parse_overrides, prepare_overrides

    overrides = as_overrides(arguments)
    prepared = parse_overrides(prepare_overrides(overrides, multirun=False))
    axes = [str(each.input_line) for each in prepared if each.is_sweep_override()]
    keys = {key_of(axis) for axis in axes}
    for key in keys:
        if key not in SHARED_KEYS and not key.startswith("method."):
            raise InputError(
                f"compare chooses only among methods' settings, such as k=3,5, but {key} has "
                "several values. Give one, or run a sweep with -m and then `alphanet-pl table`."
            )
    fixed = [each for each in overrides if key_of(each) not in keys]
    return [single_plan([*fixed, *point], configs) for point in expand_grid(axes)[0]]


def _run(job: "Job", name: str, method: "MethodSettings") -> "MethodRun | str":
    """Run one method in a subfolder of the job's folder, or return why it cannot run."""
    from alphanet_pl.runs.folder import HELD_OUT, METRICS
    from alphanet_pl.runs.job import record_failure
    from alphanet_pl.runs.standings import MethodRun, tolerated_errors
    from alphanet_pl.train import train

    own = replace(job, folder=job.folder / name, method=method)
    try:
        run, _ = train(own)
    except tolerated_errors(method) as error:
        if (own.folder / METRICS).exists():
            raise
        record_failure(own, error)
        return explain(error)
    return MethodRun(run.metrics, run.details.get(HELD_OUT))
