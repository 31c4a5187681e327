"""Everything that is reported about one head on one set of samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.splits import SPLITS, Splits
from alphanet_pl.evaluation.accuracy import MEASURES, BySplit, ClassCounts
from alphanet_pl.evaluation.curve import Curve, Margins
from alphanet_pl.evaluation.ranking import Ranking


@dataclass(frozen=True)
class Evaluation:
    ranking: Ranking
    splits: Splits

    @cached_property
    def predictions(self) -> Int[Tensor, " samples"]:
        return self.ranking.predictions

    @cached_property
    def _counts(self) -> tuple[ClassCounts, ClassCounts]:
        """Of the best class, and of the five best."""
        labels, classes = self.ranking.labels, len(self.splits.groups)
        lenient = labels.where(self.ranking.in_top5, self.predictions)
        first, five = (ClassCounts.of(p, labels, classes) for p in (self.predictions, lenient))
        return first, five

    @cached_property
    def by_class(self) -> dict[str, Float[Tensor, " classes"]]:
        first, five = (counts.by_class() for counts in self._counts)
        return {"top1": first.pop("recall"), "top5": five["recall"], **first}

    @cached_property
    def accuracy(self) -> dict[str, BySplit]:
        first, five = (counts.measures(self.splits) for counts in self._counts)
        return {"top1": first.pop("top1"), "top5": five["top1"], **first}

    @property
    def has_both_sides(self) -> bool:
        return self.splits.has_both_sides(self.ranking.labels)

    @cached_property
    def margins(self) -> Margins:
        return Margins.of(self.ranking, self.splits)

    @cached_property
    def curve(self) -> Curve:
        return self.margins.curve()


def accuracy_or_nulls(evaluation: Evaluation | None) -> dict[str, BySplit]:
    if evaluation is None:
        return {name: dict.fromkeys(SPLITS) for name in MEASURES}
    return evaluation.accuracy


def tradeoff(baseline: Evaluation, result: Evaluation) -> dict[str, Any] | None:
    """Both heads at equal cost, or None unless the samples include rare and base classes."""
    before, after = (evaluation.accuracy["top1"]["base"] for evaluation in (baseline, result))
    if not baseline.has_both_sides or before is None or after is None:
        return None
    return {
        "rare_score": {
            "baseline": baseline.curve.rare_score(before),
            "result": result.curve.rare_score(before),
        },
        "few_by_plain_shift": baseline.curve.few_at(after),
    }
