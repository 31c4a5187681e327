"""Arrays as views of memory-mapped files."""

import mmap
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from alphanet_pl.system.errors import InputError

Array = NDArray[Any]

# NumPy has no bfloat16, so its bits are held under this marker until they are used.
BFLOAT16 = np.dtype([("bfloat16", "<u2")])


def require_file(path: Path) -> None:
    if not path.is_file():
        state = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {state}. Check the path.")


def map_file(path: Path) -> memoryview:
    require_file(path)
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Copy or download the file again.")
    with path.open("rb") as file:
        return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def release_pages(view: Array | memoryview) -> None:
    """Hand the pages of a read-only mapping back to the system, which keeps them cached."""
    owner: object = view
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if (
        isinstance(owner, memoryview)
        and isinstance(owner.obj, mmap.mmap)
        and memoryview(owner.obj).readonly
        and hasattr(mmap, "MADV_DONTNEED")
    ):
        owner.obj.madvise(mmap.MADV_DONTNEED)


def is_real(array: Array) -> bool:
    return array.dtype == BFLOAT16 or array.dtype.kind in "fiub"


def copy_as_single(array: Array, out: torch.Tensor) -> torch.Tensor:
    """Copy numbers of any precision, order and alignment into a single-precision tensor."""
    if array.dtype == BFLOAT16:
        array = (array.view("<u2").astype(np.uint32) << 16).view(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        np.copyto(out.numpy(), array, casting="unsafe")
    return out


def as_single(array: Array) -> torch.Tensor:
    return copy_as_single(array, torch.empty(array.shape, dtype=torch.float32))


def from_tensor(tensor: torch.Tensor) -> Array:
    tensor = tensor.detach().cpu()
    if tensor.dtype == torch.bfloat16:
        return tensor.view(torch.uint16).numpy().view(BFLOAT16)
    return tensor.numpy()


class Cursor:
    """A file-like reader that can also hand out a stretch of its buffer without copying."""

    def __init__(self, buffer: memoryview) -> None:
        self.buffer = buffer
        self.position = 0

    @property
    def remaining(self) -> int:
        return len(self.buffer) - self.position

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= self.remaining:
            raise EOFError(f"{size:,} bytes are announced where {self.remaining:,} remain")
        self.position += size
        return self.buffer[self.position - size : self.position]

    def read(self, size: int) -> bytes:
        return bytes(self.take(size))

    def readline(self) -> bytes:
        ahead = bytes(self.buffer[self.position : self.position + 4096])
        return self.read(ahead.index(b"\n") + 1)
