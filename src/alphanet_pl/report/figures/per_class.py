"""Figures of single classes' accuracy, and of the kinds of error before and after."""

import textwrap
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from alphanet_pl.core.class_groups import GROUPS
from alphanet_pl.evaluation.intervals import line_interval
from alphanet_pl.report.figures.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    SPLIT_LOOK,
    VERMILION,
    Plot,
    add_legend,
    make_panels,
)
from alphanet_pl.report.markup import replace_control_characters
from alphanet_pl.report.predictions import OUTCOMES, SCOPES, Predictions
from alphanet_pl.system.buffers import Array

_NAMED = 10
_NAME_LENGTH = 34
_COLOURS = (BLUE, ORANGE, GREY)
_GAP, _BAR = 6.0, 0.14


def plot_classes(predictions: Predictions) -> list[Plot]:
    """Plot each class's change in accuracy: against distance, sorted, and the largest by name."""
    return [
        Plot(
            "distance",
            "Accuracy against distance to neighbours",
            "Each point is a class. A rare class's neighbours are the five base classes whose mean "
            "features are nearest to its own, by Euclidean distance; a base class's are the five "
            "nearest rare classes. Lines are least-squares fits with 95% t-intervals, and r is "
            "Pearson's correlation.",
            partial(_draw_against_distance, predictions),
        ),
        Plot(
            "class_changes",
            "Change for each class",
            "Each panel's classes are sorted by their change in accuracy, a mean over seeds.",
            partial(_draw_sorted_changes, predictions),
        ),
        Plot(
            "extremes",
            "Largest gains and losses",
            "A single class is measured on few samples, so these changes are noisy.",
            partial(_draw_extremes, predictions),
        ),
    ]


def _draw_against_distance(predictions: Predictions) -> Figure:
    figure, (row,) = make_panels(1, 3, 3.6)
    distance, is_few = (
        predictions.details[0]["distance_across"].astype(float),
        predictions.study.is_few,
    )
    wanted = (
        (
            "Rare, baseline",
            "Accuracy (%)",
            predictions.measure_classes(predictions.before)[0],
            is_few,
            VERMILION,
        ),
        ("Rare, change", "Change (points)", predictions.change, is_few, VERMILION),
        ("Base, change", "Change (points)", predictions.change, ~is_few, BLUE),
    )
    for axes, (title, label, values, chosen, colour) in zip(row, wanted, strict=True):
        chosen = chosen & ~np.isnan(values) & ~np.isnan(distance)
        x, y = distance[chosen], values[chosen]
        size = float(np.clip(200 / np.sqrt(max(len(x), 1)), 3, 30))
        axes.scatter(x, y, color=colour, s=size, alpha=0.6, linewidth=0)
        if len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0:
            _draw_regression(axes, x, y)
            title += f" (r = {np.corrcoef(x, y)[0, 1]:.2f})"
        axes.set(title=title, xlabel="Mean distance to neighbours", ylabel=label)
        axes.locator_params(axis="x", nbins=4)
    return figure


def _draw_regression(axes: Axes, x: Array, y: Array) -> None:
    grid = np.linspace(x.min(), x.max(), 50)
    line, (low, high) = line_interval(x, y, grid)
    axes.plot(grid, line, color=INK)
    axes.fill_between(grid, low, high, color=INK, alpha=0.15, linewidth=0)


def _draw_sorted_changes(predictions: Predictions) -> Figure:
    change, groups = predictions.change, predictions.study.groups
    by_split = {split: change[(groups == split) & ~np.isnan(change)] for split in GROUPS}
    by_split = {split: np.sort(values)[::-1] for split, values in by_split.items() if len(values)}
    figure, (row,) = make_panels(1, len(by_split), 3.6, sharey=True)
    for axes, (split, values) in zip(row, by_split.items(), strict=True):
        axes.stairs(values, fill=True, color=SPLIT_LOOK[split]["color"], linewidth=0)
        axes.axhline(values.mean(), color=INK, linewidth=1.2, label="mean of the split")
        axes.axhline(
            np.nanmean(change), color=INK, linewidth=1.2, linestyle=":", label="mean of all classes"
        )
        axes.set(
            title=f"{split} (mean {values.mean():+.1f})",
            xlabel=f"{len(values):,} classes",
            xticks=[],
        )
    row[0].set_ylabel("Change in accuracy (points)")
    add_legend(figure)
    return figure


