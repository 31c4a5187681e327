"""Curves: rare against base accuracy, accuracy by class distribution, calibration and training."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from alphanet_pl.alphanet.hyperparameters import column_of_key, logged_key
from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.evaluation.class_mixes import MIXES
from alphanet_pl.report.figures.style import (
    BASELINE_STYLE,
    BLUE,
    GREEN,
    GREY,
    GROUP_STYLES,
    Plot,
    add_legend,
    draw_mean,
    line_style,
    make_figure,
    shorten,
)
from alphanet_pl.report.metric import Metric
from alphanet_pl.report.study import BASELINE, Setting, Study
from alphanet_pl.runs.folder import CURVES, HISTORY, Run, main_metric
from alphanet_pl.system.buffers import Array

# The trade-off plot shows a loss of at least this many points of base accuracy.
_MIN_COST_SHOWN = 12.0
_LABEL_LENGTH = 28


def plot_tradeoff(runs: Mapping[str, Sequence[Run]]) -> Plot | None:
    """Plot rare against base accuracy for each named set of runs, if both were measured."""
    first = next(iter(runs.values()))[0]
    if first.part is None or not (first.metrics["tradeoff"] or {}).get(first.part):
        return None
    caption = (
        "Each marker is a classifier as it was saved. Its line shows how it trades base accuracy "
        "for rare accuracy when a constant is added to the rare classes' biases, so a higher line "
        "is a better classifier. Bands are 95% intervals of the mean over seeds."
    )
    return Plot("curves", "Rare against base accuracy", caption, partial(_draw_tradeoff, runs))


def _draw_tradeoff(runs: Mapping[str, Sequence[Run]]) -> Figure:
    first = next(iter(runs.values()))[:1]
    lines: list[tuple[str, Sequence[Run], str, dict[str, Any]]]
    lines = [(BASELINE, first, BASELINE, BASELINE_STYLE | {"markersize": 11})] + [
        (shorten(name, _LABEL_LENGTH), each, "result", line_style(index) | {"markersize": 7})
        for index, (name, each) in enumerate(runs.items())
    ]
    figure, (axes,) = make_figure(width=5.4, height=3.9, legend=[line[0] for line in lines])
    points = [_saved_point(each, side) for _, each, side, _ in lines]
    start = points[0][0]
    lowest = min(base for base, _ in points) - 1.5
    grid = np.linspace(max(0, min(start - _MIN_COST_SHOWN, lowest)), min(100, start + 6), 400)
    for (label, each, side, style), point in zip(lines, points, strict=True):
        curves = np.array([_rare_accuracy_on_grid(run, side, grid) for run in each])
        # The baseline is drawn on top, because the curve of method=shift is the same line.
        zorder = 2.5 if side == BASELINE else 2
        draw_mean(axes, grid, curves, **style | {"marker": "", "zorder": zorder})
        axes.plot(
            *point, label=label, markeredgecolor="white", markeredgewidth=0.6, zorder=3, **style
        )
    top = axes.dataLim.y1
    lowest_rare = min(few for _, few in points)
    axes.set(
        xlabel="Base accuracy (%)",
        ylabel="Rare accuracy (%)",
        xlim=(grid[0], axes.dataLim.x1 + 0.5),
        ylim=(max(0, lowest_rare - max(4, 0.25 * (top - lowest_rare))), min(101, top + 1)),
    )
    add_legend(figure)
    return figure


def _saved_point(runs: Sequence[Run], side: str) -> tuple[float, float]:
    """Return the mean base and rare accuracy of the classifiers as they were saved."""
    top1 = [run.results(side)["top1"] for run in runs]
    base, few = np.array([(each["base"], each["few"]) for each in top1], dtype=float).mean(axis=0)
    return float(base), float(few)


def _rare_accuracy_on_grid(run: Run, side: str, grid: Array) -> Array:
    """Return the best rare accuracy that keeps each base accuracy, or NaN if none does."""
    wanted = (run.part, side)
    rows = [row for row in run.table(CURVES) if (row["part"], row["classifier"]) == wanted]
    base, few = (np.array([float(row[key]) for row in rows[::-1]]) for key in ("base", "few"))
    return np.append(few, np.nan)[np.searchsorted(base, grid)]


def plot_mixes(study: Study, settings: Sequence[Setting]) -> Plot:
    """Plot accuracy under each class distribution, for the baseline and some settings."""
    caption = (
        "Accuracy if the classes occurred in other proportions. In a forward distribution the "
        "classes that were frequent in training are the likelier ones, and in a backward one the "
        "rare classes are. The number is the ratio of the largest share to the smallest."
    )
    draw = partial(_draw_mixes, study, settings)
    return Plot("mixes", "Accuracy by class distribution", caption, draw)


def _draw_mixes(study: Study, settings: Sequence[Setting]) -> Figure:
    lines = [study.baseline, *settings]
    labels = [shorten(setting.method, _LABEL_LENGTH) for setting in lines]
    styles = [BASELINE_STYLE, *map(line_style, range(len(settings)))]
    figure, (axes,) = make_figure(width=5.4, height=3.9, legend=labels)
    for setting, label, style in zip(lines, labels, styles, strict=True):
        values = np.array([setting.measure(Metric(mix), study.split) for mix in MIXES]).T
        draw_mean(axes, range(len(MIXES)), values, label=label, **style)
    ratios = [mix.removeprefix("forward").removeprefix("backward") for mix in MIXES]
    axes.set_xticks(range(len(MIXES)), [ratio.replace("uniform", "1") for ratio in ratios])
    axes.set(xlabel="← forward          uniform          backward →", ylabel="Accuracy (%)")
    add_legend(figure)
    return figure


def plot_reliability(study: Study, setting: Setting) -> Plot:
    """Plot accuracy against confidence, before and after one setting's correction."""
    caption = (
        "Predictions are sorted into 15 bins by their confidence, and a marker's area shows how "
        "many fall into its bin. A calibrated classifier follows the diagonal; one below it is "
        "overconfident. ECE is the mean distance from the diagonal."
    )
    draw = partial(_draw_reliability, study, setting)
    return Plot("reliability", "Reliability diagram", caption, draw)


