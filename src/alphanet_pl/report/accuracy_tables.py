"""The tables of one data set: metrics by class group, as means over seeds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.evaluation.class_mixes import MIXES
from alphanet_pl.report.markup import DASH, Table, mean_and_sd
from alphanet_pl.report.metric import WEIGHTED, Metric
from alphanet_pl.report.published import look_up_published
from alphanet_pl.report.selection import Selection, validation_result
from alphanet_pl.report.study import (
    BASELINE,
    Setting,
    Study,
    describe_shared_overrides,
    find_varying_keys,
    format_briefly,
)
from alphanet_pl.report.summary import shown_measures, support_line
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import listed

_OVER_SEEDS = "in percent, as mean ± standard deviation over seeds."


def list_metrics(study: Study) -> list[Metric]:
    """List the main metrics that a data set has, with the objective first."""
    weighted = [Metric(name) for name in WEIGHTED if study.has(Metric(name))]
    return weighted + [Metric(name) for name in shown_measures(study.first.metrics)]


def build_selection_table(
    study: Study, selections: Mapping[str, Selection], metric: Metric
) -> Table:
    """Build the table of each method's selected setting, with its validation and test results."""
    has_test = study.split == "test"
    has_validation = has_test and not all(math.isnan(s.validation) for s in selections.values())
    main_metrics = list_metrics(study)
    # On balanced data, balanced accuracy is not listed because it equals top-1 accuracy.
    equals_top1 = metric.name == "balanced_accuracy" and metric not in main_metrics
    others = [each for each in main_metrics if each != (Metric("top1") if equals_top1 else metric)]
    rows = []
    for method, selection in selections.items():
        setting = selection.setting
        row: dict[str, Any] = {
            "method": method,
            "selected": study.describe_setting(setting),
            "seeds": _count_seeds(setting),
        }
        if has_validation:
            row["validation"] = selection.validation
        if metric.has_groups:
            row |= _by_group(setting, metric, study.split)
        else:
            row |= mean_and_sd(metric.name, setting.measure(metric, study.split))
        rows.append(row | {each.name: setting.mean(each, study.split) for each in others})

    values = _OVER_SEEDS if metric.unit else _OVER_SEEDS.removeprefix("in percent, ")
    caption = f"{Metric(metric.name).heading} on {study.split_name} data, {values}"
    if others:
        caption += " The last columns are other metrics, on all classes."
    if any(s.basis in ("validation", "out-of-fold") for s in selections.values()):
        caption += (
            f" Settings were selected by their mean validation {metric.title}, computed out of "
            "fold if the method trains on validation data."
        )
        if not has_test:
            caption += " The best of several validation results is somewhat optimistic."
    if has_validation and any(math.isnan(row["validation"]) for row in rows):
        caption += " A validation result is left blank if it comes from rows that were trained on."
    if not has_test:
        caption += _caution_about_validation(study, [s.setting for s in selections.values()])
    title = "Each method's selected setting"
    return Table("selected", title, caption, pd.DataFrame(rows), metric.decimals)


def build_validation_table(study: Study, settings: Sequence[Setting], metric: Metric) -> Table:
    """Build the table of the validation results that a selection was based on."""
    rows = [
        {"method": setting.method, "setting": study.describe_setting(setting)}
        | _by_group(setting, metric, "val")
        for setting in settings
    ]
    caption = f"Validation {metric.title} by class group, {_OVER_SEEDS}"
    return Table("validation", "Validation results", caption, pd.DataFrame(rows))


def build_accuracy_tables(study: Study, metric: Metric, selected: Sequence[Setting]) -> list[Table]:
    """Build a metric's table of all settings, and smaller ones for a ρ or k sweep among them."""
    return _with_sweeps(
        study, lambda settings: build_accuracy_table(study, metric, settings, selected)
    )


