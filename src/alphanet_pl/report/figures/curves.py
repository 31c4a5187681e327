"""Figures of rare against base accuracy, and of training."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.evaluation.intervals import mean_interval
from alphanet_pl.report.figures import style
from alphanet_pl.report.figures.style import Plot, add_legend, make_panels
from alphanet_pl.report.study import Setting
from alphanet_pl.runs.folder import CURVES, HISTORY, Run
from alphanet_pl.system.buffers import Array

_COLOURS = (style.VERMILION, style.BLUE, style.GREEN, style.ORANGE, style.PURPLE, style.SKY)
_MARKERS = "osD^vP<X>phd"
_LEAST_COST_SHOWN = 12.0


def plot_tradeoff(runs: Mapping[str, Sequence[Run]]) -> Plot | None:
    """Plot rare against base accuracy for each named set of runs, if both were measured."""
    first = next(iter(runs.values()))[0]
    if first.part is None or first.metrics["tradeoff"][first.part] is None:
        return None
    caption = (
        "Each marker is a classifier as it was saved. Its line shows how it trades base accuracy "
        "for rare accuracy when a constant is added to the rare classes' biases, so a higher line "
        "is a better classifier. With several seeds, lines are means with 95% t-intervals."
    )
    return Plot("curves", "Rare against base accuracy", caption, partial(_draw_tradeoff, runs))


def _draw_tradeoff(runs: Mapping[str, Sequence[Run]]) -> Figure:
    figure, ((axes,),) = make_panels(1, 1, 4.8)
    first = next(iter(runs.values()))[:1]
    lines = {"baseline, shifted": (first, "baseline")} | {k: (v, "result") for k, v in runs.items()}
    points = {name: _points(*line) for name, line in lines.items()}
    start = points["baseline, shifted"][0]
    lowest = max(start - 2 * _LEAST_COST_SHOWN, min(base for base, _ in points.values()) - 1.5)
    grid = np.linspace(max(0, min(start - _LEAST_COST_SHOWN, lowest)), min(100, start + 6), 400)
    looks: list[dict[str, Any]] = [
        {"color": style.INK, "linestyle": "--", "marker": "*", "markersize": 11}
    ]
    for index, colour, marker in zip(range(len(runs)), cycle(_COLOURS), cycle(_MARKERS)):
        looks.append(
            {
                "color": colour,
                "linestyle": "-" if index < len(_COLOURS) else ":",
                "marker": marker,
                "markersize": 7,
            }
        )
    for (name, line), look in zip(lines.items(), looks, strict=True):
        curves = np.array([_on_grid(run, line[1], grid) for run in line[0]])
        # The baseline goes on top, as a shift's curve is the same line.
        layer = 2.5 if line[1] == "baseline" else 2
        axes.plot(
            grid,
            curves.mean(axis=0),
            color=look["color"],
            linestyle=look["linestyle"],
            zorder=layer,
        )
        if len(curves) > 1:
            axes.fill_between(
                grid, *mean_interval(curves), color=look["color"], alpha=0.18, linewidth=0
            )
        axes.plot(
            *points[name],
            label=name,
            markeredgecolor="white",
            markeredgewidth=0.6,
            zorder=3,
            **look,
        )
    reference = _on_grid(first[0], "baseline", grid)
    rares = [few for base, few in points.values() if base >= grid[0]]
    floor = max(0, min(rares) - max(4, 0.3 * (np.nanmax(reference) - min(rares))))
    axes.set(
        xlabel="Base accuracy (%)",
        ylabel="Rare accuracy (%)",
        xlim=(grid[0], axes.dataLim.x1 + 0.5),
    )
    axes.set_ylim(floor, min(101, axes.dataLim.y1 + 1))
    figure.legend(loc="outside right center")
    return figure


def _points(runs: Sequence[Run], side: str) -> tuple[float, float]:
    found = [run.figures(side)["top1"] for run in runs]
    base, few = np.array([(each["base"], each["few"]) for each in found], dtype=float).mean(axis=0)
    return float(base), float(few)


def _on_grid(run: Run, side: str, grid: Array) -> Array:
    """The best rare accuracy with at least each base accuracy, and NaN where there is none."""
    rows = [
        row for row in run.table(CURVES) if (row["part"], row["classifier"]) == (run.part, side)
    ]
    base, few = (np.array([float(row[key]) for row in rows[::-1]]) for key in ("base", "few"))
    return np.append(few, np.nan)[np.searchsorted(base, grid)]


def plot_training(setting: Setting) -> Plot | None:
    """Plot the loss and validation accuracy by epoch, if the method trains in epochs."""
    histories = [run.table(HISTORY) for run in setting.runs]
    if not all(histories):
        return None
    kept = sorted({run.metrics["chosen"]["epoch"] for run in setting.runs})
    caption = (
        "Lines are means over seeds, with 95% t-intervals. "
        f"The saved classifiers are from epoch {', '.join(map(str, kept))}."
    )
    return Plot("training", "Training", caption, partial(_draw_training, histories))


def _draw_training(histories: Sequence[list[dict[str, str]]]) -> Figure:
    splits = [split for split in SHOWN_GROUPS if histories[0][0].get(f"val_{split}")]
    figure, (row,) = make_panels(1, 2 if splits else 1, 3.6)
    epochs = np.arange(1, len(histories[0]) + 1)

    def line(axes: Axes, column: str, quantity: str, **look: Any) -> None:
        values = np.array([[float(epoch[column]) for epoch in history] for history in histories])
        axes.plot(epochs, values.mean(axis=0), markersize=3, **look)
        axes.fill_between(
            epochs, *mean_interval(values), color=look["color"], alpha=0.18, linewidth=0
        )
        axes.set(xlabel="Epoch", ylabel=quantity)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))

    line(row[0], "loss", "Training loss", color=style.GREEN, marker="o")
    for split in splits:
        line(
            row[1],
            f"val_{split}",
            "Validation accuracy (%)",
            label=split,
            **style.SPLIT_LOOK[split],
        )
    if splits:
        add_legend(figure)
    return figure
