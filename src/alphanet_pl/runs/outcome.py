"""A method's fit, measured beside the baseline."""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

from alphanet_pl.data.bundle import Bundle
from alphanet_pl.evaluation.accuracy import near_chance
from alphanet_pl.evaluation.evaluate import Evaluation, accuracy_or_nulls, tradeoff
from alphanet_pl.methods.interface import Fit, Problem, Resources

MEASURED_PARTS = ("val", "test")
SIDES = ("baseline", "result")


def problem_of(bundle: Bundle, seed: int, resources: Resources) -> Problem:
    bundle.require_few_and_base()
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
        baselines = {part: sides["baseline"] for part, sides in found.items()}
        warnings = (
            near_chance(b.predictions, b.ranking.labels, self.bundle.head.classes, p)
            for p, b in baselines.items()
        )
        notes = [*self.fit.notes, *islice(filter(None, warnings), 1)]
        return {"chosen": self.fit.chosen, "notes": notes, **accuracies, "tradeoff": tradeoffs}
