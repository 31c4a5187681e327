"""Features that arrive batch by batch, kept in memory until there are too many."""

import mmap
import tempfile
from contextlib import ExitStack
from typing import IO

import numpy as np
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError


class Rows(ExitStack):
    """The file has no name, so it goes when its last array does, even if the process is killed."""

    def __init__(self, width: int, memory_bytes: int) -> None:
        super().__init__()
        self._width, self._memory_bytes = width, memory_bytes
        self._held = bytearray()
        self._file: IO[bytes] | None = None

    @property
    def bytes_in_memory(self) -> int:
        return len(self._held)

    def append(self, features: Float[Tensor, "samples width"]) -> None:
        self._held += features.cpu().numpy().tobytes()
        if self._file is not None or len(self._held) > self._memory_bytes:
            self._spill()

    def array(self) -> Array:
        buffer = memoryview(self._held)
        if self._file is not None:
            buffer = memoryview(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ))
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
