"""What a run, a sweep and a search print when they end."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from alphanet_pl.cli.terminal import complain, say, show_table
from alphanet_pl.report.study import find_varying_keys, group_runs
from alphanet_pl.report.summary import summarise
from alphanet_pl.runs.folder import CLASSIFIER, ERROR, METRICS, Run
from alphanet_pl.runs.job_settings import Job
from alphanet_pl.sweeps.launching import Status
from alphanet_pl.sweeps.search import Search, Trial
from alphanet_pl.system.errors import listed

_MOST_TRIALS_SHOWN = 10


def show_run(run: Run) -> None:
    """Print a run's figures, warnings and notes, and where its files are."""
    say(summarise(run.metrics).as_text())
    say(f"Files: {run.folder} ({CLASSIFIER}, {METRICS})")


def show_sweep(results: Sequence[tuple[Job, Status]], folder: Path) -> None:
    """Print the tables of a sweep by setting, and its failures."""
    from alphanet_pl.report.accuracy_tables import build_accuracy_table, list_measures

    runs = [Run.open(job.folder) for job, status in results if status.state != "failed"]
    for study in group_runs(runs):
        say(f"{study.name}\n")
        for measure in list_measures(study):
            table = build_accuracy_table(study, measure)
            show_table(table.header, table.cells(), table.is_numeric)
            say(f"\n{table.caption}\n")
        for setting in study.settings:
            warned = [
                run.metrics["warnings"] for run in setting.runs if run.metrics.get("warnings")
            ]
            if warned:
                label = setting.label(find_varying_keys(study.settings))
                seeds = f" in {len(warned)} of {len(setting.runs)} seeds; in the first"
                share = seeds if len(setting.runs) > 1 else ""
                say(f"Warning for {label}{share}: {' '.join(warned[0])}")
    for note in dict.fromkeys(note for run in runs for note in run.metrics["notes"]):
        say(f"Note: {note}")
    counts = Counter(status.state for _, status in results)
    say(
        f"Jobs: {counts['finished']} run, {counts['skipped']} finished before, "
        f"{counts['failed']} failed."
    )
    say(f"Files: {folder}")
    if runs:
        say(f"For tables and figures: alphanet-pl report {shlex.quote(str(folder))}")

    failures = defaultdict(list)
    for job, status in results:
        if status.state == "failed":
            failures[status.message].append(job.folder.relative_to(folder))
    for message, names in failures.items():
        complain(f"\nFailed: {listed(names, 20)}\n{message}")
    if failures:
        complain(
            f"\nTracebacks are in each job's {ERROR}. Run again with hydra.sweep.dir={folder} to "
            "retry only these."
        )


def show_search(search: Search, folder: Path) -> None:
    """Print a search's best trials, and its failures."""
    best, ranked = search.best(), search.ranked()
    if best:
        rows = [t for place, t in enumerate(ranked) if place < _MOST_TRIALS_SHOWN or t in best]
        _show_trials(search, rows)
        say(
            "\nIn %, best first. The best of many validation figures is optimistic; no test figure "
            "had a part in the choice.\n"
        )
    for trial in best:
        title = "Best trial" if len(best) == 1 else "On the Pareto front: trial"
        say(f"{title} {trial.number}: {' '.join(trial.overrides)}\n  in {trial.folder}")
    if len(best) == 1 and best[0].folder is not None:
        say()
        show_run(Run.open(best[0].folder))
    counts = Counter(trial.status.state for trial in search.trials)
    say(
        f"\nTrials: {counts['finished']} run, {counts['skipped']} finished before, "
        f"{counts['failed']} failed. All are in {folder}"
    )
    _show_failures(search)


def _show_trials(search: Search, trials: list[Trial]) -> None:
    values = [dict(each.partition("=")[::2] for each in trial.overrides) for trial in trials]
    keys = list(dict.fromkeys(key for each in values for key in each))
    rows = [
        [
            str(trial.number),
            *(_short(each.get(key, "")) for key in keys),
            *(f"{figure:.2f}" for figure in trial.figures),
        ]
        for trial, each in zip(trials, values, strict=True)
    ]
    show_table(["trial", *keys, *map(str, search.optimized_metrics)], rows)


def _short(value: str) -> str:
    try:
        return value if value.isdigit() else f"{float(value):.4g}"
    except ValueError:
        return value


def _show_failures(search: Search) -> None:
    failures = defaultdict(list)
    for trial in search.trials:
        if trial.status.state == "failed":
            failures[trial.status.message].append(trial.number)
    for message, numbers in failures.items():
        complain(f"\nFailed: trial {listed(numbers, 20)}\n{message}")
    if any(trial.folder and not trial.figures for trial in search.trials):
        complain(f"\nTracebacks are in each failed job's {ERROR}.")
    if search.stop:
        complain(f"\nThe search stopped: {search.stop}")
