"""Predictions as right, wrong as a neighbour or wrong otherwise, and the flow between those."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from alphanet_pl.report.figures.style import BLUE, GREY, ORANGE, Plot, legend_above, panels
from alphanet_pl.report.predictions import BINS, SCOPES, Predictions
from alphanet_pl.system.buffers import Array

_COLOURS = (BLUE, ORANGE, GREY)
_GAP, _BAR = 6.0, 0.14


def bin_figure(predictions: Predictions) -> Plot:
    caption = "A neighbour is one of the five base classes nearest the true one in mean features."
    return Plot("bins", "Predictions on rare classes", caption, partial(_bars, predictions))


def flow_figure(predictions: Predictions, kind: str, near: Array | None) -> Plot:
    meaning = {
        "feature": "Neighbours are the five nearest base classes for rare samples, the five "
        "nearest rare classes for base samples, and the five nearest of any kind on the right.",
        "WordNet": "Neighbours are classes at most 4 WordNet edges apart.",
        "group": "Neighbours are classes of the same group.",
    }[kind]
    caption = f"Shares of samples, over all seeds. {meaning} Hatching marks rare samples."
    title = f"How predictions moved, with {kind} neighbours"
    return Plot(f"flow_{kind.lower()}", title, caption, partial(_flows, predictions, near))


def _bars(predictions: Predictions) -> Figure:
    figure, ((axes,),) = panels(1, 1, 3.2)
    flow = predictions.flow("rare").sum(axis=0)
    shares = 100 * np.stack([flow.sum(axis=1), flow.sum(axis=0)]) / max(flow.sum(), 1)
    for index, (name, colour) in enumerate(zip(BINS, _COLOURS, strict=True)):
        bars = axes.bar(
            np.arange(2) + 0.27 * (index - 1), shares[:, index], 0.25, color=colour, label=name
        )
        axes.bar_label(bars, fmt="%.1f%%", padding=2)
    axes.set(xticks=[0, 1], xticklabels=["baseline", "corrected"], ylabel="Rare samples (%)")
    axes.grid(axis="x", visible=False)
    axes.margins(y=0.12)
    legend_above(figure)
    return figure


def _flows(predictions: Predictions, near: Array | None) -> Figure:
    figure, (row,) = panels(1, 3, 4.4)
    for scope, axes in zip(SCOPES, row, strict=True):
        counts = predictions.flow(scope, near)
        _flow(axes, 100 * counts / max(counts.sum(), 1), hatched=scope == "all")
        axes.set_title(f"{scope.capitalize()} classes")
    patches = [Patch(color=colour, label=name) for name, colour in zip(BINS, _COLOURS, strict=True)]
    figure.legend(handles=patches, loc="outside upper center", ncols=3)
    return figure


def _flow(axes: Axes, shares: Array, *, hatched: bool) -> None:
    flow = shares.sum(axis=0)
    starts = []
    for x, other_axis, alignment in ((-_BAR, 1, "right"), (1, 0, "left")):
        sizes, rare_sizes = flow.sum(axis=other_axis), shares[1].sum(axis=other_axis)
        tops = np.cumsum(sizes + _GAP) - sizes - _GAP
        starts.append(tops)
        axes.bar(x, sizes, _BAR, tops, color=_COLOURS, align="edge", linewidth=0)
        if hatched:
            axes.bar(
                x,
                rare_sizes,
                _BAR,
                tops,
                fill=False,
                hatch="////",
                edgecolor="white",
                align="edge",
                linewidth=0,
            )
        beside = x - 0.03 if alignment == "right" else x + _BAR + 0.03
        for top, size in zip(tops, sizes, strict=True):
            axes.text(
                beside, top + size / 2, f"{round(float(size), 9):.1f}%", ha=alignment, va="center"
            )
    xs = np.linspace(0, 1, 40)
    ease = xs * xs * (3 - 2 * xs)
    for before, after in np.argwhere(flow > 0):
        left = starts[0][before] + flow[before, :after].sum()
        right = starts[1][after] + flow[:before, after].sum()
        edge = left + (right - left) * ease
        strength = 0.2 if before == after else 0.55
        axes.fill_between(
            xs,
            edge,
            edge + flow[before, after],
            color=_COLOURS[before],
            alpha=strength,
            linewidth=0,
        )
    axes.set(xlim=(-0.55, 1.55), ylim=(100 + 2.5 * _GAP, -3), yticks=[])
    axes.set_xticks([-_BAR / 2, 1 + _BAR / 2], ["baseline", "corrected"])
    axes.grid(visible=False)
    axes.spines[:].set_visible(False)
