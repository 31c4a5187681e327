"""Inert stand-ins for the classes and functions that pickles name."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from alphanet_pl.system.buffers import BFLOAT16, FLOAT8, Array

_HOLDS_OBJECTS = 1


class UnreadableError(Exception):
    """An undamaged entry of a kind that is not supported. The message says what it is."""


class PendingArray:
    """An array whose bytes may not have been read yet."""

    def array(self) -> Array:
        """Build the array, as a view of the file's bytes where possible."""
        raise NotImplementedError


def count_elements(shape: Any) -> int:
    """Count the elements of an array, after checking a shape that a file states."""
    if len(shape) > 64 or not all(isinstance(n, int) and 0 <= n < 2**63 for n in shape):
        raise ValueError("an array has an impossible shape")
    return int(math.prod(shape))


class PendingDtype:
    """A pickled NumPy dtype."""

    def __init__(self, code: Any, *_: object) -> None:
        self.code = code if isinstance(code, str) else "unknown"
        self.state: Any = (3, "=", None, None, None, -1, -1, 0)

    @property
    def holds_objects(self) -> bool:
        """Whether values of this type are Python objects."""
        return self.code[0] == "O" or bool(self.state[7] & _HOLDS_OBJECTS)

    @property
    def itemsize(self) -> int:
        """The size of one value in bytes."""
        return int(self.state[5] if self.state[5] >= 0 else self.code[1:])

    def dtype(self) -> np.dtype[Any]:
        """Build the real dtype, if it is one of numbers or of strings."""
        if not re.fullmatch(r"[iu][1248]|f[248]|c(8|16)|b1|[US][1-9]\d{0,7}", self.code):
            raise UnreadableError(f"an array of NumPy's type {self.code[:20]}")
        return np.dtype(self.state[1] + self.code)


class PendingNumpy(PendingArray):
    """A pickled NumPy array."""

    def __init__(self, *_: object) -> None:
        self.state: Any = None
        self.axes: Any = None

    def array(self) -> Array:
        """Build the array from its pickled state."""
        shape, dtype, is_fortran, content = self.state[-4:]
        count = count_elements(shape)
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
    """Stand in for the function that rebuilds an array of pickle protocol 5."""
    pending = PendingNumpy()
    pending.state, pending.axes = (shape, dtype, order == "F", content), axes
    return pending


def numpy_scalar(dtype: Any, content: Any) -> object:
    """Rebuild a NumPy scalar as a Python value, or as None if it is not supported."""
    if not isinstance(content, str | bytes | bytearray | memoryview) or len(content) > 2**16:
        return None
    try:
        return numpy_from_buffer(content, dtype, (), "C").array().item() if len(content) else ""
    except UnreadableError:
        return None


# Ordinary values such as sets and dates. They are skipped, and are not reported as code.
_PLAIN_NAMES = re.compile(
    r"builtins\.(set|frozenset|complex|range|slice|Ellipsis|list|tuple|dict|object|int|float|str"
    r"|bool)|collections\.deque|argparse\.Namespace|types\.SimpleNamespace|array\.\w+"
    r"|(pathlib|pathlib\._local)\.\w*Path|datetime\.\w+|decimal\.Decimal|fractions\.Fraction"
    r"|uuid\.UUID|numpy\.(ndarray|matrix|memmap|(rec\.)?recarray|record|bool_?|str_|object_)"
    r"|numpy\.(ma\.core\.(_mareconstruct|MaskedArray)|random\.[\w.]+|dtypes\.\w+)"
    r"|numpy\.core\._internal\._convert_to_stringdtype_kwargs"
    r"|(numpy|torch)\.(q?u?int|b?float|b?complex|bits)\d\w*"
    r"|torch\.(bool|Size|device|Tensor|per_\w+_affine|serialization\._get_layout)"
    r"|torch\.(_utils\._rebuild_\w+|nn\.parameter\.\w+|torch_version\.TorchVersion)"
)
_TENSOR_KINDS = {
    "torch._utils._rebuild_sparse_tensor": "a sparse tensor",
    "torch._utils._rebuild_nested_tensor": "a nested tensor",
    "torch._utils._rebuild_meta_tensor_no_storage": "a tensor without values (on the meta device)",
    "torch._utils._rebuild_wrapper_subclass": "a tensor that only its own class can decode",
    "numpy.ma.core._mareconstruct": "a masked array",
}


class Placeholder:
    """An inert stand-in for a class, a function or its result, which keeps what it is handed.

    `fields` are a tuple's, `entries` a dictionary's, `members` a list's and `state` an object's.
    """

    def __init__(self, name: str, fields: Any = ()) -> None:
        self.name, self.fields = name, fields
        self.state: Any = None
        self.entries: dict[Any, Any] = {}
        self.members: list[Any] = []
        self.append, self.extend = self.members.append, self.members.extend

    def __call__(self, *_: object) -> "Placeholder":
        return Placeholder(self.name)

    @property
    def is_code(self) -> bool:
        """Whether it stands for more than an ordinary value, such as a set or a date."""
        return not _PLAIN_NAMES.fullmatch(self.name)

    @property
    def array_kind(self) -> str | None:
        """A description such as "a sparse matrix", if it is an unsupported kind of array."""
        is_sparse = self.name.startswith("scipy.sparse.")
        return "a sparse matrix" if is_sparse else _TENSOR_KINDS.get(self.name)


def new_instance(cls: Any, fields: Any) -> Placeholder:
    """Stand in for `cls.__new__`."""
    return Placeholder(cls.name if isinstance(cls, Placeholder) else "builtins.object", fields)


def reconstruct(cls: Any, _base: Any, content: Any) -> Placeholder:
    """Stand in for `copyreg._reconstructor`, which pickle protocols 0 and 1 use for instances."""
    instance = new_instance(cls, content if isinstance(content, tuple | list) else ())
    instance.entries = content if isinstance(content, dict) else {}
    return instance


def safe_key(key: Any) -> Any:
    """Replace a dictionary key that is not a string or a number by an anonymous one.

    Hashing a deeply nested tuple can take for ever, or end the process.
    """
    return key if key is None or isinstance(key, str | int | float) else object()


def build_dict(content: Any = ()) -> dict[Any, Any]:
    """Build a dictionary from unpickled pairs."""
    if isinstance(content, dict):
        return content
    return {safe_key(key): value for key, value in content}


# In the last two storage types, two or four values share a byte.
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
    """A pickled PyTorch tensor: a strided view of a storage."""

    storage: Any
    offset: int
    shape: Any
    strides: Any
    flags: Any = None
    type_name: str | None = None
    # A quantised tensor's scheme, scales, zero points and, if they vary, the axis along which.
    quantiser: Any = None

    def array(self) -> Array:
        """Build the view, after checking that it lies within the storage."""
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
        count = count_elements(self.shape)
        count_elements((self.offset,))
        count_elements(self.strides)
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
        """Return a quantised tensor's scales and zero points, shaped to broadcast against it."""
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
    name = values[6].name if isinstance(values[6], Placeholder) else "unknown"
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
