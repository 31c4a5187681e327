"""An unpickler that imports nothing and calls nothing that a file names.

`torch.load(weights_only=True)` is not enough: it cannot read tensors in a plain pickle, refuses
checkpoints that carry their project's config object, and copies what could be mapped.
"""

import pickle
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from alphanet_pl.formats import stand_ins
from alphanet_pl.formats.stand_ins import STORAGE_TYPES, TENSOR_BUILDERS, Placeholder, Storage
from alphanet_pl.system.buffers import Cursor


@dataclass
class TextEdits:
    """Edits to the arrays in a pickle of protocol 2 or lower, which stores their bytes as text."""

    buffer: memoryview
    _positions: dict[int, tuple[str, int, int]] = field(default_factory=dict)
    _copies: dict[int, bytearray] = field(default_factory=dict)

    def record(self, text: str, start: int, stop: int) -> None:
        """Remember the position of a string in the pickle."""
        self._positions[id(text)] = text, start, stop

    def editable_copy(self, text: str) -> bytearray:
        """Return the bytes that a text stands for, as a buffer whose changes are kept."""
        return self._copies.setdefault(id(text), bytearray(text, "latin1"))

    def pieces(self) -> list[bytes | memoryview]:
        """Return the edited pickle in pieces: `buffer` alone if no text changed."""
        pieces: list[bytes | memoryview] = []
        position = 0
        for key in sorted(self._copies, key=lambda key: self._positions[key][1]):
            text, start, stop = self._positions[key]
            if (edited := self._copies[key].decode("latin1")) != text:
                content = edited.encode()
                step = pickle.BINUNICODE + struct.pack("<I", len(content)) + content
                pieces += [self.buffer[position:start], step]
                position = stop
        return [*pieces, self.buffer[position:]]


_TORCH_MAGIC = 0x1950A86A20F9469CFC6C
_RENAMED = {"numpy._core": "numpy.core", "__builtin__": "builtins", "copy_reg": "copyreg"}
_BUILDERS: dict[str, Any] = TENSOR_BUILDERS | {
    "builtins.bytes": lambda content=b"": content,
    "builtins.bytearray": lambda content=b"", *_: content,
    "collections.defaultdict": lambda *_: {},
    "copyreg._reconstructor": stand_ins.reconstruct,
    "copyreg.__newobj__": lambda cls, *_: stand_ins.new_instance(cls, ()),
    "numpy.dtype": stand_ins.PendingDtype,
    "numpy.core.multiarray._reconstruct": stand_ins.PendingNumpy,
    "numpy.core.multiarray.scalar": stand_ins.numpy_scalar,
    "numpy.core.numeric._frombuffer": stand_ins.numpy_from_buffer,
}
_JOBLIB_ARRAY = "joblib.numpy_pickle.NumpyArrayWrapper"
_STORAGE_AS_TEXT = re.compile(r"\('storage', <class '([\w.]+)\.(\w+)'>, '(\w+)'")


