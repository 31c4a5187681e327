"""The closing tables of a run and of a sweep."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from alphanet_pl.bundle.splits import SHOWN_SPLITS
from alphanet_pl.cli.terminal import complain, say, show_table
from alphanet_pl.report.study import PART_NAMES, shown, studies_of
from alphanet_pl.report.verdict import shift_line
from alphanet_pl.runs.folder import CLASSIFIER, ERROR, METRICS, Run
from alphanet_pl.runs.settings import Job
from alphanet_pl.sweeps.sweep import Status
from alphanet_pl.system.errors import listed


def percent(value: float | None, sign: str = "") -> str:
    return "–" if value is None else f"{value:{sign}.1f}"


def show_run(run: Run) -> None:
    metrics, part = run.metrics, run.part
    chosen = ", ".join(
        f"{key.replace('_', ' ')} {value:.4g}" for key, value in metrics["chosen"].items()
    )
    title = f"{metrics['method']} on {metrics['data']['name']}" + (f" ({chosen})" if chosen else "")
    if part is None:
        say(f"{title}. There is no test or validation data, so nothing was measured.")
    else:
        say(f"{title}: top-1 {PART_NAMES[part]} accuracy, %\n")
        before, after = (
            [metrics[side][part]["top1"][s] for s in SHOWN_SPLITS]
            for side in ("baseline", "result")
        )
        changes = [None if a is None else a - b for a, b in zip(after, before, strict=True)]
        rows = [["baseline", *map(percent, before)], ["result", *map(percent, after)]]
        show_table(["", *SHOWN_SPLITS], [*rows, ["change", *(percent(c, "+") for c in changes)]])
        say()
    budget = metrics["settings"]["budget"]
    if line := shift_line([run]):
        say(line)
    if budget is not None:
        change = (
            metrics["result"]["val"]["top1"]["overall"]
            - metrics["baseline"]["val"]["top1"]["overall"]
        )
        say(
            f"Overall validation accuracy changed by {change:+.2f}, within the budget of "
            f"{shown(budget)}."
        )
    if part == "val":
        say(
            "There is no test data. The method was tuned on these samples, so new ones will "
            "do worse."
        )
    for note in metrics["notes"]:
        say(f"Note: {note}")
    say(f"Files: {run.folder} ({CLASSIFIER}, {METRICS})")


def show_sweep(results: Sequence[tuple[Job, Status]], folder: Path) -> None:
    from alphanet_pl.report.accuracy_tables import TOP1, accuracy_table

    runs = [Run.open(job.folder) for job, status in results if status.state != "failed"]
    for study in studies_of(runs):
        table = accuracy_table(study, TOP1)
        say(f"{study.name}\n")
        show_table(table.header, table.cells(), table.is_numeric)
        say(f"\n{table.caption}\n")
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
