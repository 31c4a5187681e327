"""Tables of accuracy by split, as mean and standard deviation over seeds, baseline first."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.evaluation.objectives import METRIC_NAMES
from alphanet_pl.report.markup import DASH, Table
from alphanet_pl.report.study import (
    Setting,
    Study,
    describe_shared_overrides,
    find_varying_keys,
    format_value,
)
from alphanet_pl.report.summary import shown_measures, support_line
from alphanet_pl.runs.folder import SPLIT_NAMES
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import listed


@cache
def _read_published() -> pd.DataFrame:
    with resources.files(__package__).joinpath("published.csv").open() as file:
        return pd.read_csv(file)


def look_up_published(
    experiment: str, measure: str, settings: dict[str, Any], sweep: str
) -> dict[str, float]:
    """Return the paper's figures for these settings, or nothing if it has none.

    The paper ran a few settings in both its ρ sweep and its k sweep; `sweep` says which to prefer.
    """
    wanted = {"experiment": experiment, "measure": measure, "method": settings["method"]}
    if settings["method"] == "alphanet":
        wanted |= {key: settings[key] for key in ("metric", "rho", "k")}
    rows = _read_published()
    for column, value in wanted.items():
        rows = rows[rows[column] == value]
    if rows.empty or settings.get("budget") is not None:
        return {}
    row = rows.sort_values("sweep", key=lambda sweeps: sweeps != sweep).iloc[0]
    return {f"published_{column}": float(row[column]) for column in rows.columns[7:]}


def is_experiment(name: str) -> bool:
    """Tell whether the paper published figures for the data set and model of this name."""
    return name in set(_read_published()["experiment"])


@dataclass(frozen=True, eq=False)
class Measure:
    """A metric that the report has a table for.

    With `near`, a boolean classes × classes matrix, predicting a related class counts as right.
    """

    name: str
    title: str
    near: Array | None = None


TOP1, TOP5 = Measure("top1", "Top-1 accuracy"), Measure("top5", "Top-5 accuracy")


def list_measures(study: Study) -> list[Measure]:
    """List a study's metrics, the objective's first, without duplicates or absent ones."""
    newest = max((s.runs[0].metrics for s in study.settings), key=lambda each: "support" in each)
    titles = {name: text[0].upper() + text[1:] for name, text in METRIC_NAMES.items()}
    return [TOP1 if n == TOP1.name else Measure(n, titles[n]) for n in shown_measures(newest)]


def build_accuracy_tables(study: Study, measure: Measure) -> list[Table]:
    """Build the table of all settings, and smaller ones for a ρ sweep or a k sweep among them."""
    whole = build_accuracy_table(study, measure)
    parts = (
        ("rho", "by ρ", study.find_sweep("rho")),
        ("k", "by k and distance", study.find_k_sweep()),
    )
    return [whole] + [
        build_accuracy_table(study, measure, settings, sweep, title)
        for sweep, title, settings in parts
        if 0 < len(settings) < len(study.settings)
    ]


def build_accuracy_table(
    study: Study, measure: Measure, settings: Sequence[Setting] = (), sweep: str = "", by: str = ""
) -> Table:
    """Build one metric's table, with a row for the baseline and for each setting.

    `settings` defaults to all of the study's. `sweep` and `by` end the table's file name and title.
    """
    settings = settings or study.settings
    keys = [key for key in find_varying_keys(settings) if key != "method"]
    experiment, preferred = study.first.metrics["data"]["name"], "k" if "k" in keys else "rho"
    baseline = Setting({"method": "baseline"}, [study.first])
    rows = []
    for setting in (baseline, *settings):
        side = "baseline" if setting is baseline else "result"
        row: dict[str, Any] = {"method": setting.values["method"]}
        row |= {
            key: "" if setting.values.get(key) is None else format_value(setting.values[key])
            for key in keys
        }
        row["seeds"] = "" if setting is baseline else str(len(setting.runs))
        for column, values in _columns(study, setting, measure, side).items():
            row |= {
                column: values.mean(),
                f"{column}_sd": values.std(ddof=1) if len(values) > 1 else np.nan,
            }
        rows.append(row | look_up_published(experiment, measure.name, setting.values, preferred))

    frame = pd.DataFrame(rows)
    caption = (
        f"{measure.title} on {SPLIT_NAMES[study.part or 'test']} data, in percent; mean ± standard "
        "deviation over seeds."
    )
    if measure is TOP1:
        caption = f"{caption} {support_line(study.first.metrics)}".strip()
    if study.part == "val":
        caption += _validation_caution(settings)
    caption += describe_shared_overrides(settings)
    if measure is TOP1:
        caption += (
            " The rare score compares classifiers at equal cost: it is the accuracy on rare "
            "classes when their biases are shifted until base classes lose 1, 2 and 5 points "
            "against the baseline, averaged over the three. It is blank if one cannot be reached."
        )
    if "published_few" in frame:
        caption += (
            " Published columns are the paper's own figures (Chang, Koushik et al.), not "
            "measured here."
        )
    name = f"{measure.name}_by_{sweep}" if sweep else measure.name
    return Table(name, f"{measure.title} {by}".strip(), caption, frame)


def _validation_caution(settings: Sequence[Setting]) -> str:
    first = [setting.runs[0].metrics for setting in settings]
    optimistic = (
        m["method"] for m in first if not m.get("held_out") and m.get("val_use") != "none"
    )
    names = listed(dict.fromkeys(optimistic), 20)
    if not names:
        return " No figure comes from samples that its classifier was fitted or tuned on."
    return f" These samples were used to tune or fit {names}, whose figures are thus optimistic."


def _columns(study: Study, setting: Setting, measure: Measure, side: str) -> dict[str, Array]:
    if measure.near is not None:
        by_run = [_near_accuracies(study, run.details, measure.near, side) for run in setting.runs]
        return dict(zip(SHOWN_GROUPS, np.array(by_run).T, strict=True))
    columns = {split: setting.accuracies(measure.name, split, side) for split in SHOWN_GROUPS}
    if measure is TOP1:
        tradeoffs = (run.metrics["tradeoff"][study.part or "test"] for run in setting.runs)
        columns["rare_score"] = np.array(
            [t and t["rare_score"][side] for t in tradeoffs], dtype=float
        )
    return columns


def _near_accuracies(
    study: Study, details: dict[str, Array], near: Array, side: str
) -> list[float]:
    labels = details[f"{study.part}.labels"]
    is_right = near[labels, details[f"{study.part}.{side}"]]
    masks = (((study.groups == split) | (split == "overall"))[labels] for split in SHOWN_GROUPS)
    return [100 * is_right[mask].mean() if mask.any() else np.nan for mask in masks]


def _means(setting: Setting, measure: str, split: str) -> tuple[float, float]:
    before, after = (setting.accuracies(measure, split, side) for side in ("baseline", "result"))
    return float(before.mean()), float(after.mean())


def describe_change(setting: Setting, label: str, measure: str) -> str:
    """Say in one sentence how a setting changed a metric, overall and for each split."""
    first = setting.runs[0]
    measure = measure if measure in first.figures() else "top1"
    before, after = _means(setting, measure, "overall")
    verb = "rose" if after > before else "fell" if after < before else "went"
    sides = [
        f"{name} classes {'gained' if new >= old else 'lost'} {abs(new - old):.1f}"
        for name, split in (("rare", "few"), ("medium", "medium"), ("frequent", "many"))
        for old, new in [_means(setting, measure, split)]
        if not np.isnan(old)
    ]
    return (
        f"With {label}, {METRIC_NAMES[measure]} on {SPLIT_NAMES[first.part or 'test']} data {verb} "
        f"from {before:.1f}% to {after:.1f}%. In percentage points, {', '.join(sides)}."
    )


def build_headline_table(setting: Setting, label: str) -> Table:
    """Build the table of each metric before and after one setting's correction."""

    def cell(measure: str, split: str) -> str:
        before, after = _means(setting, measure, split)
        return DASH if np.isnan(after) else f"{before:.1f} → {after:.1f} ({after - before:+.1f})"

    metrics = setting.runs[0].metrics
    rows = [
        {"measure": METRIC_NAMES[measure]} | {split: cell(measure, split) for split in SHOWN_GROUPS}
        for measure in shown_measures(metrics)
    ]
    seeds = f", as means of {len(setting.runs)} seeds" if len(setting.runs) > 1 else ""
    caption = f"In percent{seeds}. {support_line(metrics)}"
    return Table("headline", f"The baseline → {label}", caption, pd.DataFrame(rows))
