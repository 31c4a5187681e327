"""Reading the figures of a metrics.json, of any format."""

from typing import Any

Figures = dict[str, dict[str, float | None]]
PART_NAMES = {"test": "test", "val": "validation"}


def shown_part(metrics: dict[str, Any]) -> str | None:
    """The part that results are shown on: test, or validation where there is no test data."""
    measured = metrics["result"]
    return next((p for p in PART_NAMES if measured[p]["top1"]["overall"] is not None), None)


def figures_of(metrics: dict[str, Any], side: str, part: str) -> Figures:
    """By measure and split. A result's validation figures are the held-out ones if it has any."""
    held_out = metrics.get("held_out") if (side, part) == ("result", "val") else None
    return held_out or metrics[side][part]


def change_of(metrics: dict[str, Any], part: str, measure: str, split: str) -> float | None:
    before, after = (figures_of(metrics, s, part)[measure][split] for s in ("baseline", "result"))
    return None if before is None or after is None else after - before