def _draw_reliability(study: Study, setting: Setting) -> Figure:
    lines = {
        f"{shorten(each.method, 14)} (ECE {each.mean(Metric('ece'), study.split):.1f}%)": each
        for each in (study.baseline, setting)
    }
    figure, (axes,) = make_figure(width=4.6, height=3.9, legend=list(lines))
    axes.plot([0, 100], [0, 100], color=GREY, linewidth=1, linestyle=":")
    for (label, each), colour in zip(lines.items(), (GREY, BLUE), strict=True):
        confidence, accuracy, share = pool_reliability(each)
        axes.plot(confidence, accuracy, color=colour, label=label)
        axes.scatter(confidence, accuracy, 6 + 300 * share, color=colour, zorder=3, clip_on=False)
    axes.set(xlabel="Confidence (%)", ylabel="Accuracy (%)", xlim=(0, 100), ylim=(0, 100))
    add_legend(figure)
    return figure


def pool_reliability(setting: Setting) -> tuple[Array, Array, Array]:
    """Pool all seeds, and return each non-empty bin's confidence, accuracy and sample share."""
    stored = [run.results(setting.side)["reliability"] for run in setting.runs]
    confidence, accuracy, counts = (
        np.nan_to_num(np.array([each[key] for each in stored], dtype=float))
        for key in ("confidence", "accuracy", "count")
    )
    total = counts.sum(axis=0)
    used = total > 0
    confidence, accuracy = (
        (v * counts).sum(axis=0)[used] / total[used] for v in (confidence, accuracy)
    )
    return confidence, accuracy, total[used] / total.sum()


def plot_training(setting: Setting) -> Plot | None:
    """Plot the loss and the validation results by epoch, if the method trains in epochs."""
    histories = [run.table(HISTORY) for run in setting.runs]
    if not all(histories):
        return None
    kept = sorted({run.metrics["chosen"]["epoch"] for run in setting.runs})
    caption = (
        "Lines are means over seeds, with 95% intervals. "
        f"The saved classifiers are from epoch {', '.join(map(str, kept))}."
    )
    metric = Metric(main_metric(setting.runs[0].metrics))
    return Plot("training", "Training", caption, partial(_draw_training, histories, metric))


def _draw_training(histories: Sequence[list[dict[str, str]]], metric: Metric) -> Figure:
    columns = {g: column_of_key(logged_key("val", metric.name, g)) for g in SHOWN_GROUPS}
    groups = [group for group, column in columns.items() if histories[0][0].get(column)]
    figure, panels = make_figure(1 + bool(groups), legend=groups)
    # With early stopping, seeds can train for different numbers of epochs.
    epochs = range(min(map(len, histories)))
    numbers = [epoch + 1 for epoch in epochs]

    def read(column: str) -> Array:
        return np.array([[float(history[e][column]) for e in epochs] for history in histories])

    draw_mean(panels[-1], numbers, read("loss"), color=GREEN, marker="o", markersize=3)
    panels[-1].set_ylabel("Training loss")
    for group in groups:
        style = GROUP_STYLES[group] | {"label": group, "markersize": 3}
        draw_mean(panels[0], numbers, read(columns[group]), **style)
    if groups:
        panels[0].set_ylabel(f"Validation {metric.title} (%)")
        add_legend(figure)
    for axes in panels:
        axes.set_xlabel("Epoch")
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure
