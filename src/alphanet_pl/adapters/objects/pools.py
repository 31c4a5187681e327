"""A pool of unlabelled samples, which is read in batches and may be larger than memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.adapters.objects.arrays import features_from
from alphanet_pl.adapters.objects.estimators import apply_steps
from alphanet_pl.adapters.objects.projection import is_sparse
from alphanet_pl.core.bundle import check_width
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import CHUNK_VALUES, Features
from alphanet_pl.formats.arrays import take_rows
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

_MIN_BATCH, _MAX_BATCH = 256, 2**15


@dataclass(frozen=True, eq=False)
class Pool:
    """Unlabelled samples for a head.

    Attributes:
        size: the number of samples.
        read: returns the features of some rows, as a tensor or a sparse matrix.
        row_size: about how many numbers a row holds once it is read.
    """

    size: int
    read: Callable[[Array], Any]
    row_size: int

    @classmethod
    def from_features(cls, features: Features, head: Head) -> Self:
        """Wrap dense features, which stay in their arrays or files."""
        check_width(features, head, "the head")
        return cls(len(features), lambda rows: features.rows(torch.from_numpy(rows)), head.width)

    @classmethod
    def from_objects(
        cls, samples: Any, head: Head, names: Sequence[str] | None, steps: Sequence[Any]
    ) -> Self:
        """Wrap an array, a table or a sparse matrix, or the inputs of a Pipeline's `steps`."""
        if not steps and not is_sparse(samples):
            return cls.from_features(features_from(samples, names, head.width), head)
        samples = _indexable(samples)

        def read(rows: Array) -> Any:
            values = apply_steps(steps, take_rows(samples, rows), "pool")
            if not is_sparse(values):
                piece = cls.from_features(features_from(values, names, head.width), head)
                return piece.read(np.arange(piece.size))
            if values.shape[1] != head.width:
                raise InputError(
                    f"pool has features of width {values.shape[1]}, but the head has width "
                    f"{head.width}. Use features and a head from one model."
                )
            return values.tocsr().astype(np.float32, copy=False)

        size = samples.shape[0] if is_sparse(samples) else len(samples)
        if not size:
            raise InputError("pool is empty. Give the unlabelled samples to choose from.")
        return cls(size, read, 1 if is_sparse(read(np.arange(1))) else head.width)

    def scores(self, head: Head, rows: Array) -> Iterator[Float[Tensor, "n outputs"]]:
        """Yield a head's scores for these rows, in batches."""
        step = CHUNK_VALUES // max(self.row_size, head.classes)
        step, transposed = min(max(step, _MIN_BATCH), _MAX_BATCH), None
        for start in range(0, len(rows), step):
            features = self.read(rows[start : start + step])
            if isinstance(features, Tensor):
                scores = head.scores(features)
            else:
                # SciPy would copy the weight into this layout for every batch.
                transposed = head.weight.T.contiguous() if transposed is None else transposed
                scores = torch.from_numpy(features @ transposed.numpy()).add_(head.bias)
            if not scores.sum().isfinite() and not scores.isfinite().all():
                row = rows[start + int((~scores.isfinite()).nonzero()[0, 0])]
                raise InputError(
                    f"pool: a value in row {row} is missing or not finite. Remove that sample."
                )
            yield scores


def _indexable(samples: Any) -> Any:
    """Return the samples in a form from which `_take` can pick rows."""
    if is_sparse(samples):
        return samples.tocsr()
    if hasattr(samples, "shape") or isinstance(samples, list):
        return samples
    if isinstance(samples, str | bytes | Mapping) or not isinstance(samples, Iterable):
        raise InputError(
            f"pool is a {type(samples).__name__}. Give a list, an array or a table of samples."
        )
    return list(samples)
