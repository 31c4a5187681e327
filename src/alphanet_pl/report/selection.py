"""Model selection: the best setting of each method, by its mean validation result over seeds.

`table`, the summary at the end of a sweep, the report and `explain` all select through this
module. It never looks at a test result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from alphanet_pl.evaluation.objectives import DEFAULT_OBJECTIVE, METRIC_OF
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.report.metric import WEIGHTED, Metric
from alphanet_pl.report.study import BASELINE, Setting, Study
from alphanet_pl.runs.folder import Run, main_metric


@dataclass(frozen=True, eq=False)
class Selection:
    """The setting that was selected among some candidates.

    Attributes:
        setting: the selected setting.
        candidates: all the settings that it was selected from.
        validation: its mean validation result, or NaN if it has none that can be trusted.
        warning: why some or all of the candidates could not be compared, if so.
    """

    setting: Setting
    candidates: Sequence[Setting]
    validation: float
    warning: str | None = None

    @property
    def basis(self) -> str:
        """How the setting was selected, as table.csv states it."""
        if len(self.candidates) == 1:
            return "only setting"
        if math.isnan(self.validation):
            return "nearest to defaults"
        is_out_of_fold = all(run.metrics.get("held_out") for run in self.setting.runs)
        return "out-of-fold" if is_out_of_fold else "validation"


def default_metric(study: Study) -> Metric:
    """Return the metric to select by: the objective that all runs were given, or the default."""
    if weighted := [name for name in WEIGHTED if study.has(Metric(name))]:
        return Metric(weighted[0])
    stated = {setting.values.get("objective") for setting in study.settings}
    objective = stated.pop() if len(stated) == 1 else None
    # Tagging and multilabel data have macro-F1 as their default objective.
    uses_f1 = study.is_multilabel or all(
        run.metrics.get("objective") == "f1_macro" for run in study.runs
    )
    objective = objective or ("f1_macro" if uses_f1 else DEFAULT_OBJECTIVE)
    name = METRIC_OF.get(objective, objective)
    # Runs of the first release only have top-1 and top-5 accuracy.
    is_stored = all(name in run.validation for run in study.runs)
    return Metric(name if is_stored or study.is_multilabel else "top1")


def choose_metric(study: Study, wanted: Metric | None) -> Metric:
    """Return the metric that the user asked to select by if the data has it, or the default."""
    return wanted if wanted and study.has(wanted) else default_metric(study)


def select_per_method(study: Study, metric: Metric) -> dict[str, Selection]:
    """Select a setting for each method. The baseline comes first."""
    candidates = {BASELINE: [study.baseline], **study.by_method}
    return {method: select(settings, metric) for method, settings in candidates.items()}


def select(candidates: Sequence[Setting], metric: Metric) -> Selection:
    """Select the candidate with the best mean validation result.

    Ties go to the setting nearest to the defaults. So does the choice when no candidate has a
    validation result that can be trusted, and the selection then has a warning.
    """
    results = {setting: validation_result(setting, metric) for setting in candidates}
    usable = [setting for setting in candidates if not math.isnan(results[setting])]
    best = min(
        usable or candidates,
        key=lambda s: (-metric.sign * results[s] if usable else 0, len(s.overridden_keys)),
    )
    return Selection(best, candidates, results[best], _describe_doubt(candidates, usable, metric))


def validation_result(setting: Setting, metric: Metric) -> float:
    """Return a setting's mean validation result, or NaN if that would favour overfitting."""
    return math.nan if _why_unusable(setting, metric) else setting.mean(metric, "val")


def _is_in_sample(run: Run) -> bool:
    """Return whether a run's validation result comes from rows that the method was trained on."""
    method = METHODS.get(run.metrics["method"])
    # The first release did not store what a method did with the validation data.
    use = run.metrics.get("val_use") or (method.traits.validation_use if method else "fitted")
    return use == "fitted" and not run.metrics.get("held_out")


def _why_unusable(setting: Setting, metric: Metric) -> str | None:
    if math.isnan(setting.mean(metric, "val")):
        has_data = not math.isnan(setting.mean(Metric(main_metric(setting.runs[0].metrics)), "val"))
        return (
            f"the runs have no validation result for {metric}"
            if has_data
            else "there is no validation data (data.val_from_test=0.2 would make some)"
        )
    if any(run.metrics.get("val_seen") for run in setting.runs):
        return "the head was already trained on the validation rows"
    if setting.method != BASELINE and any(map(_is_in_sample, setting.runs)):
        return "the method trains on the validation rows and has no out-of-fold result"
    return None


def _describe_doubt(
    candidates: Sequence[Setting], usable: Sequence[Setting], metric: Metric
) -> str | None:
    if len(candidates) == 1:
        return None
    reason = next((_why_unusable(s, metric) for s in candidates if s not in usable), None)
    if not usable:
        return (
            f"No setting could be selected, because {reason}. The one nearest to the defaults is "
            "shown."
        )
    if reason:
        return (
            f"{len(candidates) - len(usable)} of {len(candidates)} settings were left out of the "
            f"selection, because {reason}."
        )
    counts = [len(setting.runs) for setting in candidates]
    if min(counts) < max(counts):
        return (
            f"The settings have between {min(counts)} and {max(counts)} seeds, and one with fewer "
            "seeds is more likely to be selected by luck."
        )
    return None
