"""Stand-ins for the callables that NumPy and joblib name in pickles. They only describe memory."""

import math
import re
from typing import Any

import numpy as np

from alphanet_pl.system.buffers import Array

_HOLDS_OBJECTS = 1


class UnreadableError(Exception):
    """A sound entry of a kind that is not read. The message says what it is."""


class PendingArray:
    """An array whose bytes may not have been read yet."""

    def array(self) -> Array:
        raise NotImplementedError


def checked_count(shape: Any) -> int:
    if len(shape) > 64 or not all(isinstance(n, int) and 0 <= n < 2**63 for n in shape):
        raise ValueError("an array has an impossible shape")
    return int(math.prod(shape))


class PendingDtype:
    def __init__(self, code: Any, *_: object) -> None:
        self.code = code if isinstance(code, str) else "unknown"
        self.state: Any = (3, "=", None, None, None, -1, -1, 0)

    @property
    def holds_objects(self) -> bool:
        return self.code[0] == "O" or bool(self.state[7] & _HOLDS_OBJECTS)

    @property
    def itemsize(self) -> int:
        return int(self.state[5] if self.state[5] >= 0 else self.code[1:])

    def dtype(self) -> np.dtype[Any]:
        if not re.fullmatch(r"[iu][1248]|f[248]|c(8|16)|b1|[US][1-9]\d{0,7}", self.code):
            raise UnreadableError(f"an array of NumPy's type {self.code[:20]}")
        return np.dtype(self.state[1] + self.code)


class PendingNumpy(PendingArray):
    def __init__(self, *_: object) -> None:
        self.state: Any = None
        self.axes: Any = None

    def array(self) -> Array:
        shape, dtype, is_fortran, content = self.state[-4:]
        count = checked_count(shape)
        if isinstance(content, list):
            # Filled one by one, as NumPy would otherwise look inside nested objects.
            return np.fromiter(content, dtype=object, count=count).reshape(shape)
        if not isinstance(dtype, PendingDtype):
            raise UnreadableError("an array of a type that NumPy does not have")
        if isinstance(content, str):
            content = content.encode("latin1")
        flat = np.frombuffer(content, dtype.dtype())
        array = flat.reshape(shape, order="F" if is_fortran else "C")
        return array if self.axes is None else array.transpose(self.axes)


def numpy_from_buffer(
    content: Any, dtype: Any, shape: Any, order: str, axes: Any = None
) -> PendingNumpy:
    pending = PendingNumpy()
    pending.state, pending.axes = (shape, dtype, order == "F", content), axes
    return pending


def numpy_scalar(dtype: Any, content: Any) -> object:
    if not isinstance(content, str | bytes | bytearray | memoryview) or len(content) > 2**16:
        return None
    try:
        return numpy_from_buffer(content, dtype, (), "C").array().item() if len(content) else ""
    except UnreadableError:
        return None
