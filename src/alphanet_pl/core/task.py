"""The kind of classification problem, which decides what labels and scores mean."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

if TYPE_CHECKING:
    from alphanet_pl.core.samples import Samples


class Task(ABC):
    """How labels are counted, which loss trains a head, and how its scores become answers.

    Attributes:
        name: the task as it is spelt in settings and stored files.
        objectives: the metrics that a method can be tuned for. The first is the default.
    """

    name: ClassVar[str]
    objectives: ClassVar[tuple[str, ...]]

    @abstractmethod
    def count(self, samples: "Samples", n_classes: int) -> Int[Tensor, " classes"]:
        """Count the samples of each class."""

    @abstractmethod
    def has_any(self, samples: "Samples", mask: Bool[Tensor, " classes"]) -> Bool[Tensor, " n"]:
        """Return whether each sample belongs to any of the classes in the mask."""

    @abstractmethod
    def targets(self, samples: "Samples", rows: Int[Tensor, " n"]) -> Tensor:
        """Return the labels of some rows, in the form that `sample_losses` takes."""

    @abstractmethod
    def sample_losses(self, logits: Float[Tensor, "n classes"], targets: Tensor) -> Tensor:
        """Compute each sample's loss."""

    @abstractmethod
    def probabilities(self, logits: Float[Tensor, "n classes"]) -> Float[Tensor, "n classes"]:
        """Turn logits into probabilities."""

    @abstractmethod
    def decide(self, scores: Float[Tensor, "n classes"]) -> Tensor:
        """Turn scores into the answers that a plain served model gives."""


class SingleLabel(Task):
    """Each sample has exactly one class, and the highest score wins."""

    name = "multiclass"
    objectives = ("balanced_accuracy", "f1_macro", "accuracy")

    def count(self, samples: "Samples", n_classes: int) -> Int[Tensor, " classes"]:
        return samples.labels.bincount(minlength=n_classes)

    def has_any(self, samples: "Samples", mask: Bool[Tensor, " classes"]) -> Bool[Tensor, " n"]:
        return mask[samples.labels]

    def targets(self, samples: "Samples", rows: Int[Tensor, " n"]) -> Tensor:
        return samples.labels[rows]

    def sample_losses(self, logits: Float[Tensor, "n classes"], targets: Tensor) -> Tensor:
        return functional.cross_entropy(logits, targets, reduction="none")

    def probabilities(self, logits: Float[Tensor, "n classes"]) -> Float[Tensor, "n classes"]:
        return logits.softmax(dim=1)

    def decide(self, scores: Float[Tensor, "n classes"]) -> Tensor:
        return scores.argmax(dim=1)


class Multilabel(Task):
    """Each sample has any number of labels, and a label is predicted if its score is positive."""

    name = "multilabel"
    objectives = ("f1_macro", "f1_micro")

    def count(self, samples: "Samples", n_classes: int) -> Int[Tensor, " classes"]:
        return samples.sets.counts

    def has_any(self, samples: "Samples", mask: Bool[Tensor, " classes"]) -> Bool[Tensor, " n"]:
        return samples.sets.has_any(mask)

    def targets(self, samples: "Samples", rows: Int[Tensor, " n"]) -> Tensor:
        return samples.sets.dense(rows)

    def sample_losses(self, logits: Float[Tensor, "n classes"], targets: Tensor) -> Tensor:
        losses = functional.binary_cross_entropy_with_logits(
            logits, targets.to(logits), reduction="none"
        )
        return losses.sum(dim=1)

    def probabilities(self, logits: Float[Tensor, "n classes"]) -> Float[Tensor, "n classes"]:
        return logits.sigmoid()

    def decide(self, scores: Float[Tensor, "n classes"]) -> Tensor:
        return scores > 0


SINGLE_LABEL, MULTILABEL = SingleLabel(), Multilabel()
TASKS: dict[str, Task] = {task.name: task for task in (SINGLE_LABEL, MULTILABEL)}
