"""The contents of a file, flattened to arrays, texts and numbers under dotted keys."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from alphanet_pl.formats.stand_ins import PendingArray, PendingTensor, Placeholder, UnreadableError
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

CODE = "code"
_MAX_DEPTH = 40
_MAX_KEY_LENGTH = 1000
# A small pickle can refer to the same dictionary or row a billion times, so visits are limited.
_MAX_VISITS = 8
_SPARE_VALUES = 10_000_000


@dataclass
class Container:
    """The values in a file, by dotted key. A file that is one bare array has the key "".

    `code_names` lists the classes and functions that the file refers to. None of them was run.
    """

    path: Path
    arrays: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    code_names: list[str] = field(default_factory=list)
    # For each key that could not be read, CODE or a description such as "a sparse tensor".
    unread: dict[str, str] = field(default_factory=dict)
    # The class of each object whose attributes were read.
    classes: dict[str, str] = field(default_factory=dict)
    # The key of the dictionary, list or object that holds each array.
    holders: dict[str, str] = field(default_factory=dict)
    # The file that holds each array, where `path` is a folder.
    files: dict[str, Path] = field(default_factory=dict)

    def refuse_code(self) -> None:
        """Raise an `InputError` if the file refers to any class or function."""
        if any(name.startswith(("pandas.", "polars.")) for name in self.code_names):
            raise InputError(
                f"{self.path} holds a pickled DataFrame or Series, which cannot be read without "
                "running code; nothing was run. Save the table with to_parquet or to_csv."
            )
        if self.code_names:
            raise InputError(
                f"{self.path} names {listed(self.code_names, 3)}, which is code and not data; "
                "nothing was run. Save plain arrays or tensors (of a model, its state_dict())."
            )

    def require(self, key: str) -> None:
        """Raise an `InputError` if the file has this key and its value could not be read."""
        if self.unread.get(key) == CODE:
            self.refuse_code()
        if key in self.unread:
            raise InputError(
                f"{self.path}[{key}] is {self.unread[key]}, which cannot be read. "
                "Save it as a plain, dense array or tensor."
            )

    def enclosing_objects(self, key: str) -> list[str]:
        """List the keys of the objects that `key` lies within, from the outermost."""
        starts = ["", *(key[:index] for index, letter in enumerate(key) if letter == ".")]
        return [start for start in starts if start in self.classes]


def join_key(owner: str, name: str) -> str:
    """Build the dotted key of an entry of `owner`, which is "" at the top of a file."""
    return f"{owner}.{name}" if owner else name


class ContainerBuilder:
    """Flattens unpickled values into a container, in time and memory linear in the file's size."""

    def __init__(self, container: Container, size: int) -> None:
        self.container = container
        self._values_left = size * _MAX_VISITS + _SPARE_VALUES
        self._visits: Counter[int] = Counter()
        self._open: set[int] = set()

    def add(self, value: Any, key: str = "", holder: str = "") -> None:
        """Store a value, and whatever it contains, under `key`. `holder` is its parent's key."""
        container = self.container
        try:
            if (array := self._as_array(value, key)) is not None:
                container.arrays[key], container.holders[key] = array, holder
                if isinstance(value, PendingTensor):
                    for name, part in value.quantisation().items():
                        self.add(part, join_key(key, name), holder)
            elif isinstance(value, str):
                container.texts[key] = value
            elif isinstance(value, int | float):
                container.numbers[key] = value
            elif isinstance(value, UnreadableError):
                container.unread[key] = str(value)
            elif isinstance(value, Placeholder) and value.array_kind:
                container.unread[key] = value.array_kind
            elif isinstance(value, dict | list | tuple | Placeholder):
                self._add_children(value, key)
        except UnreadableError as error:
            container.unread[key] = str(error)

    def _add_children(self, value: Any, key: str) -> None:
        if id(value) in self._open or len(self._open) > _MAX_DEPTH or len(key) > _MAX_KEY_LENGTH:
            return
        self._open.add(id(value))
        for index, (name, child) in enumerate(self._children(value, key)):
            is_plain = isinstance(name, str) or (isinstance(name, int) and abs(name) < 2**64)
            inner = str(name)[:_MAX_KEY_LENGTH] if is_plain else f"?{index}"
            self.add(child, join_key(key, inner), key)
        self._open.remove(id(value))

    def _children(self, value: Any, key: str) -> Iterable[tuple[Any, Any]]:
        if not isinstance(value, Placeholder):
            return value.items() if isinstance(value, dict) else enumerate(value)
        if value.entries:
            return value.entries.items()
        self.container.unread[key] = CODE if value.is_code else f"a {value.name}"
        if not isinstance(value.state, dict):
            return enumerate(value.members or value.fields)
        if value.is_code:
            self.container.classes[key] = value.name
        # A whole nn.Module gets the keys of its state_dict().
        stores = {name: value.state.get(name) for name in ("_parameters", "_buffers", "_modules")}
        if all(isinstance(store, dict) for store in stores.values()):
            own = [pair for pair in value.state.items() if pair[0] not in stores]
            return [*own, *(pair for name in stores for pair in value.state[name].items())]
        return value.state.items()

    def _as_array(self, value: Any, key: str) -> Array | None:
        if isinstance(value, np.ndarray):
            return value
        if isinstance(value, PendingArray):
            array = value.array()
            self._spend(array.size if array.dtype.hasobject else 0)
            return array
        if isinstance(value, dict | list | tuple | Placeholder):
            self._visits[id(value)] += 1
            if self._visits[id(value)] > _MAX_VISITS:
                raise UnreadableError("one of many references to the same object")
        if isinstance(value, list | tuple):
            with suppress(UnreadableError):
                return self._from_list(value, key)
        return None

    def _from_list(self, items: list[Any] | tuple[Any, ...], key: str) -> Array | None:
        """Convert a list of values, or of rows of equal length, into one array."""
        kinds = set(map(type, items))
        if kinds <= {int, float, bool}:
            return np.array(items)
        if kinds <= {int, float, bool, str, type(None)}:
            return np.array(items, dtype=object)
        # A pair at the top is (features, labels) or (weight, bias), not two rows.
        if not key and len(items) == 2:
            return None
        if all(issubclass(kind, PendingArray) for kind in kinds):
            first = items[0].array()
            if first.ndim > 1 or getattr(items[0], "quantiser", None):
                return None
            self._spend(len(items) * first.size)
            rows = []
            for item in items:
                rows.append(item.array())
                if (rows[-1].shape, rows[-1].dtype) != (first.shape, first.dtype):
                    return None
            return np.stack(rows)
        if kinds == {list} and len(set(map(len, items))) == 1:
            self._spend(len(items) * len(items[0]))
            if all(isinstance(value, int | float) for item in items for value in item):
                return np.array(items)
        return None

    def _spend(self, values: int) -> None:
        if values > self._values_left:
            raise UnreadableError("a list that repeats its rows")
        self._values_left -= values
