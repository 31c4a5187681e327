"""Figures that compare methods: before and after, across data sets, and by average rank."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.report.figures.style import (
    BLUE,
    GREY,
    INK,
    SKY,
    VERMILION,
    Plot,
    add_legend,
    line_style,
    make_figure,
    shorten,
)
from alphanet_pl.report.metric import Metric
from alphanet_pl.report.selection import Selection
from alphanet_pl.report.study import BASELINE, Setting, Study

if TYPE_CHECKING:
    from alphanet_pl.report.ranks import Ranks

_NAME_LENGTH = 22
# The width of a character of a tick label, in inches.
_CHARACTER = 0.083


def plot_headline(
    study: Study, focus: Setting, selections: Mapping[str, Selection], metric: Metric
) -> Plot:
    """Plot a metric by class group before and after, and beside it each method's result."""
    caption = f"{metric.heading} on {study.split_name} data."
    if len(selections) > 2:
        caption += " Each method is shown with its selected setting."
    draw = partial(_draw_headline, study, focus, selections, metric)
    return Plot("headline", "Before and after", caption, draw)


def _draw_headline(
    study: Study, focus: Setting, selections: Mapping[str, Selection], metric: Metric
) -> Figure:
    sides = {"baseline": (study.baseline, GREY), shorten(focus.method, 20): (focus, BLUE)}
    has_others = len(selections) > 2
    height = max(3.0, 0.9 + 0.21 * len(selections))
    figure, panels = make_figure(1 + has_others, width=4.8, height=height, legend=list(sides))
    groups = [group for group in SHOWN_GROUPS if study.has(Metric(metric.name, group))]
    axes = panels[0]
    for offset, (label, (setting, colour)) in zip((-0.2, 0.2), sides.items(), strict=True):
        means = [setting.mean(Metric(metric.name, group), study.split) for group in groups]
        bars = axes.bar(np.arange(len(groups)) + offset, means, 0.38, color=colour, label=label)
        axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=9)
    axes.set_xticks(range(len(groups)), groups)
    axes.set(
        xlabel=f"{study.nouns.capitalize()}, by number of training samples",
        ylabel=f"{metric.heading} (%)",
    )
    axes.grid(axis="x", visible=False)
    axes.margins(y=0.1)
    add_legend(figure)
    if has_others:
        settings = [focus if m == focus.method else s.setting for m, s in selections.items()]
        means = [setting.mean(metric, study.split) for setting in settings]
        colours = [{BASELINE: GREY, focus.method: BLUE}.get(s.method, SKY) for s in settings]
        _draw_methods(panels[1], list(selections), means, colours)
        panels[1].set_xlabel(f"{metric.heading}, overall (%)")
    return figure


def _draw_methods(axes: Axes, names: list[str], means: list[float], colours: list[str]) -> None:
    box = axes.get_position()
    axes.set_position((box.x0 + 0.16 * box.width, box.y0, 0.84 * box.width, box.height))
    bars = axes.barh(range(len(names)), means, 0.72, color=colours)
    axes.bar_label(bars, fmt="%.1f", padding=3, fontsize=9)
    axes.set_yticks(range(len(names)), [shorten(name, 13) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)
    axes.margins(x=0.13)


def plot_gains(gains: pd.DataFrame, metric: Metric) -> Plot:
    """Plot the changes from the baseline, which are given as data sets × methods."""
    caption = (
        f"Change in test {metric.title} against the uncorrected head. Each method is shown with "
        "its selected setting."
    )
    draw = partial(_draw_gains, gains, metric)
    return Plot(f"gains_{metric.name}", "Change from the baseline", caption, draw)


def _draw_gains(gains: pd.DataFrame, metric: Metric) -> Figure:
    names = [shorten(name, 28) for name in gains.index]
    methods = [shorten(method, _NAME_LENGTH) for method in gains.columns]
    left = 0.2 + _CHARACTER * max(map(len, names))
    height = 1.3 + 0.36 * len(names)
    figure, (axes,) = make_figure(width=left + 4.2, height=height, left=left, legend=methods)
    offsets = np.linspace(-0.3, 0.3, len(methods) + 2)[1:-1]
    for index, (label, values) in enumerate(zip(methods, gains.to_numpy().T, strict=True)):
        style: dict[str, Any] = line_style(index) | {"linestyle": "none", "markersize": 6}
        axes.plot(values, np.arange(len(names)) + offsets[index], label=label, **style)
    axes.axvline(0, color=INK, linewidth=1)
    axes.set_yticks(range(len(names)), names)
    unit = " (points)" if metric.unit else ""
    axes.set(xlabel=f"Change in {metric.title}{unit}", ylim=(len(names) - 0.5, -0.5))
    add_legend(figure)
    return figure


def plot_ranks(ranks: "Ranks") -> Plot:
    """Plot the critical-difference diagram."""
    caption = "Average rank over the data sets; 1 is best. " + (
        "A thick bar joins methods that do not differ significantly."
        if ranks.is_tested
        else "There are too few data sets to test the differences."
    )
    return Plot("critical_difference", "Average ranks", caption, partial(_draw_ranks, ranks))


def _draw_ranks(ranks: "Ranks") -> Figure:
    average, cliques = ranks.average, ranks.find_cliques()
    count, half = max(2, len(average)), math.ceil(len(average) / 2)
    labels = [
        f"{shorten(str(method), _NAME_LENGTH)} ({rank:.2f})" for method, rank in average.items()
    ]
    margin = 0.25 + _CHARACTER * max(map(len, labels), default=0)
    first_row = 1 + 0.45 * len(cliques)
    width, height = 2 * margin + 3.0, 1.0 + 0.24 * (first_row + half)
    figure, (axes,) = make_figure(width=width, height=height)
    axes.set_position((margin / width, 0.05 / height, 3.0 / width, 1 - 0.7 / height))
    for index, (label, rank) in enumerate(zip(labels, average, strict=True)):
        is_left = index < half
        edge = 1 - 0.03 * count if is_left else 1.03 * count
        row = first_row + (index if is_left else len(labels) - 1 - index)
        axes.plot([rank, rank, edge], [0, row, row], color=INK, linewidth=0.9, clip_on=False)
        axes.text(edge, row, f" {label} ", ha="right" if is_left else "left", va="center")
    for index, clique in enumerate(cliques):
        ends = average[[clique[0], clique[-1]]]
        row = 0.5 + 0.45 * index
        axes.plot(ends, [row, row], color=VERMILION, lw=3.5, solid_capstyle="round", clip_on=False)
    axes.set(xlim=(1, count), ylim=(first_row + half - 0.4, 0), yticks=[])
    axes.set_xticks(range(1, count + 1, math.ceil(count / 14)))
    axes.tick_params(top=True, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.spines["top"].set(visible=True, color=INK)
    axes.grid(visible=False)
    untested = "" if ranks.is_tested else " (too few for a test)"
    n_sets = len(ranks.scores)
    title = f"Average rank over {n_sets} data set{'s' * (n_sets != 1)}{untested}"
    axes.set_title(title, pad=24)
    return figure
