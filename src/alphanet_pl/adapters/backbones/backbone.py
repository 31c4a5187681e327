"""A trained classifier as the `extract` command uses it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.adapters.given import GivenHead
from alphanet_pl.adapters.models.model_reader import ModelReader
from alphanet_pl.core.storage import HeadStorage


@dataclass(frozen=True, eq=False)
class Backbone:
    """A model that turns texts or images into features, and the head that scores them.

    Attributes:
        reader: runs the model, and checks on every batch that features × head give its scores.
        head: the last linear layer, with the class names that the model records.
        storage: that layer's precision, and whether it has a bias.
        identity: everything that the features depend on: the weights and the preprocessing.
        preprocessing: completes the sentence "Images were …" for the user.
        transform: turns one image into a tensor, unless the reader has a processor for that.
        task: "multilabel" if the model's config says so.
    """

    reader: ModelReader
    head: GivenHead
    storage: HeadStorage
    identity: Sequence[object]
    preprocessing: str
    transform: Callable[[Any], Tensor] | None = None
    task: str | None = None

    def prepare(self, sample: Any) -> Any:
        """Preprocess one sample. Several threads call this at once."""
        return self.transform(sample) if self.transform else sample

    def compute_features(self, prepared: list[Any]) -> Float[Tensor, "samples n_features"]:
        """Run the model on a batch of prepared samples."""
        return self.reader.features_of(torch.stack(prepared) if self.transform else prepared)