def build_accuracy_table(
    study: Study, metric: Metric, settings: Sequence[Setting], selected: Sequence[Setting] = ()
) -> Table:
    """Build a metric's table by class group, with a row for the baseline and for each setting."""
    has_rare_score = metric.name == "top1"
    has_validation = study.split == "test" and any(
        not math.isnan(validation_result(setting, metric)) for setting in settings
    )

    def columns(setting: Setting) -> dict[str, Any]:
        row: dict[str, Any] = _by_group(setting, metric, study.split)
        if has_rare_score:
            row |= mean_and_sd("rare_score", setting.measure(Metric("rare_score"), study.split))
        if has_validation:
            row["validation"] = validation_result(setting, metric)
            is_swept = len(study.by_method.get(setting.method, ())) > 1
            row["selected"] = "yes" if is_swept and setting in selected else ""
        return row

    explanation = " The validation column is for all classes." if has_validation else ""
    if has_rare_score:
        explanation += (
            f" {support_line(study.first.metrics)} The rare score compares classifiers at equal "
            "cost. Their rare biases are shifted until the base classes have lost 1, 2 and 5 "
            "points against the baseline, and the three resulting rare-class accuracies are "
            "averaged. It is blank if one of these costs cannot be reached."
        )
    return _build_table(study, metric.name, metric.heading, settings, columns, explanation)


def build_related_class_tables(study: Study, kind: str, near: Array) -> list[Table]:
    """Build tables of an accuracy in which a related class also counts as correct.

    `near` is a classes × classes mask of the related pairs, and `kind` names their source.
    """
    results: dict[Setting, dict[str, Any]] = {}
    for setting in (study.baseline, *study.settings):
        by_seed = []
        for run in setting.runs:
            details = run.details
            labels, predictions = (details[f"{study.split}.{k}"] for k in ("labels", setting.side))
            is_right = near[labels, predictions]
            masks = (((study.groups == g) | (g == "overall"))[labels] for g in SHOWN_GROUPS)
            by_seed.append([100 * is_right[m].mean() if m.any() else np.nan for m in masks])
        results[setting] = {}
        for group, values in zip(SHOWN_GROUPS, np.array(by_seed).T, strict=True):
            results[setting] |= mean_and_sd(group, values)
    name, title = kind.lower(), f"{kind[0].upper()}{kind[1:]} accuracy"
    return _with_sweeps(
        study, lambda settings: _build_table(study, name, title, settings, results.__getitem__)
    )


def _with_sweeps(study: Study, build: Callable[[Sequence[Setting]], Table]) -> list[Table]:
    """Build the table of all settings, and one for each sweep that is only a part of them."""
    tables = [build(study.settings)]
    for key, words, settings in (
        ("rho", "by ρ", study.find_sweep("rho")),
        ("k", "by k and distance", study.find_k_sweep()),
    ):
        if 0 < len(settings) < len(study.settings):
            table = build(settings)
            tables.append(
                replace(table, name=f"{table.name}_by_{key}", title=f"{table.title} {words}")
            )
    return tables


def _build_table(
    study: Study,
    name: str,
    title: str,
    settings: Sequence[Setting],
    columns: Callable[[Setting], dict[str, Any]],
    explanation: str = "",
) -> Table:
    """Build a table with each setting's swept values, its `columns` and any published results."""
    keys = [key for key in find_varying_keys(settings) if key != "method"]
    experiment, sweep = study.first.metrics["data"]["name"], "k" if "k" in keys else "rho"
    rows = [
        {"method": setting.method}
        | {
            k: "" if setting.values.get(k) is None else format_briefly(setting.values[k])
            for k in keys
        }
        | {"seeds": _count_seeds(setting)}
        | columns(setting)
        | look_up_published(experiment, name, setting.values, sweep)
        for setting in (study.baseline, *settings)
    ]
    frame = pd.DataFrame(rows)
    caption = f"{title} on {study.split_name} data, {_OVER_SEEDS}"
    if study.split == "val":
        caption += _caution_about_validation(study, settings)
    caption += describe_shared_overrides(settings) + explanation
    if "published_few" in frame:
        caption += (
            " The published columns are from the paper (Chang, Koushik et al.), and were not "
            "measured here."
        )
    return Table(name, title, caption, frame)


def _count_seeds(setting: Setting) -> str:
    return "" if setting.method == BASELINE else str(len(setting.runs))


def _by_group(setting: Setting, metric: Metric, split: str) -> dict[str, float]:
    columns: dict[str, float] = {}
    for group in SHOWN_GROUPS:
        columns |= mean_and_sd(group, setting.measure(Metric(metric.name, group), split))
    return columns


