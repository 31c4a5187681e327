"""What every method is given, and what it returns."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.geometry import class_means
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.evaluation.evaluate import Evaluation
from alphanet_pl.evaluation.objectives import DEFAULT_OBJECTIVE, Objective
from alphanet_pl.evaluation.ranking import Ranker
from alphanet_pl.methods.resources import Resources
from alphanet_pl.system.devices import threads_for


@dataclass(frozen=True)
class Problem:
    """A bundle without its test data, which no method can therefore see."""

    train: Samples
    val: Samples | None
    head: Head
    splits: Splits
    seed: int
    resources: Resources
    objective: Objective | None = None

    @property
    def aim(self) -> Objective:
        """The objective, or the usual one where the user gave none."""
        return self.objective or DEFAULT_OBJECTIVE

    @property
    def counts(self) -> Int[Tensor, " classes"]:
        return self.train.labels.bincount(minlength=self.head.classes)

    @property
    def rarity(self) -> Float[Tensor, " classes"]:
        """How far each class's log count lies under the base classes' mean log count."""
        log_counts = self.counts.clamp(min=1).float().log()
        return log_counts[self.splits.base].mean() - log_counts

    @property
    def means(self) -> Float[Tensor, "classes width"]:
        return class_means(self.train, self.head.classes, self.resources.cache)

    def evaluate(self, head: Head, samples: Samples) -> Evaluation:
        ranker = Ranker(self.head, self.splits, self.resources.cache, self.resources.device)
        with self.threads():
            return Evaluation(ranker(head, samples), self.splits)

    def threads(self) -> AbstractContextManager[None]:
        return threads_for(len(self.train), self.head.width, self.head.classes)


@dataclass(frozen=True)
class Fit:
    """A new head, and what there is to tell about it.

    `coefficients` has a row for each rare class. Its columns belong to that class's `neighbours`,
    or else to `terms`, which are the same for all classes.
    """

    head: Head
    chosen: dict[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()
    coefficients: Float[Tensor, "few terms"] | None = None
    neighbours: Int[Tensor, "few terms"] | None = None
    terms: Sequence[str] = ()
    history: Sequence[dict[str, Any]] = ()
    network: dict[str, Tensor] | None = None
