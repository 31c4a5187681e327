"""Figures of individual classes' results, and of the kinds of error before and after."""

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
    GROUP_STYLES,
    INK,
    ORANGE,
    VERMILION,
    Plot,
    add_legend,
    make_figure,
    shorten,
)
from alphanet_pl.report.predictions import OUTCOMES, SCOPES, Predictions
from alphanet_pl.system.buffers import Array

_CLASSES_NAMED, _NAME_LENGTH = 10, 22
_OUTCOME_COLOURS = (BLUE, ORANGE, GREY)
# In a Sankey diagram: the gap between outcomes, in percent, and the width of their bars.
_GAP, _BAR = 6.0, 0.14


def plot_changes(predictions: Predictions) -> Plot:
    """Plot the change of every class, sorted within each class group."""
    study = predictions.study
    caption = (
        f"Within each group, the {study.nouns} are sorted by their change in "
        f"{predictions.quantity}, averaged over seeds. Black lines are the groups' means."
    )
    draw = partial(_draw_sorted_changes, predictions)
    return Plot("class_changes", f"Change for each {study.noun}", caption, draw)


def plot_extremes(predictions: Predictions) -> Plot:
    """Plot the classes that gained and lost most, by name."""
    caption = (
        f"Change in {predictions.quantity}. A single {predictions.study.noun} may be measured on "
        "only a few samples, so these changes are noisy."
    )
    return Plot(
        "extremes", "Largest gains and losses", caption, partial(_draw_extremes, predictions)
    )


def plot_distances(predictions: Predictions) -> Plot:
    """Plot each class's accuracy and its change against the distance to its neighbours."""
    caption = (
        "Each point is a class. A rare class's neighbours are the five base classes whose mean "
        "features are nearest to its own, by Euclidean distance; a base class's are the five "
        "nearest rare classes. Lines are least-squares fits with 95% intervals, and r is Pearson's "
        "correlation."
    )
    draw = partial(_draw_against_distance, predictions)
    return Plot("distance", "Accuracy against distance to neighbours", caption, draw)


def _draw_against_distance(predictions: Predictions) -> Figure:
    figure, panels = make_figure(3)
    distance = predictions.details[0]["distance_across"].astype(float)
    is_few, before = predictions.study.is_few, predictions.scores[0]
    contents = (
        ("Rare classes, baseline", "Accuracy (%)", before, is_few, VERMILION),
        ("Rare classes, change", "Change (points)", predictions.change, is_few, VERMILION),
        ("Base classes, change", "Change (points)", predictions.change, ~is_few, BLUE),
    )
    for axes, (title, label, values, mask, colour) in zip(panels, contents, strict=True):
        mask = mask & ~np.isnan(values) & ~np.isnan(distance)
        x, y = distance[mask], values[mask]
        size = float(np.clip(200 / np.sqrt(max(len(x), 1)), 3, 30))
        axes.scatter(x, y, color=colour, s=size, alpha=0.6, linewidth=0)
        if len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0:
            grid = np.linspace(x.min(), x.max(), 50)
            line, (low, high) = line_interval(x, y, grid)
            axes.plot(grid, line, color=INK)
            axes.fill_between(grid, low, high, color=INK, alpha=0.15, linewidth=0)
            title += f" (r = {np.corrcoef(x, y)[0, 1]:.2f})"
        axes.set(title=title, xlabel="Mean distance to neighbours", ylabel=label)
        axes.locator_params(axis="x", nbins=4)
    return figure


def _draw_sorted_changes(predictions: Predictions) -> Figure:
    change, groups = predictions.change, predictions.study.groups
    by_group = {group: change[(groups == group) & ~np.isnan(change)] for group in GROUPS}
    by_group = {
        f"{group} ({values.mean():+.1f})": (np.sort(values)[::-1], GROUP_STYLES[group]["color"])
        for group, values in by_group.items()
        if len(values)
    }
    figure, (axes,) = make_figure(width=4.6, height=3.1, legend=list(by_group))
    start = 0
    for label, (values, colour) in by_group.items():
        edges = start + np.arange(len(values) + 1)
        axes.stairs(values, edges, fill=True, color=colour, linewidth=0, label=label)
        axes.plot(edges[[0, -1]], [values.mean()] * 2, color=INK, linewidth=1.2)
        start += len(values)
    ylabel = f"Change in {predictions.quantity} (points)"
    axes.set(xlabel=f"{start:,} {predictions.study.nouns}", ylabel=ylabel, xticks=[])
    add_legend(figure)
    return figure


def _draw_extremes(predictions: Predictions) -> Figure:
    change, study = np.nan_to_num(predictions.change), predictions.study
    sides = {
        title: [c for c in np.argsort(-sizes, kind="stable")[:_CLASSES_NAMED] if sizes[c] > 0]
        for title, sizes in (("Gained most", change), ("Lost most", -change))
    }
    names = {c: shorten(study.classes.names[c], _NAME_LENGTH) for s in sides.values() for c in s}
    left = 0.3 + 0.085 * max(map(len, names.values()), default=0)
    figure, panels = make_figure(2, width=4.3, height=3.1, left=left, legend=GROUPS)
    for axes, (title, classes) in zip(panels, sides.items(), strict=True):
        colours = [GROUP_STYLES[study.groups[c]]["color"] for c in classes]
        axes.barh(range(len(classes)), np.abs(change[classes]), color=colours)
        axes.set_yticks(range(len(classes)), [names[c] for c in classes])
        axes.set(title=title if classes else f"{title}: none", xlabel="Points")
        axes.set_ylim(_CLASSES_NAMED - 0.4, -0.6)
        axes.grid(axis="y", visible=False)
    add_legend(figure, [Patch(color=GROUP_STYLES[g]["color"], label=g) for g in GROUPS])
    return figure


