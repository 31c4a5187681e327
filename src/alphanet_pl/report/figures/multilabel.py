"""Figures for multilabel runs: precision and recall by label frequency, and the thresholds."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from alphanet_pl.core.class_groups import GROUPS
from alphanet_pl.report.figures.style import (
    BASELINE_STYLE,
    GREY,
    GROUP_STYLES,
    Plot,
    add_legend,
    bin_by_size,
    draw_mean,
    line_style,
    make_figure,
    shorten,
)
from alphanet_pl.report.predictions import LABEL_METRICS, Predictions

_SIZE = "Training samples of the label"


def plot_labels(predictions: Predictions) -> list[Plot]:
    """Plot the metrics by label frequency, and each label's threshold if the method has them."""
    plots = [
        Plot(
            "by_frequency",
            "F1, precision and recall by label frequency",
            "Means over labels with similar numbers of training samples. A label that is never "
            "predicted has a precision of zero.",
            partial(_draw_by_frequency, predictions),
        )
    ]
    if "thresholds" in predictions.details[0]:
        caption = (
            "A label is predicted when its probability exceeds its threshold. The "
            "thresholds are already folded into the saved biases, so the served model still uses "
            "sigmoid > 0.5."
        )
        plots.append(
            Plot("thresholds", "Thresholds", caption, partial(_draw_thresholds, predictions))
        )
    return plots


def _draw_by_frequency(predictions: Predictions) -> Figure:
    labels = ["baseline", shorten(predictions.setting.method, 20)]
    figure, panels = make_figure(len(LABEL_METRICS), legend=labels)
    is_measured = ~np.isnan(predictions.change)
    bins = bin_by_size(predictions.details[0]["counts"][is_measured])
    for axes, (metric, title) in zip(panels, LABEL_METRICS.items(), strict=True):
        sides = zip(
            labels, predictions.measure(metric), (BASELINE_STYLE, line_style(0)), strict=True
        )
        for label, values, style in sides:
            measured = np.atleast_2d(values)[:, is_measured]
            means = np.stack([measured[:, mask].mean(axis=1) for mask in bins.values()], axis=1)
            draw_mean(axes, range(len(bins)), means, label=label, clip_on=False, **style)
        axes.set_xticks(range(len(bins)), list(bins), fontsize=9)
        axes.set(xlabel=_SIZE, ylabel=f"{title} (%)", xlim=(-0.4, len(bins) - 0.6), ylim=(0, 100))
    add_legend(figure)
    return figure


def _draw_thresholds(predictions: Predictions) -> Figure:
    groups, counts = predictions.study.groups, predictions.details[0]["counts"].clip(min=1)
    thresholds = np.mean([details["thresholds"] for details in predictions.details], axis=0)
    present = [group for group in GROUPS if group in groups]
    figure, (axes,) = make_figure(width=4.6, height=3.1, legend=present)
    for group in present:
        mask, style = groups == group, GROUP_STYLES[group]
        axes.scatter(
            counts[mask], thresholds[mask], 22, alpha=0.8, linewidth=0, label=group, **style
        )
    axes.axhline(0.5, color=GREY, linewidth=1, linestyle="--")
    axes.set(
        xscale="log", xlabel=_SIZE, ylabel="Threshold", ylim=(0, max(0.55, 1.05 * thresholds.max()))
    )
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
    add_legend(figure)
    return figure
