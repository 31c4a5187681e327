"""Folding the user's class prior, class weights and minimum recalls into a method's head."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.head import Head
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.decisions.calibration import Calibration
from alphanet_pl.decisions.preferences import Preferences, n_needed, raise_to_recalls
from alphanet_pl.evaluation.evaluate import Evaluation
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF
from alphanet_pl.methods.interface import Fit
from alphanet_pl.methods.selection.budget import BudgetLimits, within_budget
from alphanet_pl.runs.choices import Choices
from alphanet_pl.system.errors import InputError, Note

if TYPE_CHECKING:
    from alphanet_pl.runs.outcome import Outcome

# In log-odds. It doubles in each round, to outgrow the rounding of a half-precision layer.
_FIRST_SLACK = 0.002
_MAX_ROUNDS = 8
# The points of the objective that minimum recalls may cost without a warning.
_NOTABLE_COST = 2.0


def read_preferences(bundle: Bundle, choices: Choices) -> Preferences:
    """Match the user's preferences to the bundle's classes, or refuse those that cannot apply."""
    stated = choices.class_prior, choices.class_weight, choices.min_recall
    preferences = Preferences.read(bundle.classes, *stated)
    if bundle.task is MULTILABEL and stated[:2] != (None, None):
        raise InputError(
            "class_prior and class_weight decide between classes that exclude one another, which "
            "the labels of a multilabel problem do not. To favour a label, use min_recall."
        )
    if not preferences.min_recall:
        return preferences
    if bundle.val is None or bundle.head_saw_val:
        state = "there is none" if bundle.val is None else "the head has been fitted on yours"
        raise InputError(
            f"min_recall is met on validation data, and {state}. Provide samples that the head has "
            "not seen."
        )
    is_named = torch.zeros(len(bundle.classes), dtype=torch.bool)
    is_named[list(preferences.min_recall)] = True
    if (absent := is_named & (bundle.val.class_counts(len(is_named)) == 0)).any():
        raise InputError(
            f"min_recall cannot be measured for {bundle.classes.shown(absent)}, which the "
            "validation data lacks. Add validation samples, or use class_weight instead."
        )
    return preferences


def apply_preferences(outcome: "Outcome") -> "Outcome":
    """Add the offsets that the user's preferences call for to the biases, within any budgets."""
    bundle, problem, fit = outcome.bundle, outcome.problem, outcome.fit
    preferences = read_preferences(bundle, outcome.choices)
    if not preferences:
        return outcome
    heads = outcome.out_of_fold
    fit = replace(fit, held_out=heads, trials=None, trial_head=None)
    if heads is None or bundle.head_saw_val:
        calibration = _assumed_calibration(outcome)
        note = (
            "There is no unseen validation data to calibrate on, so class_prior and class_weight "
            "assume that the method's scores are log-probabilities."
        )
        fit = replace(fit, notes=[*fit.notes, note])
    else:
        calibration = calibrate(outcome)
    offsets = preferences.offsets(calibration)
    fit = _shifted(fit, offsets, bundle)
    if problem.budgets:
        fit = _within_budgets(outcome, fit)
    if preferences.min_recall:
        fit, raises = _with_recalls(outcome, fit, preferences, calibration.scale)
        offsets = offsets + raises
    if bundle.task is MULTILABEL:
        # A higher bias is a lower threshold on the same probabilities.
        fit = replace(fit, thresholds=(calibration.offsets - offsets).sigmoid())
    return replace(outcome, fit=fit, offsets=offsets)


def calibrate(outcome: "Outcome") -> Calibration:
    """Calibrate an outcome's scores for its validation data, without the user's preferences."""
    bundle, heads = outcome.bundle, outcome.out_of_fold
    if bundle.task is MULTILABEL:
        return Calibration.from_thresholds(outcome.fit.thresholds, bundle.head.classes)
    assert heads is not None
    assert bundle.val is not None
    is_rare = bundle.splits.masks["few"]
    return Calibration.fit(heads, bundle.val, bundle.counts, is_rare, outcome.offsets)


