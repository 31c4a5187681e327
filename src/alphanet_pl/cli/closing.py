"""What a run, a sweep and a search print when they end."""

import math
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from alphanet_pl.cli.terminal import complain, say, show_table
from alphanet_pl.report.metric import Metric
from alphanet_pl.report.study import Study, group_runs
from alphanet_pl.report.summary import summarise
from alphanet_pl.runs.folder import CLASSIFIER, ERROR, METRICS, Run
from alphanet_pl.system.errors import listed

if TYPE_CHECKING:
    from alphanet_pl.report.markup import Table
    from alphanet_pl.report.results_table import ResultsTable
    from alphanet_pl.report.selection import Selection
    from alphanet_pl.runs.job_settings import Job
    from alphanet_pl.sweeps.launching import Status
    from alphanet_pl.sweeps.search import Search, Trial

_MAX_ROWS, _TABLE_WIDTH = 10, 120


def show_run(run: Run) -> None:
    """Print a run's results, warnings and notes, and where its files are."""
    say(summarise(run.metrics).as_text())
    say(f"Files: {run.folder} ({CLASSIFIER}, {METRICS})")


def show_results(table: "ResultsTable") -> None:
    """Print the table of all methods on all data sets, and the outcome of the tests."""
    from alphanet_pl.report.results_table import split_columns

    cells = table.cells()
    for block in split_columns(cells, _TABLE_WIDTH):
        header, *rows = ([row[column] for column in block] for row in cells)
        show_table(header, rows)
        say()
    say(f"{table.caption} {table.conclusion}\n")


def _show_studies(studies: Sequence[Study]) -> None:
    """Print the selected settings' results, and then each warning and note once."""
    from alphanet_pl.report.messages import all_warnings, format_messages, run_messages
    from alphanet_pl.report.selection import default_metric, select_per_method

    if len(studies) > 1:
        from alphanet_pl.report.results_table import build_results_tables

        for table in build_results_tables([s for s in studies if s.split == "test"]):
            show_results(table)
    warnings, notes = [], []
    for study in studies:
        metric = default_metric(study)
        selections = select_per_method(study, metric)
        say(f"{study.name}\n")
        if study.is_evaluated:
            for each in _choose_tables(study, selections, metric, is_brief=len(studies) > 1):
                show_table(each.header, each.cells(), each.is_numeric)
                say(f"\n{each.caption}\n")
        else:
            say("There is no test or validation data, so nothing was measured.\n")
        selected = [selections[method].setting for method in study.by_method]
        warnings += all_warnings(study, selections, selected)
        notes += run_messages(study, "notes", selected)
    for line in (*format_messages("Warning", warnings), *format_messages("Note", notes)):
        say(line)


def _choose_tables(
    study: Study, selections: Mapping[str, "Selection"], metric: Metric, is_brief: bool
) -> Iterator["Table"]:
    """Yield the selected settings' results, and then the results of the other settings."""
    from alphanet_pl.report import accuracy_tables as tables
    from alphanet_pl.report.published import is_experiment
    from alphanet_pl.report.selection import validation_result

    yield tables.build_selection_table(study, selections, metric)
    swept = [s for each in selections.values() if len(each.candidates) > 1 for s in each.candidates]
    compared = [s for s in swept if not math.isnan(validation_result(s, metric))]
    if is_experiment(study.first.metrics["data"]["name"]):
        yield tables.build_accuracy_table(study, Metric("top1"), study.settings)
    elif swept and not compared:
        yield tables.build_accuracy_table(study, metric, swept)
    elif compared and not is_brief:
        compared.sort(key=lambda setting: -validation_result(setting, metric))
        table = tables.build_validation_table(study, compared[:_MAX_ROWS], metric)
        rest = f" These are the best {_MAX_ROWS} of {len(compared)} settings."
        yield replace(table, caption=table.caption + rest * (len(compared) > _MAX_ROWS))


def show_sweep(results: Sequence[tuple["Job", "Status"]], folder: Path) -> None:
    """Print the results of a sweep, and then its failures."""
    folders = dict.fromkeys(job.folder for job, status in results if status.state != "failed")
    runs = [Run.open(each) for each in folders]
    _show_studies(group_runs(runs))
    say(f"Jobs: {_count_states(status for _, status in results)}")
    say(f"Files: {folder}")
    if runs:
        say(f"For a paper's table: alphanet-pl table {shlex.quote(str(folder))}")
        say(f"For figures and all test results: alphanet-pl report {shlex.quote(str(folder))}")

    _show_failures((job.folder.relative_to(folder), status) for job, status in results)
    if any(status.state == "failed" for _, status in results):
        complain(
            f"\nTracebacks are in each job's {ERROR}. Run again with hydra.sweep.dir={folder} to "
            "retry only these."
        )


def show_search(search: "Search", folder: Path) -> None:
    """Print a search's best trials, and its failures."""
    best, ranked = search.best(), search.ranked()
    if best:
        rows = [t for rank, t in enumerate(ranked) if rank < _MAX_ROWS or t in best]
        _show_trials(search, rows)
        seeds = len(best[0].folders)
        means = f", as means over {seeds} seeds" if seeds > 1 else ""
        say(
            f"\nIn percent{means}, best first. The best of many validation results is "
            "optimistic. Test data was not used to choose.\n"
        )
    for trial in best:
        title = "Best trial" if len(best) == 1 else "On the Pareto front: trial"
        say(f"{title} {trial.number}: {' '.join(trial.overrides)}\n  in {trial.folder}")
    if len(best) == 1 and best[0].folder is not None:
        say()
        if len(best[0].folders) > 1:
            _show_studies(group_runs(map(Run.open, best[0].folders)))
        else:
            show_run(Run.open(best[0].folder))
    say(f"\nTrials: {_count_states(trial.status for trial in search.trials)} All are in {folder}")
    _show_failures(((trial.number, trial.status) for trial in search.trials), prefix="trial ")
    if any(trial.folder and not trial.scores for trial in search.trials):
        complain(f"\nTracebacks are in each failed job's {ERROR}.")
    if search.stop:
        complain(f"\nThe search stopped: {search.stop}")


def _show_trials(search: "Search", trials: list["Trial"]) -> None:
    values = [dict(each.partition("=")[::2] for each in trial.overrides) for trial in trials]
    keys = list(dict.fromkeys(key for each in values for key in each))
    rows = [
        [
            str(trial.number),
            *(_round_value(each.get(key, "")) for key in keys),
            *(f"{result:.2f}" for result in trial.scores),
        ]
        for trial, each in zip(trials, values, strict=True)
    ]
    show_table(["trial", *keys, *map(str, search.optimized_metrics)], rows)


def _round_value(value: str) -> str:
    try:
        return value if value.isdigit() else f"{float(value):.4g}"
    except ValueError:
        return value


def _count_states(statuses: Iterable["Status"]) -> str:
    counts = Counter(status.state for status in statuses)
    run, skipped, failed = (counts[state] for state in ("finished", "skipped", "failed"))
    return f"{run} run, {skipped} finished before, {failed} failed."


def _show_failures(named: Iterable[tuple[object, "Status"]], prefix: str = "") -> None:
    """Print each error message once, with the names of the jobs that failed with it."""
    failures = defaultdict(list)
    for name, status in named:
        if status.state == "failed":
            failures[status.message].append(name)
    for message, names in failures.items():
        complain(f"\nFailed: {prefix}{listed(names, 20)}\n{message}")
