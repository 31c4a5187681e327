"""How the classes of a corrected head relate to those of the user's present head."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.system.cache import digest_of


@dataclass(frozen=True, eq=False)
class ClassChanges:
    """The user's present head, and where each of its classes goes in the new class list.

    Attributes:
        original: the head as the user gave it.
        original_classes: its classes.
        target: the new index of each original class, or -1 for one that was retired. Classes
            that were merged have the same index.
        n_classes: the number of new classes. Those that are no class's target were added.
    """

    original: Head
    original_classes: Classes
    target: Int[Tensor, " original"]
    n_classes: int

    @classmethod
    def padded(cls, head: Any, n_known: int, n_classes: int) -> "ClassChanges":
        """Wrap any scorer of `n_known` classes, so that it has further ones that never win."""
        return cls(head, Classes.of(range(n_known), ""), torch.arange(n_known), n_classes)

    @property
    def is_linear(self) -> bool:
        """Whether one linear layer can give the present head's answers: none is merged or added."""
        return bool((self.target[self.target >= 0].bincount(minlength=self.n_classes) == 1).all())

    @cached_property
    def is_new(self) -> Bool[Tensor, " classes"]:
        """A mask of the classes that were added."""
        return self.target[self.target >= 0].bincount(minlength=self.n_classes) == 0

    @cached_property
    def digest(self) -> str:
        """A hash of the original head and the mapping."""
        return digest_of(self.original.digest, self.target, self.n_classes)

    def score_batches(
        self, samples: Samples, device: torch.device
    ) -> Iterator[tuple[Int[Tensor, " n"], Float[Tensor, "n classes"]]]:
        """Yield row indices and the present head's scores for the new classes.

        A merged class has the highest score of its members, so the predictions are the present
        head's, mapped to the new classes. An added class scores minus infinity.
        """
        # Retired classes go to one more column, which is dropped.
        target = (self.target % (self.n_classes + 1)).to(device)
        for rows, scores in self.original.score_batches(samples, device):
            mapped = scores.new_full((len(rows), self.n_classes + 1), -torch.inf)
            yield rows, mapped.scatter_reduce_(1, target.expand_as(scores), scores, "amax")[:, :-1]

    def only(self, classes: Tensor) -> "ClassChanges":
        """Return the mapping to only these new classes."""
        indices = torch.full((self.n_classes + 1,), -1)
        indices[classes] = torch.arange(len(classes))
        return replace(self, target=indices[self.target], n_classes=len(classes))

    def describe(self) -> dict[str, Any]:
        """Return the mapping as it is stored in metrics.json."""
        return {
            "original_classes": list(self.original_classes.labels),
            "original_names": list(self.original_classes.names),
            "target": self.target.tolist(),
        }
