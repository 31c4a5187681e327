"""One run's closing table and the lines under it, for the terminal and for notebooks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from alphanet_pl.bundle.splits import GROUPS, SHOWN_SPLITS
from alphanet_pl.evaluation.objectives import MEASURE_NAMES, MEASURE_OF
from alphanet_pl.runs.folder import PART_NAMES, change_of, figures_of, shown_part

Metrics = dict[str, Any]


def shift_line(runs: Sequence[Metrics]) -> str | None:
    """What a plain shift reaches at the same base accuracy, as a mean over `runs`."""
    part = shown_part(runs[0])
    if part is None or runs[0]["tradeoff"][part] is None:
        return None
    reached = [run["tradeoff"][part]["few_by_plain_shift"] for run in runs]
    if None in reached:
        return "No plain shift of the rare biases reaches this base accuracy."
    ours = np.mean([figures_of(run, "result", part)["top1"]["few"] or 0.0 for run in runs])
    return (
        f"At the same base accuracy, a plain shift of the rare biases reaches "
        f"{np.mean(reached):.1f} on few; {runs[0]['method']} has {ours:.1f}."
    )


def budget_lines(metrics: Metrics) -> Iterator[str]:
    kind = "held-out validation" if metrics.get("held_out") else "validation"
    is_flattered = metrics.get("val_use") == "fitted" and not metrics.get("held_out")
    for key, split in (("budget", "overall"), ("base_budget", "base")):
        allowed, change = metrics["settings"].get(key), change_of(metrics, "val", "top1", split)
        if allowed is not None and change is not None:
            yield (
                f"{split.capitalize()} {kind} accuracy changed by {change:+.2f}, within the "
                f"{key.replace('_', ' ')} of {allowed:.10g}."
                + (" That is optimistic: the method was fitted on these samples." * is_flattered)
            )


def validation_line(metrics: Metrics) -> str | None:
    """How far to trust a table of validation figures."""
    if shown_part(metrics) != "val":
        return None
    if metrics.get("held_out"):
        return "There is no test data. Each validation sample was scored by a fit that left it out."
    use = metrics.get("val_use", "tuned")
    if use == "none":
        return None
    return (
        f"There is no test data. The method was {use} on these samples, so new ones will do worse."
    )


@dataclass(frozen=True)
class Summary:
    """`rows` is empty where nothing was measured. The first two columns are text."""

    title: str
    header: list[str]
    rows: list[list[str]]
    lines: list[str]


def percent(value: float | None, sign: str = "") -> str:
    return "–" if value is None else f"{value:{sign}.1f}"


def shown_measures(metrics: dict[str, Any], objective: str | None = None) -> list[str]:
    """The objective's first. On balanced data, balanced accuracy would repeat top-1."""
    part = shown_part(metrics) or "test"
    measures = [name for name in MEASURE_NAMES if name in metrics["result"][part]]
    if ((metrics.get("support") or {}).get(part) or {}).get("is_balanced"):
        measures.remove("balanced_accuracy")
    first = MEASURE_OF.get(objective or metrics.get("objective", ""))
    return sorted(measures, key=lambda name: name != first)


def summary_of(metrics: dict[str, Any]) -> Summary:
    chosen = ", ".join(
        f"{key.replace('_', ' ')} {value:.4g}" for key, value in metrics["chosen"].items()
    )
    name = metrics.get("data", {}).get("name")
    title = metrics["method"] + (f" on {name}" if name else "") + (f" ({chosen})" if chosen else "")
    lines = [
        *(f"Warning: {warning}" for warning in metrics.get("warnings", ())),
        shift_line([metrics]),
        *budget_lines(metrics),
        validation_line(metrics),
        *(f"Note: {note}" for note in metrics["notes"]),
    ]
    part = shown_part(metrics)
    if part is None:
        title += ". There is no test or validation data, so nothing was measured."
    else:
        is_held_out = part == "val" and metrics.get("held_out")
        title += f": {'held-out ' if is_held_out else ''}{PART_NAMES[part]} figures, %"
    rows = _rows(metrics, part) if part else []
    return Summary(title, ["", "", *SHOWN_SPLITS], rows, [line for line in lines if line])


def _rows(metrics: dict[str, Any], part: str) -> list[list[str]]:
    rows = []
    for measure in shown_measures(metrics):
        before, after = (
            [figures_of(metrics, side, part)[measure][split] for split in SHOWN_SPLITS]
            for side in ("baseline", "result")
        )
        changes = [
            a if a is None or b is None else a - b for a, b in zip(after, before, strict=True)
        ]
        rows += [
            [MEASURE_NAMES[measure], "baseline", *map(percent, before)],
            ["", "result", *map(percent, after)],
            ["", "change", *(percent(change, "+") for change in changes)],
        ]
    if support := (metrics.get("support") or {}).get(part):
        for title, unit in (("measured on", "samples"), ("", "classes")):
            rows.append([title, unit, *(f"{support[unit][split]:,}" for split in SHOWN_SPLITS)])
    return rows


def support_line(metrics: dict[str, Any]) -> str:
    support = (metrics.get("support") or {}).get(shown_part(metrics))
    if not support:
        return ""
    sizes = (
        f"{split} {support['samples'][split]:,} in {support['classes'][split]:,}"
        for split in GROUPS
    )
    return f"Samples in classes: {', '.join(sizes)}."
