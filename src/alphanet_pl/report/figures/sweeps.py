"""Figures of AlphaNet sweeps: against ρ, against k, and nearest against random neighbours."""

import shlex
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.evaluation.intervals import mean_interval
from alphanet_pl.report.figures.style import (
    GREY,
    GROUP_STYLES,
    MissingPlot,
    Plot,
    add_legend,
    line_style,
    make_figure,
)
from alphanet_pl.report.metric import Metric
from alphanet_pl.report.published import is_experiment
from alphanet_pl.report.study import (
    ALPHANET,
    Setting,
    Study,
    choose_largest_sweep,
    describe_shared_overrides,
    format_value,
)
from alphanet_pl.system.buffers import Array

_DASHES = {"euclidean": "-", "cosine": "--", "random": ":"}


def plot_sweeps(study: Study, root: str) -> list[Plot | MissingPlot]:
    """Plot each sweep that was run on a data set, and give the command for each that was not."""
    names = ("f1_macro", "f1_micro") if study.is_multilabel else ("top1", "top5")
    main, second = map(Metric, names)
    by_rho, by_k, split = study.find_sweep("rho"), study.find_k_sweep(), study.split_name
    nearest, random = _pair_with_random(study)
    by_neighbours = {"Nearest neighbours": (main, nearest), "Random neighbours": (main, random)}
    rho_preset = "rho_inat" if study.first.metrics["data"]["name"] == "inat_crt" else "rho"

    def plot(
        name: str, title: str, caption: str, settings: Sequence[Setting], draw: Callable[[], Figure]
    ) -> Plot | MissingPlot:
        if not settings:
            command = _format_command(study, rho_preset if name == "rho" else name, root)
            return MissingPlot(title, "To get this figure, run:", command)
        caption += " Bands are 95% intervals of the mean over seeds."
        return Plot(name, title, caption + describe_shared_overrides(settings), draw)

    return [
        plot(
            "rho",
            "Change against ρ",
            f"Points gained or lost against the baseline, on {split} data. ρ is the number of base "
            "samples that AlphaNet trains on for each rare sample.",
            by_rho,
            partial(_draw_changes, study, {m.heading: (m, by_rho) for m in (main, second)}),
        ),
        plot(
            "k",
            "Results against k",
            f"{main.heading} on {split} data, by the number of neighbours. Grey lines are the "
            "baseline.",
            by_k,
            partial(_draw_against_k, study, main, by_k),
        ),
        plot(
            "random",
            "Nearest against random neighbours",
            f"Change in {main.title} on {split} data. If it matters that neighbours are near, the "
            "rare classes gain more with the nearest ones.",
            [*nearest, *random],
            partial(_draw_changes, study, by_neighbours),
        ),
    ]


def _format_command(study: Study, preset: str, root: str) -> str:
    """Return the command that runs a preset sweep on this data set."""
    # A run that was made from Python does not name any files.
    data = {"features": "FEATURES", **study.first.metrics["data"]}
    words = []
    if data["features"].startswith("pkg://"):
        is_crt = str(data.get("classifier")).endswith("demo/crt.safetensors")
        words = ["data=demo_crt" if is_crt else "data=demo"]
        for key in ("name", "features", *["classifier"] * is_crt):
            del data[key]
    elif is_experiment(data["name"]):
        words = [
            f"+experiment={data.pop('name')}",
            "data=authors" if "train" in data else "data=files",
        ]
    words += [f"data.{key}={format_value(value)}" for key, value in data.items()]
    return shlex.join(["alphanet-pl", f"+sweep={preset}", *words, f"hydra.sweep.dir={root}"])


def _pair_with_random(study: Study) -> tuple[list[Setting], list[Setting]]:
    """Return a ρ sweep with nearest neighbours, and the same settings with random neighbours."""
    settings = study.by_method.get(ALPHANET, [])
    random = [each for each in settings if each.values.get("metric") == "random"]
    for distance in ("euclidean", "cosine"):
        twins = {
            nearest: other
            for other in random
            for nearest in settings
            if nearest.values == other.values | {"metric": distance}
        }
        sweep = choose_largest_sweep(
            [each for each in twins if each.values | {"rho": 0} == first.values | {"rho": 0}]
            for first in twins
        )
        if sweep:
            return sweep, [twins[each] for each in sweep]
    return [], []


def _draw_line(
    axes: Axes, x: Sequence[float], values: Sequence[Array], shade: float = 0.18, **style: Any
) -> None:
    """Draw means with their intervals. The points may have different numbers of seeds."""
    if np.isnan(values[0]).all():
        return
    low, high = np.array([mean_interval(each) for each in values]).T
    axes.plot(x, [each.mean() for each in values], **style)
    if len(x) > 1:
        axes.fill_between(x, low, high, color=style["color"], alpha=shade, linewidth=0)
    else:
        axes.vlines(x, low, high, color=style["color"])


def _draw_changes(study: Study, sweeps: Mapping[str, tuple[Metric, Sequence[Setting]]]) -> Figure:
    figure, panels = make_figure(len(sweeps), height=3.2, legend=SHOWN_GROUPS)
    panels[1].sharey(panels[0])
    for axes, (title, (metric, settings)) in zip(panels, sweeps.items(), strict=True):
        rhos = [setting.values["rho"] for setting in settings]
        for group in SHOWN_GROUPS:
            in_group = Metric(metric.name, group)
            before = study.baseline.mean(in_group, study.split)
            changes = [setting.measure(in_group, study.split) - before for setting in settings]
            _draw_line(axes, rhos, changes, label=group, **GROUP_STYLES[group])
        axes.axhline(0, color=GREY, linewidth=1, zorder=1)
        axes.set(title=title, xlabel="ρ", ylabel="Change (points)")
    add_legend(figure)
    return figure


def _draw_against_k(study: Study, metric: Metric, settings: Sequence[Setting]) -> Figure:
    rhos = sorted({setting.values["rho"] for setting in settings})
    has_distances = len({setting.values["metric"] for setting in settings}) > 1
    lines = defaultdict(list)
    for setting in settings:
        distance = f", {setting.values['metric']}" if has_distances else ""
        lines[f"ρ = {format_value(setting.values['rho'])}{distance}"].append(setting)
    metrics = [m for group in SHOWN_GROUPS if study.has(m := Metric(metric.name, group))]
    figure, panels = make_figure(len(metrics), height=2.6, legend=list(lines))
    for axes, in_group in zip(panels, metrics, strict=True):
        axes.axhline(study.baseline.mean(in_group, study.split), color=GREY, linewidth=1)
        for label, line in lines.items():
            style = line_style(rhos.index(line[0].values["rho"]))
            style["linestyle"] = _DASHES[line[0].values["metric"]]
            values = [setting.measure(in_group, study.split) for setting in line]
            _draw_line(axes, [s.values["k"] for s in line], values, 0.07, label=label, **style)
        axes.set(title=in_group.group, xlabel="k", ylabel=f"{metric.heading} (%)")
        axes.locator_params(axis="x", integer=True)
    add_legend(figure)
    return figure
