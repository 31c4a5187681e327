"""A method's fit, measured beside the baseline."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from alphanet_pl.core.bundle import Bundle
from alphanet_pl.evaluation.accuracy import count_support, warn_if_near_chance
from alphanet_pl.evaluation.evaluate import Evaluation, empty_report, measure_tradeoff
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF, Objective
from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.fitting import budgeted, fit_method
from alphanet_pl.methods.interface import Budgets, Fit, Problem, Resources
from alphanet_pl.methods.method import MethodSettings, Traits
from alphanet_pl.methods.selection.cross_validation import held_out_choice_predictions
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.folder import SPLIT_NAMES, get_change, reported_split
from alphanet_pl.system.errors import Note, Option, of_kind

# A smaller loss would be printed as 0.0.
_VISIBLE = 0.05
_COST_OF_FOLDING = 1.0
# A loss of this many points in a measure other than the objective is worth a warning.
_SIDE_EFFECT = 2.0
_TRY_COMPARE = "See what `compare` recommends."
EVALUATED_SPLITS = ("val", "test")
SIDES = ("baseline", "result")


def problem_of(bundle: Bundle, seed: int, resources: Resources) -> Problem:
    """The bundle without its test data, with no objective and no budget."""
    problem = Problem(bundle.train, bundle.val, bundle.head, bundle.splits, seed, resources)
    return replace(
        problem,
        descriptions=bundle.descriptions,
        true_counts=bundle.true_counts,
        counts_are_estimated=bundle.counts_are_estimated,
        changes=bundle.changes,
    )


def build_problem(bundle: Bundle, choices: Choices, resources: Resources) -> Problem:
    """Build what a method is given: the bundle without its test data, and the user's choices."""
    problem = problem_of(bundle, choices.seed, resources)
    budgets = Budgets(choices.budget, choices.base_budget)
    # Balanced accuracy would not mind rare tags on the many tokens or pixels that have none.
    objective = choices.objective or ("f1_macro" if bundle.is_per_position else None)
    return replace(problem, objective=objective, budgets=budgets)


@dataclass(frozen=True)
class Outcome:
    """A method's fit with the bundle that it is measured on."""

    bundle: Bundle
    problem: Problem
    fit: Fit
    traits: Traits

    @cached_property
    def evaluations(self) -> dict[str, dict[str, Evaluation]]:
        """The evaluations by part, then of the "baseline" and the "result"."""
        heads = dict(zip(SIDES, (self.bundle.head, self.fit.head), strict=True))
        return {
            part: {side: self.problem.evaluate(head, samples) for side, head in heads.items()}
            for part, samples in self.bundle.parts.items()
            if part in EVALUATED_SPLITS
        }

    @cached_property
    def held_out(self) -> Evaluation | None:
        """The validation data scored by fits that left each sample out, if the method made any."""
        val, heads = self.bundle.val, self.fit.held_out
        return None if val is None or heads is None else self.problem.evaluate(heads, val)

    @cached_property
    def held_out_predictions(self) -> Tensor | None:
        """Held-out validation predictions, where they can be had without fitting again."""
        if self.held_out is not None:
            return self.held_out.predictions
        if self.val_use == "none" and self.bundle.val is not None:
            return self.evaluations["val"]["result"].predictions
        return held_out_choice_predictions(self.problem, self.fit, self.objective)

    @property
    def shown(self) -> dict[str, dict[str, Evaluation]]:
        """The evaluations, with the held-out one for validation data where there is one."""
        if self.held_out is None:
            return self.evaluations
        return self.evaluations | {"val": self.evaluations["val"] | {"result": self.held_out}}

    @property
    def objective(self) -> Objective:
        """The user's objective, or else the method's own."""
        return self.problem.objective or self.traits.default_objective

    @property
    def val_use(self) -> str:
        """What was done with validation data. A budget is always tuned on it."""
        if self.bundle.val is None:
            return "none"
        use = self.traits.validation_use
        return "tuned" if use == "none" and self.problem.budgets else use

    def metrics(self) -> dict[str, Any]:
        """Compute the figures, notes and warnings of metrics.json."""
        found, shown, parts = self.evaluations, self.shown, self.bundle.parts
        counts = self.bundle.counts
        notes = [*self.bundle.notes, *self.fit.notes, *self._cautions()]
        metrics: dict[str, Any] = {
            "objective": self.objective,
            "chosen": dict(self.fit.chosen),
            "notes": [str(note) for note in of_kind(notes, "note", "guess")],
            "warnings": [str(note) for note in of_kind(notes, "warning")],
            "val_use": self.val_use,
            **{
                side: {
                    p: found[p][side].report(counts) if p in found else empty_report()
                    for p in EVALUATED_SPLITS
                }
                for side in SIDES
            },
            "held_out": self.held_out and self.held_out.report(counts),
            "support": {
                part: count_support(parts[part].labels, self.bundle.splits)
                if part in parts
                else None
                for part in EVALUATED_SPLITS
            },
            "tradeoff": {
                p: measure_tradeoff(**shown[p]) if p in shown else None for p in EVALUATED_SPLITS
            },
        }
        metrics["warnings"] += _describe_harm(metrics, self.problem.budgets)
        return metrics

    def _cautions(self) -> Iterator[str]:
        val, test = self.bundle.val, self.bundle.test
        if val is not None and test is not None and val.digest == test.digest:
            text = "The test data is the validation data, so the test figures are optimistic."
            yield Note(text, "warning")
        for part, sides in self.evaluations.items():
            predictions, samples = sides["baseline"].predictions, self.bundle.parts[part]
            if warning := warn_if_near_chance(self.bundle.head, samples, predictions, part):
                yield warning
                break


