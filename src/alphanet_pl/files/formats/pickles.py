"""An unpickler that imports nothing and calls nothing that a file names.

`torch.load(weights_only=True)` does not serve: it cannot read tensors in a plain pickle, refuses
checkpoints that carry their project's config object, and copies what could be mapped.
"""

import pickle
import struct
from collections.abc import Callable
from typing import Any, ClassVar

from alphanet_pl.files.formats import pickled_arrays as arrays
from alphanet_pl.system.buffers import Cursor

_TORCH_MAGIC = 0x1950A86A20F9469CFC6C


class Foreign:
    """What stands where a file names anything else. It accepts every pickle step and does none."""

    def __call__(self, *_: object) -> "Foreign":
        return self

    def _ignore(self, *_: object) -> None:
        pass

    __setitem__ = append = extend = add = _ignore


def _tensor(storage: Any, *layout: Any) -> Any:
    return storage if isinstance(storage, Foreign) else arrays.PendingTensor(storage, *layout)


class Unpickler(pickle._Unpickler):
    """Built on the pure-Python unpickler, whose steps can be replaced one by one."""

    stack: list[Any]
    dispatch: ClassVar[dict[int, Callable[[Any], None]]] = dict(pickle._Unpickler.dispatch)

    def __init__(
        self, cursor: Cursor, foreign: list[str], records: Callable[[str], memoryview] | None = None
    ) -> None:
        super().__init__(cursor, encoding="latin1")
        self.cursor, self.foreign, self.records = cursor, foreign, records
        self.storages: dict[str, arrays.Storage] = {}

    def find_class(self, module: str, name: str, /) -> Any:
        if module == "torch" and name in arrays.STORAGE_TYPES:
            return arrays.STORAGE_TYPES[name]
        known: dict[str, Any] = {
            "collections.OrderedDict": lambda items=(): dict(items),
            "_codecs.encode": lambda text, _: text.encode("latin1"),
            "numpy.ndarray": None,
            "numpy.dtype": arrays.PendingDtype,
            "numpy.core.multiarray._reconstruct": arrays.PendingNumpy,
            "numpy.core.multiarray.scalar": arrays.numpy_scalar,
            "numpy.core.numeric._frombuffer": arrays.numpy_from_buffer,
            "torch._utils._rebuild_tensor": _tensor,
            "torch._utils._rebuild_tensor_v2": _tensor,
            "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
            "torch._utils._rebuild_parameter_with_state": lambda tensor, *_: tensor,
            "torch.storage._load_from_bytes": self._embedded_storage,
        }
        full_name = f"{module.replace('numpy._core', 'numpy.core')}.{name}"
        if full_name in known:
            return known[full_name]
        if full_name not in self.foreign:
            self.foreign.append(full_name)
        return Foreign()

    def _embedded_storage(self, content: Any) -> Any:
        return load_pickle(memoryview(content), self.foreign)

    def persistent_load(self, pid: Any) -> Any:
        if pid[0] != "storage" or isinstance(pid[1], Foreign):
            return Foreign()
        key = str(pid[2])
        if key not in self.storages:
            self.storages[key] = arrays.Storage(pid[1], self.records(key) if self.records else None)
        return self.storages[key]

    def _build(self) -> None:
        state = self.stack.pop()
        if isinstance(self.stack[-1], arrays.PendingNumpy | arrays.PendingDtype):
            self.stack[-1].restore(state)

    def _drop_arguments(self, count: int) -> None:
        del self.stack[-count:]
        self.stack[-1] = Foreign()

    def _map_bytes(self, length_format: str) -> None:
        (size,) = struct.unpack(length_format, self.cursor.read(struct.calcsize(length_format)))
        self.stack.append(self.cursor.take(size))

    dispatch[pickle.BUILD[0]] = _build
    dispatch[pickle.NEWOBJ[0]] = lambda self: self._drop_arguments(1)
    dispatch[pickle.NEWOBJ_EX[0]] = lambda self: self._drop_arguments(2)
    dispatch[pickle.BINBYTES[0]] = lambda self: self._map_bytes("<I")
    dispatch[pickle.BINBYTES8[0]] = lambda self: self._map_bytes("<Q")
    dispatch[pickle.BYTEARRAY8[0]] = lambda self: self._map_bytes("<Q")
    # Frames only batch reads, and would copy what is to be mapped.
    dispatch[pickle.FRAME[0]] = lambda self: self.cursor.read(8)
    # The extension registry hands out callables without asking find_class.
    del dispatch[pickle.EXT1[0]], dispatch[pickle.EXT2[0]], dispatch[pickle.EXT4[0]]


def load_pickle(buffer: memoryview, foreign: list[str]) -> Any:
    """Read a plain pickle or PyTorch's older format. Foreign names are added to `foreign`."""
    cursor = Cursor(buffer)
    first = Unpickler(cursor, foreign).load()
    if not (isinstance(first, int) and first == _TORCH_MAGIC):
        return first
    for _header in ("protocol", "system"):
        Unpickler(cursor, foreign).load()
    unpickler = Unpickler(cursor, foreign)
    content = unpickler.load()
    for key in Unpickler(cursor, foreign).load():
        storage = unpickler.storages[key]
        (count,) = struct.unpack("<q", cursor.read(8))
        storage.content = cursor.take(count * storage.dtype.itemsize)
    return content
