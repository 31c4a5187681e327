"""Stand-ins for the callables that PyTorch names in pickles. They only describe memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from alphanet_pl.files.formats.pickled_arrays import PendingArray, UnreadableError, checked_count
from alphanet_pl.files.formats.pickled_objects import Foreign
from alphanet_pl.system.buffers import BFLOAT16, FLOAT8, Array

# Two or four values share a byte of the last two.
_PACKED = np.dtype("V1")
STORAGE_TYPES: dict[str, np.dtype[Any]] = {
    f"{name}Storage": np.dtype(code)
    for name, code in dict[str, Any](
        Double="<f8", Float="<f4", Half="<f2", BFloat16=BFLOAT16,
        Long="<i8", Int="<i4", Short="<i2", Char="i1", Byte="u1", Bool="?",
        ComplexDouble="<c16", ComplexFloat="<c8", Untyped="u1",
        QInt8="i1", QUInt8="u1", QInt32="<i4", QUInt4x2=_PACKED, QUInt2x4=_PACKED,
    ).items()
}  # fmt: skip
_NEWER_TYPES = FLOAT8 | {f"uint{8 * size}": np.dtype(f"<u{size}") for size in (2, 4, 8)}
# An expanded tensor repeats its storage, so a small file could otherwise ask for any memory.
_MOST_REPEATED = 1_000_000


@dataclass
class Storage:
    """A tensor's memory. In PyTorch's older format the bytes come after the pickle."""

    dtype: np.dtype[Any]
    content: memoryview | None = None


@dataclass
class PendingTensor(PendingArray):
    storage: Any
    offset: int
    shape: Any
    strides: Any
    flags: Any = None
    type_name: str | None = None
    # A quantised tensor's scheme, scales, zero points and, if they vary, the axis along which.
    quantiser: Any = None

    def array(self) -> Array:
        if not isinstance(self.storage, Storage):
            raise UnreadableError("a tensor in a kind of storage that is not known")
        dtype = _NEWER_TYPES.get(self.type_name, _PACKED) if self.type_name else self.storage.dtype
        if dtype == _PACKED:
            raise UnreadableError(f"a tensor of type {self.type_name or 'quint4x2 or quint2x4'}")
        if isinstance(self.flags, dict) and any(self.flags.values()):
            raise UnreadableError("a negated or conjugated view of a tensor")
        if self.storage.content is None:
            raise ValueError("a tensor has no data")
        flat = np.frombuffer(
            self.storage.content, dtype, len(self.storage.content) // dtype.itemsize
        )
        count = checked_count(self.shape)
        checked_count((self.offset,))
        checked_count(self.strides)
        if count == 0:
            return flat[:0].reshape(self.shape)
        steps = zip(self.shape, self.strides, strict=True)
        if self.offset + sum((length - 1) * stride for length, stride in steps) >= len(flat):
            raise ValueError(f"a tensor of shape {self.shape} claims more than it holds")
        if count > max(len(flat), _MOST_REPEATED):
            raise UnreadableError(f"a tensor that expands {len(flat):,} values to {count:,}")
        strides = [stride * flat.itemsize for stride in self.strides]
        return np.ndarray(self.shape, flat.dtype, flat, self.offset * flat.itemsize, strides)

    def quantisation(self) -> dict[str, Array]:
        """The scales and zero points of a quantised tensor, shaped to broadcast against it."""
        if self.quantiser is None:
            return {}
        _, scale, zero_point, *axis = self.quantiser
        shape = [-1 if [index] == axis else 1 for index in range(len(self.shape))]
        return {
            name: np.reshape(value.array() if isinstance(value, PendingArray) else value, shape)
            for name, value in (("q_scale", scale), ("q_zero_point", zero_point))
            if isinstance(value, PendingArray | int | float)
        }


def _second_version(*values: Any) -> PendingTensor:
    return PendingTensor(*values[:4], *values[6:7])


def _third_version(*values: Any) -> PendingTensor:
    name = values[6].name if isinstance(values[6], Foreign) else "unknown"
    tensor = PendingTensor(*values[:4], *values[7:8])
    tensor.type_name = name.removeprefix("torch.")
    return tensor


def _quantised(*values: Any) -> PendingTensor:
    storage, offset, shape, strides, quantiser = values[:5]
    return PendingTensor(storage, offset, shape, strides, quantiser=quantiser)


def _first(tensor: Any, *_: object) -> Any:
    return tensor


def _of_any_class(build: Any, _class: Any, arguments: Any, _attributes: Any) -> Any:
    return build(*arguments)


TENSOR_BUILDERS = {
    "torch._utils._rebuild_tensor": _second_version,
    "torch._utils._rebuild_tensor_v2": _second_version,
    "torch._utils._rebuild_tensor_v3": _third_version,
    "torch._utils._rebuild_qtensor": _quantised,
    "torch._utils._rebuild_parameter": _first,
    "torch._utils._rebuild_parameter_with_state": _first,
    "torch._utils._rebuild_device_tensor_from_cpu_tensor": _first,
    "torch._utils._rebuild_device_tensor_from_numpy": _first,
    "torch._tensor._rebuild_from_type": _of_any_class,
    "torch._tensor._rebuild_from_type_v2": _of_any_class,
}
