"""Fitting a method on a bundle, and evaluating its head beside the baseline."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.head import Scorer
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.evaluation.accuracy import count_support
from alphanet_pl.evaluation.evaluate import Evaluation, empty_report, measure_tradeoff
from alphanet_pl.evaluation.multilabel import paired_intervals
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF, Objective
from alphanet_pl.methods.fitting import budgeted, fit_method
from alphanet_pl.methods.interface import Budgets, Fit, Problem, Resources
from alphanet_pl.methods.method import MethodSettings, Traits
from alphanet_pl.methods.selection.out_of_fold import (
    choose_without_each_fold,
    refit_without_each_fold,
)
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.harm import warn_of_losses, warn_of_misleading_budget
from alphanet_pl.runs.preferences import apply_preferences, read_preferences
from alphanet_pl.system.errors import InputError, Note, Option, listed, of_kind

EVALUATED_SPLITS = ("val", "test")
SIDES = ("baseline", "result")
# The points that a layer without a bias must lose before a note suggests giving it one.
_COST_OF_FOLDING = 1.0


def problem_of(bundle: Bundle, seed: int, resources: Resources) -> Problem:
    """Return the bundle without its test data, as a problem with no objective and no budget."""
    return Problem(
        bundle.train,
        bundle.val,
        bundle.head,
        bundle.splits,
        seed,
        resources,
        descriptions=bundle.descriptions,
        true_counts=bundle.true_counts,
        counts_are_estimated=bundle.counts_are_estimated,
        changes=bundle.changes,
    )


def build_problem(bundle: Bundle, choices: Choices, resources: Resources) -> Problem:
    """Build a method's input: the bundle without its test data, and the user's choices."""
    task, budgets = bundle.task, Budgets(choices.budget, choices.base_budget)
    if choices.objective not in (None, *task.objectives):
        raise InputError(
            f"{Option('objective', choices.objective)} does not apply to a {task.name} problem. "
            f"Choose from: {listed(task.objectives)}."
        )
    if budgets and task is MULTILABEL:
        raise InputError(
            "A budget limits the loss of top-1 accuracy, which a multilabel problem does not have. "
            f"Leave it out. To favour the frequent labels, use {Option('objective', 'f1_micro')}."
        )
    # A mistake in these should be reported before the method runs, and not after.
    read_preferences(bundle, choices)
    # Balanced accuracy would hardly penalise rare tags on the many tokens or pixels without one.
    objective = choices.objective or ("f1_macro" if bundle.is_per_position else None)
    problem = problem_of(bundle, choices.seed, resources)
    return replace(problem, objective=objective, budgets=budgets)


@dataclass(frozen=True)
class Outcome:
    """A method's fit, with the bundle that it is evaluated on.

    Attributes:
        method: the method's settings, or None if the fit cannot be repeated on other samples.
        offsets: what the user's class prior, class weights or least recalls added to the biases.
    """

    bundle: Bundle
    problem: Problem
    fit: Fit
    choices: Choices
    method: MethodSettings | None = None
    offsets: Tensor | None = None

    @property
    def traits(self) -> Traits:
        """The method's traits. A fit that came from elsewhere has not used the validation data."""
        return Traits(validation_use="none") if self.method is None else self.method.traits

    @property
    def objective(self) -> Objective:
        """The user's objective, or else the method's own."""
        own = self.traits.default_objective
        is_own = self.problem.objective is None and own in self.bundle.task.objectives
        return own if is_own else self.problem.tuning_objective

    @property
    def val_use(self) -> str:
        """How the validation data was used: "none", "tuned" or "fitted"."""
        if self.bundle.val is None:
            return "none"
        use = self.traits.validation_use
        is_adjusted = self.problem.budgets or self.offsets is not None
        return "tuned" if use == "none" and is_adjusted else use

    def evaluate(self, head: Scorer, split: str) -> Evaluation:
        """Evaluate a head on a split. Test samples of classes that it lacks count as errors."""
        evaluation: Any = self.problem.evaluate(head, self.bundle.parts[split])
        if split == "test" and self.bundle.unknown_labels is not None:
            return replace(evaluation, unknown=self.bundle.unknown_labels)
        if split == "test" and (unknown := self.bundle.unknown_test):
            return replace(evaluation, unknown=self.problem.evaluate(head, unknown).ranking)
        return evaluation

    @cached_property
    def evaluations(self) -> dict[str, dict[str, Evaluation]]:
        """The evaluations by split, and then of the "baseline" and the "result"."""
        heads: dict[str, Scorer] = {"baseline": self.problem.baseline, "result": self.fit.head}
        return {
            split: {side: self.evaluate(head, split) for side, head in heads.items()}
            for split in EVALUATED_SPLITS
            if split in self.bundle.parts
        }

    @cached_property
    def held_out(self) -> Evaluation | None:
        """The out-of-fold evaluation on validation data, if the method cross-fitted its head."""
        if self.bundle.val is None or self.fit.held_out is None:
            return None
        return self.evaluate(self.fit.held_out, "val")

    @property
    def shown(self) -> dict[str, dict[str, Evaluation]]:
        """The evaluations, with the out-of-fold one for validation data where there is one."""
        if self.held_out is None:
            return self.evaluations
        return self.evaluations | {"val": self.evaluations["val"] | {"result": self.held_out}}

    @cached_property
    def _chosen_by_fold(self) -> tuple[list[int], Tensor] | None:
        return choose_without_each_fold(self.problem, self.fit, self.objective)

    @cached_property
    def held_out_predictions(self) -> Any:
        """The out-of-fold validation predictions, or None if they would need more fits."""
        if self.held_out is not None:
            return self.held_out.predictions
        if self.val_use == "none" and self.bundle.val is not None:
            return self.evaluations["val"]["result"].predictions
        if self.fit.trials is None or self._chosen_by_fold is None:
            return None
        chosen, fold = self._chosen_by_fold
        return self.fit.trials[torch.tensor(chosen)[fold], torch.arange(len(fold))]

    @cached_property
    def _out_of_fold_without_refits(self) -> CrossFit | None:
        fit, val = self.fit, self.bundle.val
        if val is None or fit.held_out is not None:
            return fit.held_out
        if self.method is None or self.val_use == "none":
            return CrossFit.single(fit.head, len(val))
        if fit.trial_head is None or self._chosen_by_fold is None:
            return None
        chosen, fold = self._chosen_by_fold
        heads = {index: self.bundle.storage.store(fit.trial_head(index)) for index in set(chosen)}
        return CrossFit([heads[index] for index in chosen], fold)

    @property
    def needs_refits(self) -> bool:
        """Whether `out_of_fold` must fit a method again that may be slow."""
        is_quick = self.bundle.val is None or self.traits.works_from_scores
        return not is_quick and self._out_of_fold_without_refits is None

    @cached_property
    def out_of_fold(self) -> CrossFit | None:
        """A head for each validation fold that was fitted and tuned without it, for any method."""
        heads = self._out_of_fold_without_refits
        if heads is not None or self.bundle.val is None or self.method is None:
            return heads
        return refit_without_each_fold(self.problem, self.method).map(self.bundle.storage.store)

    def metrics(self) -> dict[str, Any]:
        """Compute the metrics, notes and warnings of metrics.json."""
        bundle, shown = self.bundle, self.shown
        notes = [*bundle.notes, *self.fit.notes, *self._cautions()]
        metrics: dict[str, Any] = {
            "objective": self.objective,
            "chosen": dict(self.fit.chosen),
            "notes": [str(note) for note in of_kind(notes, "note", "guess")],
            "warnings": [str(note) for note in of_kind(notes, "warning")],
            "val_use": self.val_use,
            **{side: {s: self._report(side, s) for s in EVALUATED_SPLITS} for side in SIDES},
            "held_out": self.held_out and self.held_out.report(bundle.counts),
            "support": {split: self._support(split) for split in EVALUATED_SPLITS},
            "tradeoff": dict.fromkeys(EVALUATED_SPLITS),
        }
        if bundle.task is MULTILABEL:
            intervals = {split: paired_intervals(**sides) for split, sides in shown.items()}
            metrics |= {"task": MULTILABEL.name, "intervals": intervals}
        else:
            metrics["tradeoff"] |= {split: measure_tradeoff(**s) for split, s in shown.items()}
        if bundle.head_saw_val:
            metrics |= {"val_seen": True, "held_out": None}
        if bundle.changes is not None:
            metrics["class_changes"] = bundle.changes.describe()
        if not len(bundle.train):
            metrics["counts"] = "estimated" if bundle.counts_are_estimated else "given"
        if self.choices.class_prior is None and self.choices.class_weight is None:
            metrics["warnings"] += warn_of_losses(metrics, self.problem.budgets)
        metrics["warnings"] += warn_of_misleading_budget(metrics, self.problem.budgets)
        return metrics

    def _report(self, side: str, split: str) -> dict[str, Any]:
        if split not in self.evaluations:
            return empty_report(self.bundle.task)
        return self.evaluations[split][side].report(self.bundle.counts)

    def _support(self, split: str) -> dict[str, Any] | None:
        if split not in self.bundle.parts:
            return None
        unknown = self.bundle.unknown_test if split == "test" else None
        support = count_support(self.bundle.parts[split], self.bundle.splits, unknown)
        if split == "test" and self.bundle.unknown_labels is not None:
            support["classes"]["overall"] += int(self.bundle.unknown_labels.counts.count_nonzero())
        return support

    def _cautions(self) -> Iterator[str]:
        val, test = self.bundle.val, self.bundle.test
        if val is not None and test is not None and val.digest == test.digest:
            text = "The test data is the validation data, so the test metrics are optimistic."
            yield Note(text, "warning")


