"""Arrays as views of memory-mapped files."""

import mmap
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from alphanet_pl.system.errors import InputError

Array = NDArray[Any]

# NumPy lacks these types, so their bits are held in a structured type until they are used.
BFLOAT16 = np.dtype([("bfloat16", "<u2")])
FLOAT8 = {
    name: np.dtype([(name, "u1")])
    for kind in ("e4m3fn", "e4m3fnuz", "e5m2", "e5m2fnuz", "e8m0fnu")
    if hasattr(torch, name := f"float8_{kind}")
}
_LINE_STEP = 4096


def require_file(path: Path) -> None:
    """Refuse a path that is not a file."""
    if not path.is_file():
        state = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {state}. Check the path.")


def map_file(path: Path, *, editable: bool = False) -> memoryview:
    """Map a file into memory. Edits stay there, and never reach the file."""
    require_file(path)
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Copy or download the file again.")
    with path.open("rb") as file:
        access = mmap.ACCESS_COPY if editable else mmap.ACCESS_READ
        return memoryview(mmap.mmap(file.fileno(), 0, access=access))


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
    """Whether an array holds real numbers: floating-point, whole or Boolean."""
    return is_floating(array) or array.dtype.kind in "iub"


def is_floating(array: Array) -> bool:
    """Whether an array holds floating-point numbers, bfloat16 and float8 included."""
    return array.dtype.kind == "f" or array.dtype in (BFLOAT16, *FLOAT8.values())


def copy_as_single(array: Array, out: torch.Tensor) -> torch.Tensor:
    """Copy numbers of any precision, order and alignment into a single-precision tensor."""
    if array.dtype == BFLOAT16:
        array = (array.view("<u2").astype(np.uint32) << 16).view(np.float32)
    elif array.dtype.names and array.dtype in FLOAT8.values():
        codes = torch.arange(256, dtype=torch.uint8, device="cpu")
        array = codes.view(getattr(torch, array.dtype.names[0])).float().numpy()[array.view("u1")]
    with np.errstate(over="ignore", invalid="ignore"):
        np.copyto(out.numpy(), array, casting="unsafe")
    return out


def as_single(array: Array) -> torch.Tensor:
    """Copy an array of numbers into a new single-precision tensor."""
    return copy_as_single(array, torch.empty(array.shape, dtype=torch.float32, device="cpu"))


def from_tensor(tensor: torch.Tensor) -> Array:
    """View a tensor as an array on the CPU, even in a type that NumPy lacks."""
    tensor = tensor.detach().cpu().resolve_conj().resolve_neg()
    if tensor.dtype == torch.bfloat16:
        return tensor.view(torch.uint16).numpy().view(BFLOAT16)
    if (name := str(tensor.dtype).removeprefix("torch.")) in FLOAT8:
        return tensor.view(torch.uint8).numpy().view(FLOAT8[name])
    return tensor.numpy()


class Cursor:
    """A file-like reader that can also hand out a stretch of its buffer without copying."""

    def __init__(self, buffer: memoryview) -> None:
        self.buffer = buffer
        self.position = 0

    @property
    def remaining(self) -> int:
        """The number of bytes that are left."""
        return len(self.buffer) - self.position

    def take(self, size: int) -> memoryview:
        """Return the next `size` bytes as a view."""
        if not 0 <= size <= self.remaining:
            raise EOFError(f"{size:,} bytes are announced where {self.remaining:,} remain")
        self.position += size
        return self.buffer[self.position - size : self.position]

    def read(self, size: int) -> bytes:
        """Return a copy of the next `size` bytes."""
        return bytes(self.take(size))

    def readline(self) -> bytes:
        """Return the bytes up to and including the next line end."""
        for start in range(self.position, len(self.buffer), _LINE_STEP):
            if (end := bytes(self.buffer[start : start + _LINE_STEP]).find(b"\n")) >= 0:
                return self.read(start + end + 1 - self.position)
        raise EOFError("it ends within a line")
