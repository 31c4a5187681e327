"""Figures of sweeps: accuracy against ρ and against k, and nearest against random neighbours."""

import shlex
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.evaluation.intervals import mean_interval
from alphanet_pl.report.accuracy_tables import is_experiment
from alphanet_pl.report.figures.style import (
    GREY,
    SPLIT_LOOK,
    MissingPlot,
    Plot,
    add_legend,
    make_panels,
)
from alphanet_pl.report.study import Setting, Study, describe_shared_overrides, format_value

_INTERVALS = "Bands are 95% t-intervals of the mean over seeds."
_LINES = {"euclidean": "-", "cosine": "--", "random": ":"}


def plot_sweeps(study: Study, root: str) -> list[Plot | MissingPlot]:
    """Plot each sweep that a study holds, and give the command for each that it lacks."""
    by_rho, by_k, control = study.find_sweep("rho"), study.find_k_sweep(), _pair_with_random(study)
    rho_preset = "rho_inat" if study.first.metrics["data"]["name"] == "inat_crt" else "rho"
    wanted = (
        ("rho", "Change in accuracy against ρ", rho_preset, by_rho, _draw_against_rho,
         "Percentage points gained or lost against the baseline. ρ is the number of base samples "
         "that AlphaNet trains on for each rare sample."),
        ("k", "Accuracy against k", "k", by_k, _draw_against_k,
         "Top-1 accuracy by the number of neighbours, k. Grey lines are the baseline."),
        ("random", "Nearest against random neighbours", "random", control, _draw_random_control,
         "Change in top-1 accuracy. If nearness matters, the rare classes gain more on the left."),
    )  # fmt: skip
    return [
        Plot(
            name,
            title,
            f"{caption} {_INTERVALS}{describe_shared_overrides(settings)}",
            partial(draw, settings),
        )
        if settings
        else MissingPlot(
            title, "To get this figure, run the sweep:", _format_command(study, preset, root)
        )
        for name, title, preset, settings, draw, caption in wanted
    ]


def _format_command(study: Study, preset: str, root: str) -> str:
    # A run that was made in Python names no files.
    data = {"features": "FEATURES", **study.first.metrics["data"]}
    words = []
    if data["features"].startswith("pkg://"):
        words = [f"data={'demo_crt' if data.pop('classifier', None) else 'demo'}"]
        del data["name"], data["features"]
    elif is_experiment(data["name"]):
        words = [
            f"+experiment={data.pop('name')}",
            "data=authors" if "train" in data else "data=files",
        ]
    words += [f"data.{key}={format_value(value)}" for key, value in data.items()]
    return shlex.join(["alphanet-pl", f"+sweep={preset}", *words, f"hydra.sweep.dir={root}"])


def _pair_with_random(study: Study) -> list[Setting]:
    """Pair the settings that use random neighbours with those that differ in that alone."""
    random = [s for s in study.settings if s.values.get("metric") == "random"]
    for metric in ("euclidean", "cosine"):
        pairs = [
            (n, r)
            for r in random
            for n in study.settings
            if n.values == r.values | {"metric": metric}
        ]
        families = [
            [p for p in pairs if p[1].values | {"rho": 0} == r.values | {"rho": 0}]
            for _, r in pairs
        ]
        if families:
            largest = max(
                families, key=lambda f: (len(f), -min(len(n.overridden_keys) for n, _ in f))
            )
            return [setting for pair in largest for setting in pair]
    return []


def _draw_line(
    axes: Axes, settings: Sequence[Setting], key: str, values: Sequence[Any], **look: Any
) -> None:
    if np.isnan(values[0]).all():
        return
    xs, means = [s.values[key] for s in settings], np.array([each.mean() for each in values])
    low, high = np.array([mean_interval(each) for each in values]).T
    axes.plot(xs, means, **look)
    if len(xs) > 1:
        axes.fill_between(xs, low, high, color=look["color"], alpha=0.18, linewidth=0)
    else:
        axes.vlines(xs, low, high, color=look["color"])


def _draw_changes(axes: Axes, settings: Sequence[Setting], measure: str, title: str) -> None:
    for split in SHOWN_GROUPS:
        changes = [
            s.accuracies(measure, split) - s.accuracies(measure, split, "baseline")
            for s in settings
        ]
        _draw_line(axes, settings, "rho", changes, label=split, **SPLIT_LOOK[split])
    axes.axhline(0, color=GREY, linewidth=1, zorder=1)
    axes.set(title=title, xlabel="ρ")


def _draw_against_rho(settings: Sequence[Setting]) -> Figure:
    figure, ((left, right),) = make_panels(1, 2, 4, sharey=True)
    _draw_changes(left, settings, "top1", "Top-1")
    _draw_changes(right, settings, "top5", "Top-5")
    left.set_ylabel("Change in accuracy (points)")
    add_legend(figure)
    return figure


def _draw_random_control(settings: Sequence[Setting]) -> Figure:
    figure, ((left, right),) = make_panels(1, 2, 4, sharey=True)
    _draw_changes(
        left, settings[::2], "top1", f"Nearest neighbours ({settings[0].values['metric']})"
    )
    _draw_changes(right, settings[1::2], "top1", "Random neighbours")
    left.set_ylabel("Change in accuracy (points)")
    add_legend(figure)
    return figure


def _draw_against_k(settings: Sequence[Setting]) -> Figure:
    rhos = sorted({setting.values["rho"] for setting in settings})
    splits = [s for s in SHOWN_GROUPS if not np.isnan(settings[0].accuracies("top1", s)).all()]
    figure, grid = make_panels(
        len(splits), len(rhos), 0.8 + 1.7 * len(splits), sharex=True, sharey="row"
    )
    for split, row in zip(splits, grid, strict=True):
        for rho, axes in zip(rhos, row, strict=True):
            axes.axhline(
                settings[0].accuracies("top1", split, "baseline")[0], color=GREY, linewidth=1
            )
            for (metric, style), look in zip(_LINES.items(), SPLIT_LOOK.values(), strict=False):
                line = [
                    s for s in settings if (s.values["rho"], s.values["metric"]) == (rho, metric)
                ]
                if line:
                    values = [setting.accuracies("top1", split) for setting in line]
                    _draw_line(axes, line, "k", values, label=metric, linestyle=style, **look)
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        row[0].set_ylabel(f"{split} (%)")
    for rho, top, bottom in zip(rhos, grid[0], grid[-1], strict=True):
        top.set_title(f"ρ = {format_value(rho)}")
        bottom.set_xlabel("k")
    add_legend(figure)
    return figure