def recall_by_class(evaluation: Evaluation) -> Tensor:
    """Return each class's recall in percent, which a single-label evaluation calls top-1."""
    by_class = evaluation.by_class
    return by_class["top1" if "top1" in by_class else "recall"]


def _assumed_calibration(outcome: "Outcome") -> Calibration:
    """Take scores, less the method's own class prior, for log-probabilities under equal priors."""
    logs = outcome.bundle.counts.clamp(min=1).float().log()
    own_prior = outcome.fit.chosen.get("prior", 0.0) * logs
    return Calibration(1.0, -own_prior, torch.full_like(logs, 1 / len(logs)))


def _shifted(fit: Fit, offsets: Tensor, bundle: Bundle) -> Fit:
    """Add offsets to the biases of a fit's heads, in the form that the user's layer holds."""

    def shift(head: Head) -> Head:
        return bundle.storage.store(head.with_bias(head.bias + offsets))

    return replace(fit, head=shift(fit.head), held_out=fit.held_out and fit.held_out.map(shift))


def _within_budgets(outcome: "Outcome", fit: Fit) -> Fit:
    """Shift the rare classes' biases together, by as little as keeps the budgets."""
    try:
        kept = within_budget(outcome.problem, fit, spend=False)
    except InputError as error:
        raise _conflict_with_budget(outcome.choices) from error
    if kept is not fit:
        total = fit.chosen.get("budget_shift", 0.0) + kept.chosen["budget_shift"]
        kept = replace(kept, chosen=kept.chosen | {"budget_shift": total})
    return _shifted(kept, torch.zeros(kept.head.classes), outcome.bundle)


def _with_recalls(
    outcome: "Outcome", fit: Fit, preferences: Preferences, scale: float
) -> tuple[Fit, Tensor]:
    """Meet the minimum recalls and the budgets in turn, until both hold. Also return the raises."""
    bundle, problem, targets = outcome.bundle, outcome.problem, preferences.min_recall
    val, total = bundle.val, torch.zeros(fit.head.classes)
    assert val is not None
    counts, before = val.class_counts(len(total)), outcome.evaluate(fit.held_out or fit.head, "val")
    for round_ in range(_MAX_ROUNDS):
        assert fit.held_out is not None
        slack = _FIRST_SLACK * 2**round_
        raises = raise_to_recalls(fit.held_out, val, targets, bundle.classes, scale, slack)
        fit, total = _shifted(fit, raises, bundle), total + raises
        after = outcome.evaluate(fit.held_out or fit.head, "val")
        n_right = (recall_by_class(after) * counts / 100).round()
        if problem.budgets and BudgetLimits.measure(problem).shortfall(after.predictions):
            fit = _within_budgets(outcome, fit)
        elif all(n_right[c] >= n_needed(recall, int(counts[c])) for c, recall in targets.items()):
            break
    else:
        raise _conflict_with_budget(outcome.choices)
    cost = before.objective_value(outcome.objective) - after.objective_value(outcome.objective)
    if cost >= 0.05:
        name = METRIC_NAMES[METRIC_OF[outcome.objective]]
        text = f"Meeting min_recall cost {cost:.1f} points of {name} on validation data."
        note = Note(text, "warning" if cost >= _NOTABLE_COST else "note")
        fit = replace(fit, notes=[*fit.notes, note])
    return fit, total


def _conflict_with_budget(choices: Choices) -> InputError:
    def stated(*keys: str) -> list[str]:
        return [key for key in keys if getattr(choices, key) is not None]

    wishes = " and ".join(stated("class_prior", "class_weight", "min_recall"))
    budgets = [f"{key}={getattr(choices, key):g}" for key in stated("budget", "base_budget")]
    if not budgets:
        return InputError(
            f"{wishes} cannot be met in the precision of the model's last layer. Ask for less."
        )
    return InputError(
        f"{wishes} would lose more validation accuracy than {' with '.join(budgets)} allows. "
        "Raise the budget or leave it out, or ask for less."
    )
