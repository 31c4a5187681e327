"""alphanet-pl compare"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from alphanet_pl.cli import terminal
from alphanet_pl.cli.arguments import Parser, path, single_plan

if TYPE_CHECKING:
    from alphanet_pl.methods.method import MethodSettings
    from alphanet_pl.runs.job_settings import Job
    from alphanet_pl.runs.standings import Entry


def main(arguments: list[str]) -> None:
    parser = Parser(
        "compare",
        "example:\n  alphanet-pl compare DIR data.classifier=FILE objective=f1_macro",
    )
    parser.add_overrides()
    parser.add_argument("--out", type=path, metavar="DIR", help="default: as hydra.run.dir")
    options = parser.parse_intermixed_args(arguments)
    plan = single_plan(options.overrides, options.configs)
    job = replace(plan.jobs[0], folder=options.out or plan.folder)

    with terminal.progress("methods") as on_progress:
        from alphanet_pl.cli.summaries import show_run
        from alphanet_pl.methods.registry import SHARED_KEYS
        from alphanet_pl.report.figures.curves import curve_figure
        from alphanet_pl.report.recommendation import (
            comparison_tables,
            recommendation,
            write_comparison,
        )
        from alphanet_pl.runs.folder import Run
        from alphanet_pl.runs.job import open_input, resources_of
        from alphanet_pl.runs.outcome import problem_for
        from alphanet_pl.runs.standings import Contenders, standings_of

        source = open_input(job.data, job.cache)
        resources = replace(resources_of(job, source, lambda *_: None), checkpoint=None)
        contenders = Contenders(job.method, {key: plan.config[key] for key in SHARED_KEYS})
        problem = problem_for(source.bundle, job.choices, resources)
        standings = standings_of(problem, contenders, partial(_run, job), on_progress)
        write_comparison(standings, job.folder)
        runs = {n: Run.open(job.folder / n) for n in standings.ranked if n in standings.metrics}
        if plot := curve_figure({name: [run] for name, run in runs.items()}):
            plot.save(job.folder)
    for table in comparison_tables(standings):
        terminal.show_table(table.header, table.cells(), table.is_numeric)
        terminal.say(f"\n{table.caption}\n")
    for name, reason in standings.failures.items():
        terminal.say(f"Left out: {name}. {reason}")
    terminal.say(f"Files: {job.folder} (compare.csv, and a run folder for each method)\n")
    terminal.say(recommendation(standings))
    if standings.recommended in runs:
        terminal.say()
        show_run(runs[standings.recommended])
    else:
        for note in source.bundle.notes:
            terminal.say(f"Note: {note}")


def _run(job: "Job", name: str, method: "MethodSettings") -> "Entry | str":
    """One method's run, in a folder of its name inside the job's."""
    from alphanet_pl.runs.folder import HELD_OUT, METRICS
    from alphanet_pl.runs.job import record_failure, run_job
    from alphanet_pl.runs.standings import Entry, failures_of
    from alphanet_pl.system.errors import explain

    own = replace(job, folder=job.folder / name, method=method)
    try:
        run, _ = run_job(own)
    except failures_of(method) as error:
        if (own.folder / METRICS).exists():
            raise
        record_failure(own, error)
        return explain(error)
    return Entry(run.metrics, run.details.get(HELD_OUT))