class Unpickler(pickle._Unpickler):
    """An unpickler that builds placeholders instead of the objects that a file names.

    It extends the pure-Python unpickler, whose opcodes can be replaced one by one.
    """

    stack: list[Any]
    pop_mark: Callable[[], list[Any]]
    dispatch: ClassVar[dict[int, Callable[[Any], None]]] = dict(pickle._Unpickler.dispatch)

    def __init__(
        self,
        cursor: Cursor,
        code_names: list[str],
        records: Callable[[str], memoryview] | None = None,
        edits: TextEdits | None = None,
    ) -> None:
        super().__init__(cursor, encoding="latin1")
        self.cursor, self.code_names, self.records, self.edits = cursor, code_names, records, edits
        self.storages: dict[str, Storage] = {}
        self._decoded: dict[tuple[str, int], tuple[Any, Any]] = {}

    def find_class(self, module: str, name: str, /) -> Any:
        """Return a safe builder for a known name, and a `Placeholder` for any other."""
        if module in ("torch", "torch.cuda", "torch.storage") and name in STORAGE_TYPES:
            return STORAGE_TYPES[name]
        for old, new in _RENAMED.items():
            module = module.replace(old, new)
        full_name = f"{module}.{name}"[:200].removeprefix("sklearn.externals.")
        if full_name == "_codecs.encode":
            return lambda text, _: self._once(self._bytes_of, text)
        if full_name == "torch.storage._load_from_bytes":
            return lambda content: self._once(self._storage_of, content)
        if full_name in ("collections.OrderedDict", "collections.Counter"):
            return lambda items=(): self._once(stand_ins.build_dict, items) if items else {}
        if full_name in _BUILDERS:
            return _BUILDERS[full_name]
        found = Placeholder(full_name)
        is_new = len(self.code_names) < 1000 and full_name not in (_JOBLIB_ARRAY, *self.code_names)
        if is_new and found.is_code:
            self.code_names.append(full_name)
        return found

    def _once(self, decode: Callable[[Any], Any], content: Any) -> Any:
        """Decode content only once, since a tiny pickle can refer to it any number of times."""
        key = decode.__name__, id(content)
        if key not in self._decoded:
            self._decoded[key] = content, decode(content)
        return self._decoded[key][1]

    def _bytes_of(self, text: str) -> bytes | bytearray:
        return self.edits.editable_copy(text) if self.edits else text.encode("latin1")

    def _storage_of(self, content: Any) -> Any:
        return load_pickle(memoryview(content), self.code_names)

    def persistent_load(self, pid: Any) -> Any:
        """Resolve one of PyTorch's references to a tensor's storage."""
        if isinstance(pid, str) and (found := _STORAGE_AS_TEXT.match(pid)):
            pid = "storage", self.find_class(found[1], found[2]), found[3]
        kind = pid[0] if isinstance(pid, tuple) and pid else None
        if kind == "module":
            return pid[1]
        if (
            kind != "storage"
            or isinstance(pid[1], Placeholder)
            or not isinstance(pid[2], str | int)
        ):
            return Placeholder("a persistent id")
        key = str(pid[2])
        if key not in self.storages:
            self.storages[key] = Storage(pid[1], self.records(key) if self.records else None)
        is_view = len(pid) > 5 and pid[5] is not None
        return Placeholder("a view of a storage") if is_view else self.storages[key]

    def _build(self) -> None:
        state, target = self.stack.pop(), self.stack[-1]
        if isinstance(target, Placeholder) and target.name == _JOBLIB_ARRAY:
            self.stack[-1] = self._joblib_array(state)
        elif isinstance(target, Placeholder | stand_ins.PendingNumpy | stand_ins.PendingDtype):
            target.state = state

    def _joblib_array(self, state: dict[str, Any]) -> Any:
        """Read an array's content, which joblib puts right after its description."""
        dtype, shape = state["dtype"], state["shape"]
        if not isinstance(dtype, stand_ins.PendingDtype) or dtype.holds_objects:
            return Unpickler(self.cursor, self.code_names).load()
        if state.get("numpy_array_alignment_bytes") is not None:
            self.cursor.take(self.cursor.read(1)[0])
        content = self.cursor.take(stand_ins.count_elements(shape) * dtype.itemsize)
        return stand_ins.numpy_from_buffer(content, dtype, shape, state["order"])

    def _new_object(self, has_keywords: bool) -> None:
        if has_keywords:
            self.stack.pop()
        fields = self.stack.pop()
        self.stack[-1] = stand_ins.new_instance(self.stack[-1], fields)

    def _set_items(self, items: list[Any]) -> None:
        target = self.stack[-1]
        entries = target.entries if isinstance(target, Placeholder) else target
        dict.update(entries, stand_ins.build_dict(zip(items[::2], items[1::2], strict=True)))

    def _new_dictionary(self) -> None:
        items = self.pop_mark()
        self.stack.append({})
        self._set_items(items)

    def _add_to_set(self, *, is_new: bool) -> None:
        self.pop_mark()
        if is_new:
            self.stack.append(Placeholder("builtins.frozenset"))

    def _map_bytes(self, length_format: str) -> None:
        (size,) = struct.unpack(length_format, self.cursor.read(struct.calcsize(length_format)))
        self.stack.append(self.cursor.take(size))

    def _text(self, step: bytes) -> None:
        start = self.cursor.position - 1
        pickle._Unpickler.dispatch[step[0]](self)  # type: ignore[arg-type]
        if self.edits:
            self.edits.record(self.stack[-1], start, self.cursor.position)

    def _extension(self, size: int) -> None:
        self.stack.append(self.find_class("copyreg", f"extension_{self.cursor.read(size).hex()}"))

    dispatch[pickle.BUILD[0]] = _build
    dispatch[pickle.NEWOBJ[0]] = lambda self: self._new_object(has_keywords=False)
    dispatch[pickle.NEWOBJ_EX[0]] = lambda self: self._new_object(has_keywords=True)
    dispatch[pickle.DICT[0]] = _new_dictionary
    dispatch[pickle.SETITEM[0]] = lambda s: s._set_items([s.stack.pop(-2), s.stack.pop()])
    dispatch[pickle.SETITEMS[0]] = lambda self: self._set_items(self.pop_mark())
    dispatch[pickle.EMPTY_SET[0]] = lambda self: self.stack.append(Placeholder("builtins.set"))
    dispatch[pickle.ADDITEMS[0]] = lambda self: self._add_to_set(is_new=False)
    dispatch[pickle.FROZENSET[0]] = lambda self: self._add_to_set(is_new=True)
    dispatch[pickle.SHORT_BINBYTES[0]] = lambda self: self._map_bytes("<B")
    dispatch[pickle.BINBYTES[0]] = lambda self: self._map_bytes("<I")
    dispatch[pickle.BINBYTES8[0]] = lambda self: self._map_bytes("<Q")
    dispatch[pickle.BYTEARRAY8[0]] = lambda self: self._map_bytes("<Q")
    dispatch[pickle.UNICODE[0]] = lambda self: self._text(pickle.UNICODE)
    dispatch[pickle.BINUNICODE[0]] = lambda self: self._text(pickle.BINUNICODE)
    # Frames only batch reads, and would copy what is to be mapped.
    dispatch[pickle.FRAME[0]] = lambda self: self.cursor.read(8)
    # The extension registry hands out callables without asking find_class.
    dispatch[pickle.EXT1[0]] = lambda self: self._extension(1)
    dispatch[pickle.EXT2[0]] = lambda self: self._extension(2)
    dispatch[pickle.EXT4[0]] = lambda self: self._extension(4)


def load_pickle(buffer: memoryview, code_names: list[str], edits: TextEdits | None = None) -> Any:
    """Read a plain pickle, joblib's, or PyTorch's older format.

    The classes and functions that it refers to are appended to `code_names`.
    """
    cursor = Cursor(buffer)
    first = Unpickler(cursor, code_names, edits=edits).load()
    if not (isinstance(first, int) and first == _TORCH_MAGIC):
        return first
    for _header in ("protocol", "system"):
        Unpickler(cursor, code_names).load()
    unpickler = Unpickler(cursor, code_names, edits=edits)
    content = unpickler.load()
    for key in Unpickler(cursor, code_names).load():
        storage = unpickler.storages[stand_ins.safe_key(key)]
        (count,) = struct.unpack("<q", cursor.read(8))
        storage.content = cursor.take(count * storage.dtype.itemsize)
    return content
