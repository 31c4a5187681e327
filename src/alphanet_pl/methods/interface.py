"""What every method is given, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples, class_means
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.evaluation.evaluate import Evaluation
from alphanet_pl.evaluation.objectives import DEFAULT_OBJECTIVE, Objective
from alphanet_pl.evaluation.ranking import Ranker, Ranking
from alphanet_pl.methods.selection.folds import CrossFit
from alphanet_pl.system.cache import Cache
from alphanet_pl.system.devices import threads_for
from alphanet_pl.system.errors import InputError


@dataclass(frozen=True)
class Resources:
    """How a method runs. Nothing here changes its result.

    `watching` gives the arguments of Lightning's Trainer that only watch, such as loggers.
    `on_history` is told of all epochs so far, whenever one ends.
    """

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    cache: Cache = field(default_factory=Cache)
    score_bytes: int = 2 * 2**30
    checkpoint: Path | None = None
    checkpoint_seconds: float = 0.0
    on_progress: Callable[[int, int], None] = lambda done, total: None
    watching: Callable[[], dict[str, Any]] = dict
    on_history: Callable[[Sequence[Mapping[str, Any]]], None] = lambda history: None


@dataclass(frozen=True)
class Budgets:
    """The points of overall and of base validation accuracy that may be lost."""

    overall: float | None = None
    base: float | None = None

    def __bool__(self) -> bool:
        return self.overall is not None or self.base is not None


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
    budgets: Budgets = field(default_factory=Budgets)

    @property
    def tuning_objective(self) -> Objective:
        """The objective, or balanced accuracy where the user gave none."""
        return self.objective or DEFAULT_OBJECTIVE

    @property
    def aim(self) -> Objective:
        """The earlier name of `tuning_objective`."""
        return self.tuning_objective

    @property
    def counts(self) -> Int[Tensor, " classes"]:
        return self.train.labels.bincount(minlength=self.head.classes)

    @property
    def rarity(self) -> Float[Tensor, " classes"]:
        """How far each class's log count lies under the base classes' mean log count."""
        log_counts = self.counts.clamp(min=1).float().log()
        base = self.splits.base
        return (log_counts[base] if len(base) else log_counts).mean() - log_counts

    @property
    def means(self) -> Float[Tensor, "classes width"]:
        return class_means(self.train, self.head.classes, self.resources.cache)

    def require_few_and_base(self, method: str) -> None:
        if not len(self.splits.few) or not len(self.splits.base):
            raise InputError(
                f"{method} moves rare classes against base classes, and "
                f"{self.train.features.source} has no {'base' if len(self.splits.few) else 'rare'} "
                "class. Use method=stack, which needs neither, or set data.few_below."
            )

    def evaluate(self, head: Head | CrossFit, samples: Samples) -> Evaluation:
        ranker = Ranker(self.head, self.splits, self.resources.cache, self.resources.device)
        with self.threads():
            if isinstance(head, Head):
                return Evaluation(ranker(head, samples), self.splits)
            rows, heads = zip(*head.parts(), strict=True)
            pieces = [ranker(h, samples.subset(r)) for r, h in zip(rows, heads, strict=True)]
            return Evaluation(Ranking.joined(pieces, torch.cat(rows)), self.splits)

    def threads(self) -> AbstractContextManager[None]:
        return threads_for(len(self.train), self.head.width, self.head.classes)


@dataclass(frozen=True)
class Fit:
    """A new head, and what there is to tell about it.

    `coefficients` has a row for each rare class. Its columns belong to that class's `neighbours`,
    or else to `terms`, which are the same for all classes.

    A method that learns from validation samples may give `held_out` heads, by which it is then
    measured. One that only picks among candidates may give their validation predictions, `trials`.
    """

    head: Head
    chosen: dict[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()
    coefficients: Float[Tensor, "few terms"] | None = None
    neighbours: Int[Tensor, "few terms"] | None = None
    terms: Sequence[str] = ()
    history: Sequence[dict[str, Any]] = ()
    network: dict[str, Tensor] | None = None
    held_out: CrossFit | None = None
    trials: Int[Tensor, "candidates val"] | None = None