def run_method(
    bundle: Bundle, method: MethodSettings, choices: Choices, resources: Resources
) -> Outcome:
    """Fit a method on a bundle."""
    problem = build_problem(bundle, choices, resources)
    return finish(bundle, problem, fit_method(problem, method), choices, method)


def apply_trained(
    bundle: Bundle, apply: Callable[[Problem], Fit], choices: Choices, resources: Resources
) -> Outcome:
    """Apply an AlphaNet that is already trained to a bundle, within any budget."""
    problem = build_problem(bundle, choices, resources)
    return finish(bundle, problem, budgeted(problem, apply(problem)), choices)


def finish(
    bundle: Bundle,
    problem: Problem,
    fit: Fit,
    choices: Choices,
    method: MethodSettings | None = None,
) -> Outcome:
    """Turn a method's fit into the outcome that is evaluated and saved."""
    outcome = Outcome(bundle, problem, _as_stored(fit, bundle, problem), choices, method)
    return apply_preferences(outcome)


def _as_stored(fit: Fit, bundle: Bundle, problem: Problem) -> Fit:
    """Round a fit's heads to what the user's layer can hold, so that the metrics are its own."""
    storage = bundle.storage
    stored = replace(
        fit,
        head=storage.store(fit.head),
        held_out=fit.held_out and fit.held_out.map(storage.store),
        notes=[*fit.notes, *storage.describe(fit.head)],
    )
    if storage.constant is None or problem.val is None:
        return stored
    objective = problem.tuning_objective
    with_bias, without = (
        problem.evaluate(each.held_out or each.head, problem.val).objective_value(objective)
        for each in (fit, stored)
    )
    if with_bias - without < _COST_OF_FOLDING:
        return stored
    note = (
        f"With a bias of its own, the head's {METRIC_NAMES[METRIC_OF[objective]]} on validation "
        f"data would be {with_bias - without:.1f} points higher. To get that, give your model's "
        "last layer a bias of zeros, in its definition too, and correct it again."
    )
    return replace(stored, notes=[*stored.notes, note])