def run_method(
    bundle: Bundle, method: MethodSettings, choices: Choices, resources: Resources
) -> Outcome:
    """Fit a method on a bundle."""
    problem = build_problem(bundle, choices, resources)
    fit = _as_stored(fit_method(problem, method), bundle, problem)
    return Outcome(bundle, problem, fit, method.traits)


def apply_trained(
    bundle: Bundle, apply: Callable[[Problem], Fit], choices: Choices, resources: Resources
) -> Outcome:
    """Apply an AlphaNet that is already trained to a bundle, within any budget."""
    problem = build_problem(bundle, choices, resources)
    fit = _as_stored(budgeted(problem, apply(problem)), bundle, problem)
    return Outcome(bundle, problem, fit, AlphaNetSettings.traits)


def _as_stored(fit: Fit, bundle: Bundle, problem: Problem) -> Fit:
    """What is measured and saved is the head that the user's layer will hold."""
    storage = bundle.storage
    stored = replace(
        fit,
        head=storage.store(fit.head),
        held_out=fit.held_out and fit.held_out.map(storage.store),
        notes=[*fit.notes, *storage.describe(fit.head)],
    )
    if storage.constant is None or problem.val is None:
        return stored
    measure = METRIC_OF[problem.tuning_objective]
    with_bias, without = (
        problem.evaluate(each.held_out or each.head, problem.val).accuracy[measure]["overall"] or 0
        for each in (fit, stored)
    )
    if with_bias - without < _COST_OF_FOLDING:
        return stored
    note = (
        f"With a bias of its own, the head's {METRIC_NAMES[measure]} on validation data would be "
        f"{with_bias - without:.1f} points higher. To get that, give your model's last layer a "
        "bias of zeros, in its definition too, and correct it again."
    )
    return replace(stored, notes=[*stored.notes, note])


def _describe_harm(metrics: dict[str, Any], budgets: Budgets) -> Iterator[str]:
    """Warn of a result under the baseline, of a large side effect, and of a misleading budget."""
    part = reported_split(metrics)
    if part is None:
        return

    def loss(measure: str, split: str = "overall") -> float:
        return -(get_change(metrics, part, measure, split) or 0.0)

    where, objective_measure = f"on {SPLIT_NAMES[part]} data", METRIC_OF[metrics["objective"]]
    if loss(objective_measure) >= _VISIBLE:
        mend = "A smaller budget, or none, may avoid that." if budgets else _TRY_COMPARE
        yield (
            f"This is worse than the baseline: {METRIC_NAMES[objective_measure]}, the objective, "
            f"fell by {loss(objective_measure):.1f} points {where}. {mend}"
        )
    else:
        for objective, measure in METRIC_OF.items():
            if loss(measure) >= _SIDE_EFFECT:
                yield (
                    f"The {METRIC_NAMES[measure]} fell by {loss(measure):.1f} points {where}. "
                    f"If that matters most, use {Option('objective', objective)}."
                )
    key = "budget" if budgets.base is None else "base_budget"
    allowed = budgets.overall if budgets.base is None else budgets.base
    if allowed is not None and loss("top1", "base") > max(2 * allowed, allowed + _SIDE_EFFECT):
        why = (
            "That budget limits the loss in overall accuracy, which rare classes' gains offset. "
            "To limit this loss, use base_budget."
            if key == "budget"
            else "The budget was met on validation data, which may have too few of their samples."
        )
        yield (
            f"Accuracy on the classes that are not rare fell by {loss('top1', 'base'):.1f} points "
            f"{where}, far more than {key}={allowed:g} suggests. {why}"
        )
