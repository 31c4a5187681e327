"""The features of a split, and their storage while a model is being run."""

import mmap
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

_ROWS_AT_ONCE = 16_384


@dataclass(frozen=True)
class SplitFeatures:
    """The features and labels of one split.

    Attributes:
        names: the split's names for its label numbers, if it has any.
        sizes: the size of each raw sample. It is empty unless we batched the samples.
        padding: how much each of those samples was padded.
        groups: for tokens or pixels, the index of each row's sentence or image.
        weights: for tokens or pixels, how many of the split's positions each row stands for.
        ranks: for tokens or pixels, each row's index among its input's labelled positions.
        input_hashes: for tokens or pixels, a hash of each sentence or image.
    """

    features: Array
    labels: Any
    names: dict[int, str] | None
    sizes: Array
    padding: Array
    groups: Array | None = None
    weights: Array | None = None
    ranks: Array | None = None
    input_hashes: Array = field(default_factory=lambda: np.zeros(0, np.int64))


class FeatureBuffer(ExitStack):
    """Collects features in memory or, beyond `memory_bytes`, in a temporary file.

    The file has no name, so it disappears with its last array, even if the process is killed.
    """

    def __init__(self, memory_bytes: int) -> None:
        super().__init__()
        self.rows, self._n_features, self._memory_bytes = 0, 0, memory_bytes
        self._held = bytearray()
        self._file: IO[bytes] | None = None

    def append(self, features: Float[Tensor, "samples features"]) -> None:
        """Add rows at the end."""
        self._held += features.cpu().float().numpy().tobytes()
        self.rows, self._n_features = self.rows + len(features), features.shape[1]
        if self._file is not None or len(self._held) > self._memory_bytes:
            self._spill()

    def array(self, writable: bool = False) -> Array:
        """Return all rows without copying them. The array outlives the buffer.

        A read-only mapping of the file lets its pages be released after each use.
        """
        buffer = memoryview(self._held)
        if self._file is not None:
            access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
            buffer = memoryview(mmap.mmap(self._file.fileno(), 0, access=access))
        return np.frombuffer(buffer, np.float32).reshape(-1, self._n_features)

    def _spill(self) -> None:
        try:
            self._file = self._file or self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._file.write(self._held)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"The features do not fit in {tempfile.gettempdir()} ({error.strerror}). Set "
                "TMPDIR to a larger disk before Python starts, or raise memory_gb."
            ) from error
        self._held = bytearray()


def restore_order(order: list[int], features: Array, labels: Array) -> Array:
    """Undo the sorting by length, in place for the features, and return the labels in order."""
    if order == sorted(order):
        return labels
    if len(order) != len(features):
        raise InputError(
            f"collate_fn made {len(features):,} samples of {len(order):,}. "
            "Give a DataLoader instead."
        )
    sorted_rows = np.argsort(order)
    ends = np.flatnonzero(np.maximum.accumulate(order) == np.arange(len(order))) + 1
    for start, end in zip([0, *ends], ends, strict=False):
        features[start:end] = features[sorted_rows[start:end]]
    return labels[sorted_rows]


def move_to_front(features: Array, rows: Array) -> None:
    """Move these rows, which ascend, to the front, without a second copy of the features."""
    if len(rows) < len(features):
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            piece = rows[start : start + _ROWS_AT_ONCE]
            features[start : start + len(piece)] = features[piece]
