"""The input and the output of every method."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.class_changes import ClassChanges
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.head import Head, Scorer
from alphanet_pl.core.samples import Samples, class_means
from alphanet_pl.core.task import MULTILABEL, Task
from alphanet_pl.evaluation.evaluate import Evaluation
from alphanet_pl.evaluation.multilabel import MultilabelEvaluation
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.evaluation.ranking import Ranker
from alphanet_pl.system.cache import Cache
from alphanet_pl.system.devices import threads_for
from alphanet_pl.system.errors import InputError, Option


@dataclass(frozen=True)
class Resources:
    """Where and how a method runs. Nothing here changes its result.

    `watching` gives the arguments of Lightning's Trainer that only observe, such as loggers.
    `on_history` is called after each epoch, with the metrics of all epochs so far.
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
    """The input of a method. It has no test data, so no method can tune on that.

    Attributes:
        train: the training samples. `labels` are rows of the head; `features.rows(indices)` and
            `features.chunks()` read the features. It has no rows if the user gave none.
        val: the validation samples, or `None`.
        head: the classifier to correct.
        splits: `splits.few` holds the rare classes, and `splits.base` the others.
        seed: the seed for any random draw.
        resources: the device and the cache.
        objective: the metric that the user asked for, or `None`.
        budgets: the accuracy that may be lost. They are applied to whatever a method returns.
        descriptions: the features of text that describes a class, with that class as the label,
            for some or all classes; or `None`. They are in neither `train` nor `counts`.
        true_counts: the number of training samples of each class, if `train` lacks some of them.
        counts_are_estimated: `true_counts` were estimated from the head's own prior.
        changes: the user's present head, if classes were added, merged or retired. `head` then
            has the new classes.

    Example:
        >>> import numpy as np
        >>> import alphanet_pl
        >>> def adjust(problem):
        ...     print(problem.counts.tolist(), problem.splits.few.tolist())
        ...     head = problem.head
        ...     return alphanet_pl.Head(head.weight, head.bias - problem.counts.log())
        >>> labels = np.repeat([0, 1], [30, 3])
        >>> head, train = (np.eye(2), np.zeros(2)), (np.eye(2)[labels], labels)
        >>> fixed = alphanet_pl.correct(head, train, method=adjust)
        [30, 3] [1]
    """

    train: Samples
    val: Samples | None
    head: Head
    splits: ClassGroups
    seed: int
    resources: Resources
    objective: Objective | None = None
    budgets: Budgets = field(default_factory=Budgets)
    descriptions: Samples | None = None
    true_counts: Int[Tensor, " classes"] | None = None
    counts_are_estimated: bool = False
    changes: ClassChanges | None = None

    @property
    def task(self) -> Task:
        """The kind of classification problem."""
        return (self.train or self.val or self.train).task

    @property
    def tuning_objective(self) -> Objective:
        """The objective, or the task's default if the user gave none."""
        return self.objective or cast(Objective, self.task.objectives[0])

    @property
    def aim(self) -> Objective:
        """The earlier name of `tuning_objective`."""
        return self.tuning_objective

    @property
    def counts(self) -> Int[Tensor, " classes"]:
        """Each class's number of training samples, whether or not `train` holds them all."""
        return self.row_counts if self.true_counts is None else self.true_counts

    @property
    def row_counts(self) -> Int[Tensor, " classes"]:
        """Each class's number of rows in `train`."""
        return self.train.class_counts(self.head.classes)

    @property
    def baseline(self) -> Scorer:
        """The user's present head, with its scores mapped to the new classes if those changed."""
        return self.changes or self.head

    @property
    def is_new(self) -> Bool[Tensor, " classes"]:
        """A mask of the classes that the user's present head lacks."""
        if self.changes is None:
            return torch.zeros(self.head.classes, dtype=torch.bool)
        return self.changes.is_new

    @property
    def rarity(self) -> Float[Tensor, " classes"]:
        """How far each class's log count lies under the base classes' mean log count."""
        log_counts = self.counts.clamp(min=1).float().log()
        base = self.splits.base
        return (log_counts[base] if len(base) else log_counts).mean() - log_counts

    @property
    def means(self) -> Float[Tensor, "classes width"]:
        """Each class's mean training feature, in double precision; zero for a class without any."""
        return class_means(self.train, self.head.classes, self.resources.cache)

    def require_few_and_base(self, method: str) -> None:
        """Refuse a method that needs both rare and base classes, if one kind is missing."""
        if not len(self.splits.few) or not len(self.splits.base):
            raise InputError(
                f"{method} moves rare classes against base classes, and "
                f"{self.train.features.source} has no {'base' if len(self.splits.few) else 'rare'} "
                f"class. Use {Option('method', 'stack')}, which needs neither, or set "
                f"{Option('data.few_below')}."
            )

    def evaluate(self, head: Scorer, samples: Samples) -> Evaluation:
        """Evaluate a head on some samples.

        Args:
            head: any head for these features and classes.
            samples: `train`, `val`, or a subset of one.

        Returns:
            Its `predictions`, and its `accuracy` in percent by metric and class group, such as
            `accuracy["top1"]["few"]`.
        """
        if samples.task is MULTILABEL:
            # It has the members that are public: `predictions` and `accuracy`.
            return cast(Evaluation, self.evaluate_multilabel(head, samples))
        ranker = Ranker(self.head, self.splits, self.resources.cache, self.resources.device)
        with self.threads():
            return Evaluation(ranker(head, samples), self.splits)

    def evaluate_multilabel(self, head: Scorer, samples: Samples) -> MultilabelEvaluation:
        """Evaluate a head on samples that have any number of labels."""
        return MultilabelEvaluation(head, samples, self.splits, self.resources.device)

    def threads(self) -> AbstractContextManager[None]:
        """Return a context in which PyTorch uses only as many threads as help at this size."""
        return threads_for(len(self.train), self.head.width, self.head.classes)


@dataclass(frozen=True)
class Fit:
    """The output of a method: a new head, with details of how it was made.

    Attributes:
        head: the corrected classifier.
        chosen: the numbers that the method tuned, by name.
        notes: sentences for the user.
        coefficients: a row for each rare class. Its columns belong to that class's `neighbours`,
            or else to `terms`, which are the same for all classes.
        neighbours: rows of the head, for each rare class.
        terms: the names of the coefficients' columns.
        history: a dict of metrics for each step or epoch.
        network: the weights of a trained network, to be saved with the run.
        held_out: for a method that learns from validation samples, heads that were each fitted
            without one fold. The validation metrics are then computed from those heads.
        trials: for a method that only picks among candidates, their validation predictions.
        trial_head: builds the head of a candidate in `trials`, from its index.
        thresholds: for a multilabel problem, the probability above which each label is predicted.
            They are already folded into the biases, so a label's calibrated probability is
            `sigmoid(score + logit(threshold))`.

    Example:
        >>> import numpy as np
        >>> import alphanet_pl
        >>> def lift(problem):
        ...     head = problem.head.plus(problem.splits.few, bias=0.5)
        ...     return alphanet_pl.Fit(head, chosen={"amount": 0.5}, notes=["Nothing was tuned."])
        >>> labels = np.repeat([0, 1], [30, 3])
        >>> head, train = (np.eye(2), np.zeros(2)), (np.eye(2)[labels], labels)
        >>> alphanet_pl.correct(head, train, method=lift).metrics["chosen"]
        {'amount': 0.5}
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
    thresholds: Float[Tensor, " classes"] | None = None
    trial_head: Callable[[int], Head] | None = None