def _caution_about_validation(study: Study, settings: Sequence[Setting]) -> str:
    """Say whose results are optimistic, in a table that had to use validation data."""
    if study.first.metrics.get("val_seen"):
        return " The head was trained on these rows, so all results are optimistic."
    optimistic = [
        setting.method
        for setting in settings
        for run in setting.runs
        if setting.method != BASELINE
        and run.metrics.get("val_use") != "none"
        and not run.metrics.get("held_out")
    ]
    if not optimistic:
        return " No result comes from rows that its classifier was fitted or tuned on."
    names = listed(dict.fromkeys(optimistic), 20)
    return f" These rows were used to tune or fit {names}, whose results are therefore optimistic."


def build_distribution_tables(study: Study, settings: Sequence[Setting]) -> list[Table]:
    """Build the tables of accuracy under other class distributions, and of calibration."""

    def frame(names: Sequence[str]) -> pd.DataFrame:
        rows = []
        for setting in (study.baseline, *settings):
            row: dict[str, Any] = {"method": study.name_setting(setting)}
            for name in names:
                row |= mean_and_sd(name, setting.measure(Metric(name), study.split))
            rows.append(row)
        return pd.DataFrame(rows)

    split = study.split_name
    mixes = f"Accuracy on {split} data with the classes reweighted, {_OVER_SEEDS}"
    calibration = (
        f"Expected calibration error (in percent, with 15 bins of equal width) and negative "
        f"log-likelihood on {split} data. Lower is better for both."
    )
    return [
        Table("mixes", "Accuracy by class distribution", mixes, frame(list(MIXES))),
        Table("calibration", "Calibration", calibration, frame(["ece", "nll"]), decimals=2),
    ]


def _before_and_after(study: Study, setting: Setting, metric: Metric) -> tuple[float, float]:
    return study.baseline.mean(metric, study.split), setting.mean(metric, study.split)


def describe_change(study: Study, setting: Setting, metric: Metric) -> str:
    """Say how a setting changed a metric, overall and in each class group."""
    before, after = _before_and_after(study, setting, metric)
    old, new = metric.format(before), metric.format(after)
    change = f"{'rose' if after > before else 'fell'} from {old} to {new}"
    sentence = (
        f"With {study.name_setting(setting)}, {metric.title} on {study.split_name} data "
        f"{f'stayed at {new}' if old == new else change}."
    )
    clauses = []
    for word, group in (("rare", "few"), ("medium", "medium"), ("frequent", "many")):
        before, after = _before_and_after(study, setting, Metric(metric.name, group))
        if metric.has_groups and not math.isnan(after):
            change = f"{'gained' if after > before else 'lost'} {abs(after - before):.1f}"
            is_visible = round(after - before, 1)
            clauses.append(f"{word} {study.nouns} {change if is_visible else 'did not change'}")
    return f"{sentence} In percentage points, {', '.join(clauses)}." if clauses else sentence


def build_headline_table(study: Study, setting: Setting) -> Table:
    """Build the table of each metric before and after one setting's correction."""
    # Multilabel runs store an interval of each change, which does not hold for a mean over seeds.
    stored = setting.runs[0].metrics.get("intervals", {}) if len(setting.runs) == 1 else {}
    intervals = stored.get(study.split, {})

    def change(metric: Metric) -> str:
        before, after = _before_and_after(study, setting, metric)
        return DASH if math.isnan(after) else f"{before:.1f} → {after:.1f} ({after - before:+.1f})"

    rows = []
    for metric in list_metrics(study):
        changes = {group: change(Metric(metric.name, group)) for group in SHOWN_GROUPS}
        rows.append({"measure": metric.title} | changes)
        if ends := intervals.get(metric.name):
            ranges = {
                g: "{:+.1f} to {:+.1f}".format(*ends[g]) if ends[g] else DASH for g in changes
            }
            rows.append({"measure": "95% interval of the change"} | ranges)
    seeds = f", as means over {len(setting.runs)} seeds" if len(setting.runs) > 1 else ""
    caption = f"In percent{seeds}. {support_line(study.first.metrics)}"
    title = f"From the baseline to {study.name_setting(setting)}"
    return Table("headline", title, caption, pd.DataFrame(rows))