def _draw_extremes(predictions: Predictions) -> Figure:
    change, study = np.nan_to_num(predictions.change), predictions.study
    figure, (row,) = make_panels(1, 2, 3.8)
    for axes, sign, title in zip(row, (1, -1), ("Gained most", "Lost most"), strict=True):
        classes = [
            c for c in np.argsort(-sign * change, kind="stable")[:_NAMED] if sign * change[c] > 0
        ]
        for split in GROUPS:
            places = [place for place, c in enumerate(classes) if study.groups[c] == split]
            if places:
                sizes = [sign * change[classes[place]] for place in places]
                axes.barh(places, sizes, color=SPLIT_LOOK[split]["color"], label=split)
        names = [
            textwrap.wrap(replace_control_characters(study.classes.names[c]), _NAME_LENGTH) or [""]
            for c in classes
        ]
        axes.set_yticks(range(len(classes)), [lines[0] + "…" * (len(lines) > 1) for lines in names])
        axes.set(
            title=title if classes else f"{title}: none", xlabel="Points", ylim=(_NAMED - 0.4, -0.6)
        )
        axes.grid(axis="y", visible=False)
    if change.any():
        add_legend(figure)
    return figure


def plot_outcomes(predictions: Predictions) -> Plot:
    """Plot the shares of rare samples that are right, taken for a neighbour, or otherwise wrong."""
    caption = "Neighbours are the five base classes nearest to the true class, by mean features."
    return Plot("bins", "Predictions on rare classes", caption, partial(_draw_bars, predictions))


def plot_flows(predictions: Predictions, kind: str, near: Array | None) -> Plot:
    """Plot how samples moved between right and the two kinds of wrong, as a Sankey diagram.

    `kind` says what makes two classes neighbours; `near` is None for nearness of features.
    """
    meaning = {
        "feature": "Neighbours are the five classes nearest to the true one, by mean features: "
        "base classes on the left, rare classes in the middle, and any classes on the right.",
        "WordNet": "Neighbours are classes at most 4 WordNet edges apart.",
        "group": "Neighbours are classes of the same group.",
    }[kind]
    caption = (
        "Each band is the share of samples that went from one outcome to another, over all seeds. "
        f"{meaning} Hatching marks samples of rare classes."
    )
    title = f"How predictions moved, with {kind} neighbours"
    return Plot(f"flow_{kind.lower()}", title, caption, partial(_draw_flows, predictions, near))


def _draw_bars(predictions: Predictions) -> Figure:
    figure, ((axes,),) = make_panels(1, 1, 3.2)
    flow = predictions.count_flows("rare").sum(axis=0)
    shares = 100 * np.stack([flow.sum(axis=1), flow.sum(axis=0)]) / max(flow.sum(), 1)
    for index, (name, colour) in enumerate(zip(OUTCOMES, _COLOURS, strict=True)):
        bars = axes.bar(
            np.arange(2) + 0.27 * (index - 1), shares[:, index], 0.25, color=colour, label=name
        )
        axes.bar_label(bars, fmt="%.1f%%", padding=2)
    axes.set(xticks=[0, 1], xticklabels=["baseline", "corrected"], ylabel="Rare samples (%)")
    axes.grid(axis="x", visible=False)
    axes.margins(y=0.12)
    add_legend(figure)
    return figure


def _draw_flows(predictions: Predictions, near: Array | None) -> Figure:
    figure, (row,) = make_panels(1, 3, 4.4)
    for scope, axes in zip(SCOPES, row, strict=True):
        counts = predictions.count_flows(scope, near)
        _draw_sankey(axes, 100 * counts / max(counts.sum(), 1), hatched=scope == "all")
        axes.set_title(f"{scope.capitalize()} classes")
    patches = [
        Patch(color=colour, label=name) for name, colour in zip(OUTCOMES, _COLOURS, strict=True)
    ]
    figure.legend(handles=patches, loc="outside upper center", ncols=3)
    return figure


def _draw_sankey(axes: Axes, shares: Array, *, hatched: bool) -> None:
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
