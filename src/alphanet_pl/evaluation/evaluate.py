"""The metrics of one head on one split, when each sample has one label."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.class_groups import REPORTED_GROUPS, ClassGroups
from alphanet_pl.evaluation.accuracy import METRIC_KEYS, ByGroup, ClassCounts
from alphanet_pl.evaluation.calibration import measure_calibration
from alphanet_pl.evaluation.class_mixes import MIXES, accuracy_by_mix
from alphanet_pl.evaluation.curve import Curve, Margins
from alphanet_pl.evaluation.ranking import Ranking


@dataclass(frozen=True)
class Evaluation:
    """One head's metrics on one split, each computed when it is first needed."""

    ranking: Ranking
    splits: ClassGroups

    @cached_property
    def predictions(self) -> Int[Tensor, " samples"]:
        """Each sample's best class."""
        return self.ranking.predictions

    @cached_property
    def _counts(self) -> tuple[ClassCounts, ClassCounts]:
        """The counts for top-1 and for top-5 predictions."""
        labels, classes = self.ranking.labels, len(self.splits.groups)
        lenient = labels.where(self.ranking.in_top5, self.predictions)
        first, five = (
            ClassCounts.from_predictions(p, labels, classes) for p in (self.predictions, lenient)
        )
        return first, five

    @cached_property
    def by_class(self) -> dict[str, Float[Tensor, " classes"]]:
        """Each class's top-1 and top-5 accuracy, F1 and precision, in percent."""
        first, five = (counts.by_class() for counts in self._counts)
        return {"top1": first.pop("recall"), "top5": five["recall"], **first}

    @cached_property
    def accuracy(self) -> dict[str, ByGroup]:
        """Every metric by class group, in percent."""
        first, five = (counts.measures(self.splits) for counts in self._counts)
        return {"top1": first.pop("top1"), "top5": five["top1"], **first}

    @property
    def has_both_sides(self) -> bool:
        """Whether there are samples of rare classes and of base classes."""
        return self.splits.has_both_sides(self.ranking.labels)

    @cached_property
    def margins(self) -> Margins:
        """How far each sample is from being predicted as a rare class."""
        return Margins.from_ranking(self.ranking, self.splits)

    @cached_property
    def curve(self) -> Curve:
        """The rare/base curve."""
        return self.margins.curve()

    def report(self, train_counts: Int[Tensor, " classes"]) -> dict[str, Any]:
        """Compute all that metrics.json holds for one head on one split."""
        is_right = self.predictions == self.ranking.labels
        nll = float(self.ranking.log_losses.mean())
        return {
            **self.accuracy,
            "mixes": accuracy_by_mix(self.by_class["top1"], train_counts),
            "nll": nll if math.isfinite(nll) else None,
            **measure_calibration(self.ranking.confidence, is_right),
        }


def empty_report() -> dict[str, Any]:
    """Return the layout of `Evaluation.report` filled with None, for a split that is absent."""
    by_group = {name: dict.fromkeys(REPORTED_GROUPS) for name in METRIC_KEYS}
    return {
        **by_group,
        "mixes": dict.fromkeys(MIXES),
        **dict.fromkeys(("nll", "ece", "reliability")),
    }


def measure_tradeoff(baseline: Evaluation, result: Evaluation) -> dict[str, Any] | None:
    """Compare two heads' rare accuracy at equal cost, if there are rare and base samples."""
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
