"""Storage for the features of a split while a model is being run."""

import mmap
import tempfile
from contextlib import ExitStack
from typing import IO

import numpy as np
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError


class FeatureBuffer(ExitStack):
    """Collects features in memory or, beyond `memory_bytes`, in a temporary file.

    The file has no name, so it disappears with its last array, even if the process is killed.
    """

    def __init__(self, memory_bytes: int) -> None:
        super().__init__()
        self.rows, self._n_features, self._memory_bytes = 0, 0, memory_bytes
        self._held = bytearray()
        self._file: IO[bytes] | None = None

    @property
    def bytes_in_memory(self) -> int:
        """The size of the features that are not in the file."""
        return len(self._held)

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
