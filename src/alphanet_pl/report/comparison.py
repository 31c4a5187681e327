"""The table, plot and recommendation of `compare`."""

from pathlib import Path
from typing import Any

import pandas as pd

from alphanet_pl.bundle.splits import SHOWN_SPLITS
from alphanet_pl.report.figures.curves import curve_figure
from alphanet_pl.report.study import PART_NAMES
from alphanet_pl.report.table import DASH, Table
from alphanet_pl.runs.comparison import BASELINE, FOLDS, Comparison
from alphanet_pl.system.atomic import write_text


def comparison_table(comparison: Comparison) -> Table:
    first = next(iter(comparison.runs.values()))
    part = first.part or "test"
    accuracies = {BASELINE: first.metrics["baseline"]}
    accuracies |= {name: run.metrics["result"] for name, run in comparison.runs.items()}
    rows = []
    for name, measured in accuracies.items():
        row: dict[str, Any] = {"method": name} | {
            s: measured[part]["top1"][s] for s in SHOWN_SPLITS
        }
        if score := comparison.test.get(name):
            row |= {"rare_score": score.value, "over_shift": _interval(score.gain)}
        if score := comparison.held_out.get(name):
            row["held-out_val"] = score.value
        rows.append(row)
    caption = f"Top-1 accuracy on {PART_NAMES[part]} data."
    if comparison.test:
        caption += (
            " The rare score is rare accuracy at equal cost; 'over shift' is the paired 95% "
            "bootstrap interval of its lead over a plain shift."
        )
    if comparison.held_out:
        caption += (
            f" 'Held-out val' is the rare score on {FOLDS} validation folds, each left out of "
            "its fit."
        )
    return Table(
        "compare",
        "All methods",
        caption,
        pd.DataFrame(rows).astype(dict.fromkeys(SHOWN_SPLITS, float)),
    )


def _interval(ends: tuple[float, float]) -> str:
    return DASH if ends == (0, 0) else f"[{ends[0]:+.1f}, {ends[1]:+.1f}]"


def recommendation(comparison: Comparison) -> str:
    name = comparison.recommended
    if name is None:
        return (
            "No recommendation: that needs validation data with rare and base classes, and "
            "is never "
            "made on test data. Provide some, or add data.val_from_test=0.2."
        )
    score, plain = comparison.held_out[name], comparison.held_out[BASELINE]
    text = f"Recommended, on validation data alone: {name}."
    if name != "shift":
        text += (
            f" Its held-out rare score is {score.value - plain.value:+.1f} {_interval(score.gain)} "
            "against a plain shift"
        )
        text += (
            "."
            if score.gain[0] > 0
            else ", which is within chance: the simpler shift may do as well."
        )
    if comparison.runs[name].settings["budget"] is None:
        text += " To choose the cost, compare again with budget=B."
    return text


def write_comparison(comparison: Comparison, folder: Path) -> None:
    comparison_table(comparison).save(folder)
    write_text(folder / "recommendation.txt", recommendation(comparison) + "\n")
    if comparison.test or comparison.held_out:
        curve_figure({name: [run] for name, run in comparison.runs.items()}).save(folder)
