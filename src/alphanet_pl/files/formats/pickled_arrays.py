"""Stand-ins for the callables that NumPy and PyTorch name in pickles. They only describe memory."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from alphanet_pl.system.buffers import BFLOAT16, Array

STORAGE_TYPES: dict[str, np.dtype[Any]] = {
    "DoubleStorage": np.dtype("<f8"),
    "FloatStorage": np.dtype("<f4"),
    "HalfStorage": np.dtype("<f2"),
    "BFloat16Storage": BFLOAT16,
    "LongStorage": np.dtype("<i8"),
    "IntStorage": np.dtype("<i4"),
    "ShortStorage": np.dtype("<i2"),
    "CharStorage": np.dtype("i1"),
    "ByteStorage": np.dtype("u1"),
    "BoolStorage": np.dtype("?"),
}
# An expanded tensor repeats its storage; beyond this many values it is taken for damage.
_MOST_REPEATED = 1_000_000


@dataclass
class Storage:
    """A tensor's memory. In PyTorch's older format the bytes come after the pickle."""

    dtype: np.dtype[Any]
    content: memoryview | None = None


class PendingArray:
    """An array whose bytes may not have been read yet."""

    def array(self) -> Array:
        raise NotImplementedError


class PendingTensor(PendingArray):
    def __init__(self, storage: Storage, offset: int, shape: Any, strides: Any, *_: object) -> None:
        self.storage, self.offset, self.shape, self.strides = storage, offset, shape, strides

    def array(self) -> Array:
        if self.storage.content is None:
            raise ValueError("a tensor has no data")
        flat = np.frombuffer(self.storage.content, self.storage.dtype)
        if not all(
            isinstance(n, int) and n >= 0 for n in (self.offset, *self.shape, *self.strides)
        ):
            raise ValueError(f"impossible tensor shape {self.shape}")
        count = math.prod(self.shape)
        if count == 0:
            return flat[:0].reshape(self.shape)
        steps = zip(self.shape, self.strides, strict=True)
        last = self.offset + sum((length - 1) * stride for length, stride in steps)
        if last >= len(flat) or count > max(len(flat), _MOST_REPEATED):
            raise ValueError(f"a tensor of shape {self.shape} claims more than it holds")
        strides = [stride * flat.itemsize for stride in self.strides]
        return np.ndarray(self.shape, flat.dtype, flat, self.offset * flat.itemsize, strides)


class PendingDtype:
    def __init__(self, code: str, *_: object) -> None:
        self.code, self.order = code, "="

    def restore(self, state: Any) -> None:
        self.order = state[1]

    def dtype(self) -> np.dtype[Any]:
        if self.code[0] not in "fiubUSO" or not self.code[1:].isdigit():
            return np.dtype(object)
        return np.dtype(object if self.code[0] == "O" else self.order + self.code)


class PendingNumpy(PendingArray):
    def __init__(self, *_: object) -> None:
        self.state: Any = None

    def restore(self, state: Any) -> None:
        self.state = state

    def array(self) -> Array:
        shape, pending_dtype, is_fortran, content = self.state[-4:]
        dtype = pending_dtype.dtype()
        if dtype.hasobject:
            # Filled one by one, as NumPy would otherwise look inside nested objects.
            items = content if isinstance(content, list) else []
            flat = np.fromiter(items, dtype=object, count=len(items))
            return flat.reshape(shape) if items else flat
        if isinstance(content, str):
            content = content.encode("latin1")
        return np.frombuffer(content, dtype).reshape(shape, order="F" if is_fortran else "C")


def numpy_from_buffer(content: Any, dtype: PendingDtype, shape: Any, order: str) -> PendingNumpy:
    pending = PendingNumpy()
    pending.restore((shape, dtype, order == "F", content))
    return pending


def numpy_scalar(dtype: PendingDtype, content: Any) -> object:
    if dtype.dtype().hasobject:
        return None
    return numpy_from_buffer(content, dtype, (), "C").array().item() if len(content) else ""
