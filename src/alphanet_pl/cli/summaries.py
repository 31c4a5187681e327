"""The closing tables of a run and of a sweep."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from alphanet_pl.bundle.splits import SHOWN_SPLITS
from alphanet_pl.cli.terminal import complain, say, show_table
from alphanet_pl.report.study import studies_of, varying_keys
from alphanet_pl.report.summary import summary_of
from alphanet_pl.runs.folder import CLASSIFIER, ERROR, METRICS, Run
from alphanet_pl.runs.settings import Job
from alphanet_pl.sweeps.sweep import Status
from alphanet_pl.system.errors import listed


def show_run(run: Run) -> None:
    summary = summary_of(run.metrics)
    say(summary.title)
    if summary.rows:
        say()
        show_table(summary.header, summary.rows, [False, False, *[True] * len(SHOWN_SPLITS)])
        say()
    for line in summary.lines:
        say(line)
    say(f"Files: {run.folder} ({CLASSIFIER}, {METRICS})")


def show_sweep(results: Sequence[tuple[Job, Status]], folder: Path) -> None:
    from alphanet_pl.report.accuracy_tables import accuracy_table, measures_of

    runs = [Run.open(job.folder) for job, status in results if status.state != "failed"]
    for study in studies_of(runs):
        say(f"{study.name}\n")
        for measure in measures_of(study):
            table = accuracy_table(study, measure)
            show_table(table.header, table.cells(), table.is_numeric)
            say(f"\n{table.caption}\n")
        for setting in study.settings:
            warned = [
                run.metrics["warnings"] for run in setting.runs if run.metrics.get("warnings")
            ]
            if warned:
                label = setting.label(varying_keys(study.settings))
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
