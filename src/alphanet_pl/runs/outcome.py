"""A method's fit, measured beside the baseline."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from alphanet_pl.bundle.bundle import Bundle
from alphanet_pl.evaluation.accuracy import near_chance
from alphanet_pl.evaluation.evaluate import Evaluation, accuracy_or_nulls, tradeoff
from alphanet_pl.methods.budget import within_budget
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.resources import Resources
from alphanet_pl.runs.choices import Choices

MEASURED_PARTS = ("val", "test")
SIDES = ("baseline", "result")


def problem_of(bundle: Bundle, seed: int, resources: Resources) -> Problem:
    return Problem(bundle.train, bundle.val, bundle.head, bundle.splits, seed, resources)


@dataclass(frozen=True)
class Outcome:
    bundle: Bundle
    problem: Problem
    fit: Fit

    @cached_property
    def evaluations(self) -> dict[str, dict[str, Evaluation]]:
        """By part, then by side."""
        heads = dict(zip(SIDES, (self.bundle.head, self.fit.head), strict=True))
        return {
            part: {side: self.problem.evaluate(head, samples) for side, head in heads.items()}
            for part, samples in self.bundle.parts.items()
            if part in MEASURED_PARTS
        }

    def metrics(self) -> dict[str, Any]:
        found = self.evaluations
        accuracies = {
            side: {
                part: accuracy_or_nulls(found.get(part, {}).get(side)) for part in MEASURED_PARTS
            }
            for side in SIDES
        }
        tradeoffs = {
            part: tradeoff(**found[part]) if part in found else None for part in MEASURED_PARTS
        }
        notes = [*self.bundle.notes, *self.fit.notes, *self._cautions()]
        return {"chosen": self.fit.chosen, "notes": notes, **accuracies, "tradeoff": tradeoffs}

    def _cautions(self) -> Iterator[str]:
        val, test = self.bundle.val, self.bundle.test
        if val is not None and test is not None and val.digest == test.digest:
            yield "The test data is the validation data, so the test figures are optimistic."
        for part, sides in self.evaluations.items():
            predictions, labels = sides["baseline"].predictions, self.bundle.parts[part].labels
            if warning := near_chance(predictions, labels, self.bundle.head.classes, part):
                yield warning
                break


def outcome_of(
    bundle: Bundle, method: MethodSettings, choices: Choices, resources: Resources
) -> Outcome:
    problem = replace(problem_of(bundle, choices.seed, resources), objective=choices.objective)
    return Outcome(bundle, problem, fit_method(problem, method, choices.budget))


def outcome_by(
    bundle: Bundle, apply: Callable[[Problem], Fit], choices: Choices, resources: Resources
) -> Outcome:
    """The same for a correction that is already trained."""
    problem = replace(problem_of(bundle, choices.seed, resources), objective=choices.objective)
    fit = apply(problem)
    if choices.budget is not None:
        fit = within_budget(problem, fit, choices.budget)
    return Outcome(bundle, problem, fit)
