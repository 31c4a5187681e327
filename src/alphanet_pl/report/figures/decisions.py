"""Figures of decision rules: the coverage of prediction sets, and the precision of abstention."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from alphanet_pl.core.bundle import SPLIT_NAMES
from alphanet_pl.decisions.evidence import AVERAGES, Evidence
from alphanet_pl.decisions.rules import PredictionSets, coverage_by_class, precision_curve
from alphanet_pl.report.figures.style import (
    BLUE,
    GREY,
    VERMILION,
    Plot,
    add_legend,
    bin_by_size,
    line_style,
    make_figure,
)
from alphanet_pl.report.study import Setting, Study
from alphanet_pl.system.buffers import Array

_COVERAGE = 0.9
# The precision of a smaller percentage of the answers is too noisy to show.
_MIN_SHARE = 2.0


def plot_decisions(study: Study, settings: Sequence[Setting]) -> list[Plot]:
    """Plot what the decision rules would achieve, for the first setting that kept its scores."""
    for setting in settings:
        details = setting.runs[0].details
        if evidence := Evidence.from_details(details):
            break
    else:
        return []
    source = f"Measured on {SPLIT_NAMES[evidence.split]} data with {study.name_setting(setting)}"
    source += ", for the first seed." if len(setting.runs) > 1 else "."
    answers = "predicted labels" if study.is_multilabel else "answers"
    precision = Plot(
        "precision",
        "Precision against the accepted share",
        f"How many {answers} are right if only the most confident are accepted. abstain() picks a "
        f"point on this curve from validation data. {source}",
        partial(_draw_precision, evidence, answers, study.noun),
    )
    if study.is_multilabel:
        return [precision]
    size = "Estimated class size" if study.counts_are_estimated else "Training samples of the class"
    coverage = Plot(
        "coverage",
        "Coverage by class size",
        f"How often a short list from prediction_sets() contains the true class, for a target of "
        f"{_COVERAGE:.0%}. Macro sets aim at that for the mean over classes, and micro sets for "
        f"the mean over samples, which can fail the rare classes. {source}",
        partial(_draw_coverage, evidence, details["counts"], size),
    )
    return [coverage, precision]


def _draw_coverage(evidence: Evidence, counts: Array, size_label: str) -> Figure:
    labels = []
    for average in AVERAGES:
        size = PredictionSets.choose(evidence, _COVERAGE, average).metrics["set_size"]["overall"]
        labels.append(f"{average} sets ({size:.1f} classes)")
    figure, (axes,) = make_figure(width=4.8, height=3.3, legend=labels)
    for index, (average, label) in enumerate(zip(AVERAGES, labels, strict=True)):
        coverage = coverage_by_class(evidence, _COVERAGE, average)
        is_measured = ~np.isnan(coverage)
        bins = bin_by_size(counts[is_measured])
        means = [coverage[is_measured][mask].mean() for mask in bins.values()]
        # With balanced validation data the two lines coincide, so the second is dashed.
        style: dict[str, Any] = line_style(index) | {"linestyle": "--" if index else "-"}
        axes.plot(means, label=label, clip_on=False, **style)
    axes.axhline(100 * _COVERAGE, color=GREY, linewidth=1, linestyle="--")
    axes.set_xticks(range(len(bins)), list(bins), fontsize=9)
    axes.set(xlabel=size_label, ylabel="Mean class coverage (%)", xlim=(-0.4, len(bins) - 0.6))
    axes.set_ylim(min(70, axes.get_ylim()[0]), 100)
    add_legend(figure)
    return figure


def _draw_precision(evidence: Evidence, answers: str, noun: str) -> Figure:
    lines = {f"all {answers}": (False, BLUE), f"those naming a rare {noun}": (True, VERMILION)}
    figure, (axes,) = make_figure(width=4.8, height=3.3, legend=list(lines))
    for label, (rare, colour) in lines.items():
        share, precision = precision_curve(evidence, rare=rare)
        axes.plot(
            share[share >= _MIN_SHARE], precision[share >= _MIN_SHARE], color=colour, label=label
        )
    axes.set(xlabel="Accepted (%)", ylabel="Precision (%)", xlim=(0, 100))
    axes.set_ylim(top=101)
    add_legend(figure)
    return figure
