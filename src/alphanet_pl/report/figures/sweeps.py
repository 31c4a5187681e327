"""Accuracy against ρ and against k, and nearest against random neighbours."""

import shlex
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from alphanet_pl.bundle.splits import SHOWN_SPLITS
from alphanet_pl.evaluation.intervals import mean_interval
from alphanet_pl.report.accuracy_tables import is_experiment
from alphanet_pl.report.figures.style import GREY, SPLIT_LOOK, Missing, Plot, legend_above, panels
from alphanet_pl.report.study import Setting, Study, shared_departures, shown

_INTERVALS = "Bands are 95% bootstrap intervals of the mean over seeds."
_LINES = {"euclidean": "-", "cosine": "--", "random": ":"}


def sweep_figures(study: Study, root: str) -> list[Plot | Missing]:
    by_rho, by_k, control = study.sweep("rho"), study.k_sweep(), _control(study)
    rho_preset = "rho_inat" if study.first.metrics["data"]["name"] == "inat_crt" else "rho"
    wanted = (
        ("rho", "Change in accuracy against ρ", rho_preset, by_rho, _against_rho,
         "Points gained or lost against the baseline."),
        ("k", "Accuracy against k", "k", by_k, _against_k,
         "Top-1 accuracy, with a column for each ρ. Grey lines are the baseline."),
        ("random", "Nearest against random neighbours", "random", control, _nearest_and_random,
         "Change in top-1 accuracy. If nearness matters, the rare classes gain more on the left."),
    )  # fmt: skip
    return [
        Plot(
            name,
            title,
            f"{caption} {_INTERVALS}{shared_departures(settings)}",
            partial(draw, settings),
        )
        if settings
        else Missing(title, "This needs a sweep:", _command(study, preset, root))
        for name, title, preset, settings, draw, caption in wanted
    ]


def _command(study: Study, preset: str, root: str) -> str:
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
    words += [f"data.{key}={shown(value)}" for key, value in data.items()]
    return shlex.join(["alphanet-pl", f"+sweep={preset}", *words, f"hydra.sweep.dir={root}"])


def _control(study: Study) -> list[Setting]:
    """Random neighbours, and one distance, at each ρ that both were run with."""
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
            largest = max(families, key=lambda f: (len(f), -min(len(n.departures) for n, _ in f)))
            return [setting for pair in largest for setting in pair]
    return []


def _line(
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


def _changes(axes: Axes, settings: Sequence[Setting], measure: str, title: str) -> None:
    for split in SHOWN_SPLITS:
        changes = [
            s.accuracies(measure, split) - s.accuracies(measure, split, "baseline")
            for s in settings
        ]
        _line(axes, settings, "rho", changes, label=split, **SPLIT_LOOK[split])
    axes.axhline(0, color=GREY, linewidth=1, zorder=1)
    axes.set(title=title, xlabel="ρ")


def _against_rho(settings: Sequence[Setting]) -> Figure:
    figure, ((left, right),) = panels(1, 2, 4, sharey=True)
    _changes(left, settings, "top1", "Top-1")
    _changes(right, settings, "top5", "Top-5")
    left.set_ylabel("Change in accuracy (points)")
    legend_above(figure)
    return figure


def _nearest_and_random(settings: Sequence[Setting]) -> Figure:
    figure, ((left, right),) = panels(1, 2, 4, sharey=True)
    _changes(left, settings[::2], "top1", f"Nearest neighbours ({settings[0].values['metric']})")
    _changes(right, settings[1::2], "top1", "Random neighbours")
    left.set_ylabel("Change in accuracy (points)")
    legend_above(figure)
    return figure


def _against_k(settings: Sequence[Setting]) -> Figure:
    rhos = sorted({setting.values["rho"] for setting in settings})
    splits = [s for s in SHOWN_SPLITS if not np.isnan(settings[0].accuracies("top1", s)).all()]
    figure, grid = panels(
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
                    _line(axes, line, "k", values, label=metric, linestyle=style, **look)
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        row[0].set_ylabel(f"{split} (%)")
    for rho, top, bottom in zip(rhos, grid[0], grid[-1], strict=True):
        top.set_title(f"ρ = {shown(rho)}")
        bottom.set_xlabel("k")
    legend_above(figure)
    return figure
