"""Any supported binary file as named arrays. The format is told by content, not by suffix."""

import itertools
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from alphanet_pl.files.formats.archives import read_members, write_members
from alphanet_pl.files.formats.pickled_arrays import PendingArray
from alphanet_pl.files.formats.pickles import Foreign, Unpickler, load_pickle
from alphanet_pl.system.atomic import replacing
from alphanet_pl.system.buffers import BFLOAT16, Array, Cursor, map_file
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.limits import check_claim

SUFFIXES = (".pkl", ".pickle", ".npz", ".npy", ".pt", ".pth", ".safetensors")
_MAX_DEPTH = 8
_MAX_ENTRIES = 1_000_000
_MAX_LISTED_VALUES = 500_000_000
_SAFETENSORS_TYPES: dict[str, Any] = {
    "F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": BFLOAT16, "BOOL": "?",
    "I64": "<i8", "I32": "<i4", "I16": "<i2", "I8": "i1",
    "U64": "<u8", "U32": "<u4", "U16": "<u2", "U8": "u1",
}  # fmt: skip


@dataclass
class Container:
    """Arrays and texts under dotted keys. A file that is one bare array has the key "".

    `foreign` lists the code that the file names, and `unread` the keys that would have needed it.
    """

    path: Path
    arrays: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    foreign: list[str] = field(default_factory=list)
    unread: set[str] = field(default_factory=set)

    def refuse_foreign(self) -> None:
        if self.foreign:
            raise InputError(
                f"{self.path} names {listed(self.foreign, 3)}, which is code and not data; "
                "nothing was run. Save plain arrays or tensors (of a model, its state_dict())."
            )


def open_container(path: Path) -> Container:
    return _parse(path, map_file(path))[0]


@contextmanager
def edited_copy(source: Path, destination: Path) -> Iterator[Container]:
    """Yield `source`'s arrays to be changed in place; every other byte of it is copied as is."""
    buffer = memoryview(bytearray(map_file(source)))
    container, members = _parse(source, buffer)
    yield container
    with replacing(destination) as scratch:
        if members:
            write_members(scratch, members)
        else:
            scratch.write_bytes(buffer)


def _parse(path: Path, buffer: memoryview) -> tuple[Container, dict[str, memoryview]]:
    container = Container(path)
    members: dict[str, memoryview] = {}
    start = bytes(buffer[:9])
    try:
        if start.startswith(b"PK\x03\x04"):
            members = read_members(path, buffer)
            content = _from_archive(container, members)
        elif start.startswith(b"\x93NUMPY"):
            content = _from_npy(container, buffer)
        elif start[4:] == b"\0\0\0\0{":
            content = _from_safetensors(path, buffer)
        elif start.startswith((b"\x80", b"(", b"}", b"]", b"c")):
            content = load_pickle(buffer, container.foreign)
        else:
            raise InputError(
                f"{path} is not a NumPy, PyTorch, safetensors or pickle file: it begins with "
                f"{start!r}. If it was downloaded, check that the download holds the data."
            )
        _collect(container, "", content, 0, itertools.count())
    except InputError:
        raise
    # A damaged file can make a parser raise nearly anything.
    except Exception as error:
        raise InputError(
            f"{path} is damaged or truncated ({str(error)[:120] or type(error).__name__}). "
            "Copy, download or save the file again."
        ) from error
    return container, members


def _from_archive(container: Container, members: dict[str, memoryview]) -> Any:
    for name, content in members.items():
        root, _, rest = name.partition("/")
        if rest == "data.pkl":
            if bytes(members.get(f"{root}/byteorder", b"little")) != b"little":
                raise ValueError("its tensors are not little-endian")
            records = {n.removeprefix(f"{root}/data/"): held for n, held in members.items()}
            return Unpickler(Cursor(content), container.foreign, records.__getitem__).load()
    return {
        name.removesuffix(".npy"): _from_npy(container, content)
        for name, content in members.items()
        if name.endswith(".npy")
    }


def _from_npy(container: Container, buffer: memoryview) -> Any:
    cursor: Any = Cursor(buffer)
    major, _ = np.lib.format.read_magic(cursor)
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):
        shape, is_fortran, dtype = read_header(cursor)
    if dtype.hasobject:
        content = load_pickle(cursor.take(cursor.remaining), container.foreign)
        array = content.array() if isinstance(content, PendingArray) else None
        return array.item() if array is not None and array.ndim == 0 else array
    size = check_claim(container.path, shape, max(dtype.itemsize, 1), cursor.remaining)
    return np.frombuffer(cursor.take(size), dtype).reshape(shape, order="F" if is_fortran else "C")


def _from_safetensors(path: Path, buffer: memoryview) -> dict[str, Array]:
    # The library checks the header against the file, but it would copy the arrays.
    with safetensors.safe_open(path, framework="numpy"):
        pass
    cursor = Cursor(buffer)
    header = json.loads(cursor.read(int.from_bytes(cursor.read(8), "little")))
    data = cursor.take(cursor.remaining)
    return {
        key: np.frombuffer(
            data[slice(*entry["data_offsets"])], _SAFETENSORS_TYPES[entry["dtype"]]
        ).reshape(entry["shape"])
        for key, entry in header.items()
        if key != "__metadata__" and entry["dtype"] in _SAFETENSORS_TYPES
    }


def _collect(container: Container, key: str, value: Any, depth: int, visits: Iterator[int]) -> None:
    # Visits are counted, not results: a small pickle can refer to one dictionary a billion times.
    if next(visits) > _MAX_ENTRIES:
        raise ValueError(f"it has over {_MAX_ENTRIES:,} entries")
    if depth > _MAX_DEPTH:
        return
    if isinstance(value, PendingArray):
        container.arrays[key] = value.array()
    elif isinstance(value, np.ndarray):
        container.arrays[key] = value
    elif isinstance(value, list | tuple) and (array := _from_list(value, key)) is not None:
        container.arrays[key] = array
    elif isinstance(value, dict | list | tuple):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            inner = str(name) if isinstance(name, str | int) else "?"
            _collect(container, f"{key}.{inner}" if key else inner, item, depth + 1, visits)
    elif isinstance(value, str):
        container.texts[key] = value
    elif isinstance(value, Foreign):
        container.unread.add(key)


def _from_list(items: list[Any] | tuple[Any, ...], key: str) -> Array | None:
    """A list of values, or of equal rows, as one array."""
    kinds = set(map(type, items))
    if kinds <= {int, float, bool} or kinds == {str}:
        return np.array(items, dtype=object if kinds == {str} else None)
    # A pair at the top is (features, labels) or (weight, bias), not two rows.
    if not key and len(items) == 2:
        return None
    if all(issubclass(kind, PendingArray) for kind in kinds):
        rows = [item.array() for item in items]
    elif kinds == {list} and len(items) * max(map(len, items)) <= _MAX_LISTED_VALUES:
        if any(not isinstance(value, int | float) for item in items for value in item):
            return None
        rows = [np.array(item) for item in items]
    else:
        return None
    if len({(row.shape, row.dtype) for row in rows}) > 1 or rows[0].ndim > 1:
        return None
    return np.stack(rows) if len(rows) * rows[0].size <= _MAX_LISTED_VALUES else None