def plot_outcomes(predictions: Predictions) -> Plot:
    """Plot how many rare samples are right, mistaken for a neighbour, or otherwise wrong."""
    caption = (
        "Neighbours are the five base classes whose mean features are nearest to the true class's."
    )
    return Plot("bins", "Predictions on rare classes", caption, partial(_draw_bars, predictions))


def _draw_bars(predictions: Predictions) -> Figure:
    figure, (axes,) = make_figure(width=4.6, height=3.1, legend=OUTCOMES)
    flow = predictions.count_flows("rare").sum(axis=0)
    shares = 100 * np.stack([flow.sum(axis=1), flow.sum(axis=0)]) / max(flow.sum(), 1)
    for index, (name, colour) in enumerate(zip(OUTCOMES, _OUTCOME_COLOURS, strict=True)):
        positions = np.arange(2) + 0.29 * (index - 1)
        bars = axes.bar(positions, shares[:, index], 0.27, color=colour, label=name)
        axes.bar_label(bars, fmt="%.1f", padding=2)
    axes.set(xticks=[0, 1], xticklabels=["baseline", "corrected"], ylabel="Rare samples (%)")
    axes.grid(axis="x", visible=False)
    axes.margins(y=0.12)
    add_legend(figure)
    return figure


def plot_flows(predictions: Predictions, kind: str, near: Array | None) -> Plot:
    """Plot how samples moved between right and the two kinds of wrong, as a Sankey diagram.

    `kind` says what makes two classes neighbours. `near` is None for nearness of features.
    """
    meaning = {
        "feature": "Neighbours are the five classes whose mean features are nearest to the true "
        "class's: among base classes in the first panel, among rare classes in the second, and "
        "among all classes in the third.",
        "WordNet": "Neighbours are classes at most 4 WordNet edges apart.",
        "group": "Neighbours are classes of the same group.",
    }[kind]
    caption = (
        "Each band is the share of samples that went from one outcome to another, over all seeds. "
        f"{meaning} Hatching marks samples of rare classes."
    )
    title = f"How predictions moved, with {kind} neighbours"
    return Plot(f"flow_{kind.lower()}", title, caption, partial(_draw_flows, predictions, near))


def _draw_flows(predictions: Predictions, near: Array | None) -> Figure:
    figure, panels = make_figure(3, height=3.4, left=0.15, legend=OUTCOMES)
    for scope, axes in zip(SCOPES, panels, strict=True):
        counts = predictions.count_flows(scope, near)
        _draw_sankey(axes, 100 * counts / max(counts.sum(), 1), hatched=scope == "all")
        axes.set_title(f"{scope.capitalize()} classes")
    outcomes = zip(OUTCOMES, _OUTCOME_COLOURS, strict=True)
    add_legend(figure, [Patch(color=colour, label=name) for name, colour in outcomes])
    return figure


def _draw_sankey(axes: Axes, shares: Array, *, hatched: bool) -> None:
    """Draw percentages that are indexed by [is rare, outcome before, outcome after]."""
    flow = shares.sum(axis=0)
    starts = []
    for x, other_axis, alignment in ((-_BAR, 1, "right"), (1, 0, "left")):
        sizes, rare_sizes = flow.sum(axis=other_axis), shares[1].sum(axis=other_axis)
        tops = np.cumsum(sizes + _GAP) - sizes - _GAP
        starts.append(tops)
        bar = partial(axes.bar, x, width=_BAR, bottom=tops, align="edge", linewidth=0)
        bar(sizes, color=_OUTCOME_COLOURS)
        if hatched:
            bar(rare_sizes, fill=False, hatch="////", edgecolor="white")
        beside = x - 0.03 if alignment == "right" else x + _BAR + 0.03
        for top, size in zip(tops, sizes.round(9), strict=True):
            axes.text(beside, top + size / 2, f"{size:.1f}%", ha=alignment, va="center")
    xs = np.linspace(0, 1, 40)
    ease = xs * xs * (3 - 2 * xs)
    for before, after in np.argwhere(flow > 0):
        left = starts[0][before] + flow[before, :after].sum()
        right = starts[1][after] + flow[:before, after].sum()
        edge = left + (right - left) * ease
        colour, alpha = _OUTCOME_COLOURS[before], 0.2 if before == after else 0.55
        axes.fill_between(
            xs, edge, edge + flow[before, after], linewidth=0, color=colour, alpha=alpha
        )
    axes.set(xlim=(-0.55, 1.55), ylim=(100 + 2.5 * _GAP, -3), yticks=[])
    axes.set_xticks([-_BAR / 2, 1 + _BAR / 2], ["baseline", "corrected"])
    axes.grid(visible=False)
    axes.spines[:].set_visible(False)
