"""One run's closing table and the lines under it, for the terminal and for notebooks."""

from dataclasses import dataclass
from typing import Any

from alphanet_pl.bundle.splits import GROUPS, SHOWN_SPLITS
from alphanet_pl.evaluation.objectives import MEASURE_NAMES, MEASURE_OF
from alphanet_pl.report.verdict import budget_lines, shift_line, validation_line
from alphanet_pl.runs.figures import PART_NAMES, figures_of, shown_part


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
