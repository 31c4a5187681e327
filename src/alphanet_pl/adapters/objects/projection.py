"""Projecting wide sparse features, such as word counts, to a size that the methods can fit."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from alphanet_pl.adapters.checkpoints.candidates import expand_binary_head
from alphanet_pl.adapters.objects.estimators import LinearClassifier
from alphanet_pl.core.head import Head
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.buffers import Array, as_single, is_real
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_WIDTH

WIDEST = 4096
DIRECTIONS = 512


def is_sparse(values: Any) -> bool:
    """Return True for a SciPy sparse matrix, without importing SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(values))


def sparse_products(features: Any, rows: Float[Tensor, "some width"], source: str) -> Array:
    """Compute `features @ rows.T` without a dense copy of the features."""
    if features.shape[1:] != rows.shape[1:]:
        raise InputError(
            f"{source} has shape {features.shape}, but the head has width {rows.shape[1]}. "
            "Use features and a head from one model."
        )
    products = np.asarray(features.astype(np.float32) @ rows.detach().numpy().T)
    if not np.isfinite(products).all():
        row = np.flatnonzero(~np.isfinite(products).all(axis=1))[0]
        raise InputError(f"{source}: a feature in row {row} is not finite. Remove that sample.")
    return products


@dataclass(frozen=True, eq=False)
class Projection:
    """An orthonormal basis that spans the head's rows, so its scores stay unchanged."""

    head: Head
    basis: Float[Tensor, "columns width"]

    @classmethod
    def needed_for(
        cls, model: Any, samples: Any, descriptions: Any = None, is_wanted: bool = True
    ) -> Self | None:
        """Build a projection if the samples are sparse and too wide.

        It also spans the classes' `descriptions`, whose words are often rare in training data.
        Unless it `is_wanted`, it is built only for features that are too wide to be made dense.
        """
        widest = WIDEST if is_wanted and isinstance(model, LinearClassifier) else MAX_WIDTH
        if isinstance(model, LinearClassifier) or type(model) is nn.Linear:
            model = model.weight, model.bias
        is_pair = isinstance(model, tuple | list) and len(model) == 2
        if not (is_pair and is_sparse(samples) and samples.shape[-1] > widest):
            return None
        # `read_head` would refuse this: a hashed vocabulary can exceed the limit on features.
        weight = as_single(np.atleast_2d(as_array(model[0], "the head")))
        bias = np.zeros(len(weight)) if model[1] is None else as_array(model[1], "the head")
        head = expand_binary_head(Head(weight, as_single(bias.reshape(-1))))
        if head.classes + DIRECTIONS >= samples.shape[-1]:
            return None
        # This checks the features' width and values.
        sparse_products(samples, head.weight[:1], "train")
        described = _description_columns(descriptions, head.width)
        main = _main_directions(samples.astype(np.float32))
        spanned = torch.cat([head.weight.T, main, *described], dim=1)
        return cls(head, torch.linalg.qr(spanned).Q.T)

    @property
    def note(self) -> str:
        """A note that tells the user about the projection."""
        columns, width = self.basis.shape
        return (
            f"The {width:,} sparse features were fitted in {columns:,} directions: the head's "
            "rows, any descriptions of classes, and the training data's main ones."
        )

    @cached_property
    def projected_head(self) -> Head:
        """The head for the projected features."""
        return Head(self.head.weight @ self.basis.T, self.head.bias)

    def features(self, features: Any, source: str) -> Array:
        """Project the user's features."""
        features = features if is_sparse(features) else as_array(features, source)
        return sparse_products(features, self.basis, source)

    def lifted(self, corrected: Head, baseline: Head) -> Head:
        """Map a corrected head back to the user's features. Unchanged rows stay bit for bit."""
        weight = corrected.weight @ self.basis
        # The baseline has other rows than the user's head if classes were changed.
        if torch.equal(baseline.weight, self.projected_head.weight):
            is_same = (corrected.weight == baseline.weight).all(dim=1, keepdim=True)
            weight = torch.where(is_same, self.head.weight, weight)
        return Head(weight, corrected.bias)


def _description_columns(descriptions: Any, width: int) -> list[Tensor]:
    """Return the descriptions as columns, skipping malformed ones, which are refused later."""
    given = descriptions.values() if isinstance(descriptions, Mapping) else [descriptions]
    arrays = (np.atleast_2d(as_array(each, "description_features")) for each in given)
    fitting = (as_single(a) for a in arrays if a.shape[1:] == (width,) and is_real(a))
    return [rows[rows.isfinite().all(dim=1)].T for rows in fitting]


def _main_directions(features: Any) -> Tensor:
    """Return columns that roughly span the leading singular vectors (Halko et al. 2011)."""
    shape = (features.shape[0], min(DIRECTIONS, features.shape[0]))
    sketch = features.T @ np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    orthonormal = torch.linalg.qr(torch.from_numpy(sketch)).Q.numpy()
    return torch.from_numpy(features.T @ (features @ orthonormal))
