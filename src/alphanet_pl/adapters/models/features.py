"""The one loop that runs a network over a part's batches, and the places where its features go."""

import io
import logging
import mmap
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)
Batch = TypeVar("Batch")

# Devices differ by about 1e-5 of the largest value in single precision, and TF32 by about 1e-3.
_RESUME_TOLERANCE = 3e-4


class FeatureBuffer(ExitStack):
    """Features in memory or, past `memory_bytes`, in a temporary file.

    The file has no name, so it goes when its last array does, even if the process is killed.
    """

    def __init__(self, memory_bytes: int) -> None:
        super().__init__()
        self.rows, self._width, self._memory_bytes = 0, 0, memory_bytes
        self._held = bytearray()
        self._file: IO[bytes] | None = None

    @property
    def bytes_in_memory(self) -> int:
        """The size of the features that are not in the file."""
        return len(self._held)

    def append(self, features: Float[Tensor, "samples width"]) -> None:
        """Add rows at the end."""
        self._held += features.numpy().tobytes()
        self.rows, self._width = self.rows + len(features), features.shape[1]
        if self._file is not None or len(self._held) > self._memory_bytes:
            self._spill()

    def array(self, writable: bool = False) -> Array:
        """All rows, without a copy. The array stays valid after the buffer is closed.

        Only the pages of a file that is mapped for reading are handed back after each use.
        """
        buffer = memoryview(self._held)
        if self._file is not None:
            access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
            buffer = memoryview(mmap.mmap(self._file.fileno(), 0, access=access))
        return np.frombuffer(buffer, np.float32).reshape(-1, self._width)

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


class FeatureFile:
    """A .npy file of this shape that grows by batches, so that a killed extraction can resume.

    `rows` starts at the end of the last whole batch that an earlier start left in the file.
    """

    def __init__(self, path: Path, shape: tuple[int, int], batch_size: int) -> None:
        header = io.BytesIO()
        fields = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, fields)
        self.path, self._batch_size = path, batch_size
        self._header, self._row_bytes = header.getvalue(), 4 * shape[1]
        size = path.stat().st_size if path.exists() else 0
        held = max(0, size - len(self._header)) // self._row_bytes
        self.rows = held if held == shape[0] else held - held % batch_size

    @property
    def last_batch_start(self) -> int:
        """The first row of the last batch in the file."""
        return (self.rows - 1) // self._batch_size * self._batch_size

    def ends_with(self, features: Float[Tensor, "samples width"]) -> bool:
        """Whether the last batch in the file has these values, up to rounding."""
        offset = self._offset(self.last_batch_start)
        kept = torch.from_numpy(np.fromfile(self.path, np.float32, features.numel(), offset=offset))
        if len(kept) != features.numel():
            return False
        gap = (kept - features.flatten()).abs().max()
        return bool(gap <= _RESUME_TOLERANCE * features.abs().max())

    def append(self, features: Float[Tensor, "samples width"]) -> None:
        """Add rows after the first `rows`."""
        try:
            with self.path.open("r+b" if self.rows else "wb") as file:
                file.write(self._header)
                file.seek(self._offset(self.rows))
                file.write(features.contiguous().numpy().data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error
        self.rows += len(features)

    def _offset(self, row: int) -> int:
        return len(self._header) + row * self._row_bytes


def extract_features(
    batches_from: Callable[[int], Iterable[Batch]],
    features_of: Callable[[Batch], Float[Tensor, "samples width"]],
    store: FeatureBuffer | FeatureFile,
    on_rows: Callable[[int], object] = lambda rows: None,
) -> None:
    """Fill `store` with the features of a part, going on from the rows that it has.

    Args:
        batches_from: gives the part's batches from a row on. For a buffer, that row is always 0.
        features_of: runs the network on a batch. Its result may have any device and precision.
        store: where the features go.
        on_rows: is told how many rows the store has, at the start and after each batch.
    """
    if isinstance(store, FeatureFile) and store.rows:
        # The rows so far may come from another device, or from other versions of the libraries.
        again = features_of(next(iter(batches_from(store.last_batch_start))))
        if not store.ends_with(again.cpu().float()):
            log.warning(
                f"The features in {store.path} differ from those computed here, so it starts anew."
            )
            store.rows = 0
    on_rows(store.rows)
    for batch in batches_from(store.rows):
        store.append(features_of(batch).cpu().float())
        on_rows(store.rows)
