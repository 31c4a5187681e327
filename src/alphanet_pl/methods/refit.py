"""Refit: a new head fitted by balanced softmax (Ren et al. 2020) on train and val samples."""

from dataclasses import replace
from typing import Any

from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.head import Head
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.evaluation.multilabel import AVERAGE_PRECISION
from alphanet_pl.methods.built_in import RefitSettings, StackSettings
from alphanet_pl.methods.interface import Budgets, Fit, Problem
from alphanet_pl.methods.linear.cross_fitting import CrossFitData, default_refit_cap, refit_head
from alphanet_pl.methods.linear.described_classes import fit_with_descriptions
from alphanet_pl.methods.linear.terms import suppress_classes
from alphanet_pl.methods.selection.grid_search import Choice, Grid, search_grid
from alphanet_pl.methods.selection.prior import search_prior, tune_prior_and_temperature
from alphanet_pl.methods.selection.tuning import absent_class_notes, default_note, why_not_tunable
from alphanet_pl.methods.stack.base_models import CONSTANT, LOG_ODDS, REFIT, BaseModels
from alphanet_pl.methods.stack.stacking import stack_terms
from alphanet_pl.system.errors import Option

# The weight of ‖W‖²/2, which is added to the summed loss. Features are scaled to unit length.
DEFAULT_PENALTY = 0.1
_PENALTIES = Grid(
    Option("method.penalty"),
    [DEFAULT_PENALTY],
    lower=(0.03, 0.01, 0.003, 0.001, 0.0003),
    upper=(0.3, 1.0, 3.0, 10.0, 30.0),
)
_MIN_CAP = 4


def fit_refit(problem: Problem, settings: RefitSettings) -> Fit:
    """Fit a new head, and tune its penalty and its prior, or its thresholds if multilabel."""
    untunable = why_not_tunable(problem)
    return fit_with_descriptions(
        problem, lambda data: _fit(data, settings, untunable), is_tunable=untunable is None
    )


def _fit(data: CrossFitData, settings: RefitSettings, untunable: str | None) -> Fit:
    cap, notes = settings.samples or max(_MIN_CAP, default_refit_cap(data)), []
    penalty = settings.penalty or DEFAULT_PENALTY
    first = refit_head(data, data.train_only, cap, penalty)
    if settings.penalty is None and untunable:
        notes.append(default_note(untunable, _PENALTIES.name, penalty))
    elif settings.penalty is None:
        first, choice = _tune_penalty(data, cap, first)
        penalty, notes = choice.value, choice.notes

    if data.problem.task is MULTILABEL:
        # Thresholds need calibrated probabilities, which stacking the refit on its own provides.
        models = BaseModels(data, (CONSTANT, LOG_ODDS, REFIT), cap, penalty, anchor_length=0.0)
        fit = stack_terms(models, StackSettings().penalty, untunable)
        return replace(fit, chosen={"penalty": penalty, **fit.chosen}, notes=[*notes, *fit.notes])
    heads = []
    for training in data.training_sets():
        is_first = training is data.train_only
        head = first if is_first else refit_head(data, training, cap, penalty, start=first)
        heads.append(suppress_classes(head, ~training.present))
    fit = tune_prior_and_temperature(data.problem, *data.unscale(heads), is_tuned=not untunable)
    notes = [*notes, *fit.notes, *absent_class_notes(training.present)]
    return replace(fit, chosen={"penalty": penalty, **fit.chosen}, notes=notes)


def _tune_penalty(data: CrossFitData, cap: int, first: Head) -> tuple[Head, Choice]:
    """Choose the penalty by fitting on training data and scoring on validation data.

    `first` is the fit with the default penalty. Each further fit starts from the best so far.
    Multilabel fits have no thresholds yet, and are scored by mean average precision.
    """
    problem, val = replace(data.problem, budgets=Budgets()), data.problem.val
    assert val is not None
    heads, scores = {DEFAULT_PENALTY: first}, dict[float, Any]()

    def score(penalties: list[float]) -> list[Any]:
        newest = penalties[-1]
        if scores:
            start = heads[max(scores, key=scores.__getitem__)]
            heads[newest] = refit_head(data, data.train_only, cap, newest, start=start)
        head = suppress_classes(heads[newest], ~data.train_only.present, problem.task)
        head = data.scaler.inverse_transform_head(head)
        if problem.task is MULTILABEL:
            scores[newest] = problem.evaluate(head, val).accuracy[AVERAGE_PRECISION]["overall"] or 0
        else:
            scores[newest] = search_prior(problem, val, CrossFit.single(head, len(val))).score
        return list(scores.values())

    choice = search_grid(_PENALTIES, score)
    return heads[choice.value], choice
