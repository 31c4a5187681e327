"""The metrics of one head on one split, when each sample has one label."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.class_groups import REPORTED_GROUPS, ClassGroups
from alphanet_pl.core.task import MULTILABEL, Task
from alphanet_pl.evaluation.accuracy import METRIC_KEYS, ByGroup, ClassCounts
from alphanet_pl.evaluation.calibration import measure_calibration
from alphanet_pl.evaluation.class_mixes import MIXES, accuracy_by_mix
from alphanet_pl.evaluation.curve import Curve, Margins
from alphanet_pl.evaluation.multilabel import MULTILABEL_METRICS
from alphanet_pl.evaluation.objectives import METRIC_OF
from alphanet_pl.evaluation.ranking import Ranking


@dataclass(frozen=True)
class Evaluation:
    """One head's metrics on one split, each computed when it is first needed.

    Attributes:
        unknown: the ranking of further samples, whose classes the head lacks. They count as errors
            in the overall metrics, and belong to no class group.
    """

    ranking: Ranking
    splits: ClassGroups
    unknown: Ranking | None = None

    @cached_property
    def predictions(self) -> Int[Tensor, " samples"]:
        """Each sample's best class."""
        return self.ranking.predictions

    @property
    def _rankings(self) -> list[Ranking]:
        return [self.ranking] if self.unknown is None else [self.ranking, self.unknown]

    @cached_property
    def _counts(self) -> tuple[ClassCounts, ClassCounts]:
        """The counts for top-1 and for top-5 predictions, with any unknown classes at the end."""
        labels, best, in_top5 = (
            torch.cat([getattr(ranking, name) for ranking in self._rankings])
            for name in ("labels", "predictions", "in_top5")
        )
        n_classes = max(len(self.splits.groups), int(labels.max()) + 1)
        top1, top5 = (
            ClassCounts.from_predictions(predictions, labels, n_classes)
            for predictions in (best, labels.where(in_top5, best))
        )
        return top1, top5

    @cached_property
    def by_class(self) -> dict[str, Float[Tensor, " classes"]]:
        """Each class's top-1 and top-5 accuracy, F1 and precision, in percent."""
        top1, top5 = (counts.by_class() for counts in self._counts)
        found = {"top1": top1.pop("recall"), "top5": top5["recall"], **top1}
        return {name: values[: len(self.splits.groups)] for name, values in found.items()}

    @cached_property
    def accuracy(self) -> dict[str, ByGroup]:
        """Every metric by class group, in percent."""
        groups = self.splits
        if n_unknown := len(self._counts[0].seen) - len(groups.groups):
            groups = ClassGroups([*groups.groups, *["unknown"] * n_unknown])
        top1, top5 = (counts.measures(groups) for counts in self._counts)
        return {"top1": top1.pop("top1"), "top5": top5["top1"], **top1}

    def objective_value(self, objective: str) -> float:
        """Return an objective in percent."""
        return self.accuracy[METRIC_OF[objective]]["overall"] or 0.0

    @property
    def has_both_sides(self) -> bool:
        """Whether there are samples of rare and of base classes, and the head scores both kinds."""
        ranking = self.ranking
        is_scored = (ranking.base.scores[0, 0] + ranking.few.scores[0, 0]).isfinite()
        return self.splits.has_both_sides(ranking.labels) and bool(is_scored)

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
        recall = self._counts[0].by_class()["recall"]
        counts = functional.pad(train_counts, (0, len(recall) - len(train_counts)))
        confidence = torch.cat([each.confidence for each in self._rankings])
        is_right = torch.cat([each.predictions == each.labels for each in self._rankings])
        nll = float(self.ranking.log_losses.mean())
        return {
            **self.accuracy,
            "mixes": accuracy_by_mix(recall, counts),
            "nll": nll if math.isfinite(nll) else None,
            **measure_calibration(confidence, is_right),
        }


def empty_report(task: Task) -> dict[str, Any]:
    """Return the layout of an evaluation's `report` filled with None, for an absent split."""
    if task is MULTILABEL:
        return {name: dict.fromkeys(REPORTED_GROUPS) for name in MULTILABEL_METRICS}
    by_group = {name: dict.fromkeys(REPORTED_GROUPS) for name in METRIC_KEYS}
    return by_group | {"mixes": dict.fromkeys(MIXES)} | dict.fromkeys(("nll", "ece", "reliability"))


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
