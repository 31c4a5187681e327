"""Reading any supported binary file as named arrays. The format is detected from the content."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from alphanet_pl.formats.archives import Codec, find_codec, read_members, write_edited
from alphanet_pl.formats.contents import Container, ContainerBuilder
from alphanet_pl.formats.pickles import TextEdits, Unpickler, load_pickle
from alphanet_pl.formats.stand_ins import PendingArray, UnreadableError
from alphanet_pl.system.buffers import BFLOAT16, FLOAT8, Cursor, map_file
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.global_state import ignoring_warnings
from alphanet_pl.system.limits import check_claim
from alphanet_pl.system.writing import replacing

SUFFIXES = (".pkl", ".pickle", ".npz", ".npy", ".pt", ".pth", ".safetensors")
_SAVE_TABLE = "Save the table as CSV or Parquet."
_SAVE_ARRAYS = "Save features and labels, or a head's weight and bias, with numpy.savez."
# Formats that users bring and that are not read, by suffix: what each is, and what to save.
UNSUPPORTED = {
    suffix: f"{name}, which is not supported. {advice}"
    for suffixes, name, advice in (
        (".h5 .hdf5 .hdf .h5ad", "an HDF5 file", f"Read it with h5py or Keras. {_SAVE_ARRAYS}"),
        (".xlsx .xlsm .xls", "an Excel workbook", "Save the sheet as CSV UTF-8."),
        (".ods", "an OpenDocument spreadsheet", "Save the sheet as CSV."),
        (
            ".onnx",
            "an ONNX model",
            "Give the checkpoint that it was exported from, or save its last layer with "
            "numpy.savez(FILE, weight=..., bias=...), the weight as classes × width.",
        ),
        (".keras", "a Keras model", f"{_SAVE_ARRAYS} The weight is the last kernel, transposed."),
        (".mat", "a MATLAB file", f"Read it with scipy.io.loadmat. {_SAVE_ARRAYS}"),
        (".rds .rdata .rda", "an R data file", _SAVE_TABLE),
        (".tfrecord .tfrecords", "a TFRecord file", _SAVE_ARRAYS),
        (".svm .libsvm .svmlight", "a LIBSVM file", f"Read it with scikit-learn. {_SAVE_ARRAYS}"),
        (".arff", "a Weka file", _SAVE_TABLE),
        (".avro .orc", "an Avro or ORC table", _SAVE_TABLE),
    )
    for suffix in suffixes.split()
}
_UNSUPPORTED_STARTS = {b"\x89HDF\r\n": ".h5", b"\xd0\xcf\x11\xe0": ".xls", b"MATLAB ": ".mat"}
_PICKLE_START = re.compile(rb"[\x80(}\]]|c[\w.]+\n[\w.]+\n[p(q]|L\d+L\n")
_SAFETENSORS_TYPES: dict[str, Any] = {
    "F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": BFLOAT16, "BOOL": "?", "C64": "<c8",
    "I64": "<i8", "I32": "<i4", "I16": "<i2", "I8": "i1",
    "U64": "<u8", "U32": "<u4", "U16": "<u2", "U8": "u1",
    "F8_E4M3": FLOAT8["float8_e4m3fn"], "F8_E4M3FNUZ": FLOAT8["float8_e4m3fnuz"],
    "F8_E5M2": FLOAT8["float8_e5m2"], "F8_E5M2FNUZ": FLOAT8["float8_e5m2fnuz"],
}  # fmt: skip
# NumPy refuses to parse a longer header, which only an array of many named fields has.
_LONGEST_NPY_HEADER = 10_000


def open_container(path: Path) -> Container:
    """Open a NumPy, PyTorch, safetensors, joblib or pickle file, mapping its arrays if possible."""
    return _File(path, editable=False).container


def refuse_unsupported(path: Path) -> None:
    """Refuse a file whose content or suffix shows an `UNSUPPORTED` format."""
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(4096)
    marked = (suffix for mark, suffix in _UNSUPPORTED_STARTS.items() if start.startswith(mark))
    is_workbook = start.startswith(b"PK") and re.search(rb"\[Content_Types\]\.xml|xl/work", start)
    suffix = next(marked, ".xlsx" if is_workbook else path.suffix.lower())
    if suffix in UNSUPPORTED:
        raise InputError(f"{path} is {UNSUPPORTED[suffix]}")


@contextmanager
def edited_copy(source: Path, destination: Path) -> Iterator[Container]:
    """Yield `source`'s arrays to be changed in place, then write the file to `destination`.

    Everything else in the file is copied as it is.
    """
    file = _File(source, editable=True)
    yield file.container
    with replacing(destination, overwrite=False) as scratch:
        file.write(scratch)


class _File:
    """A parsed file, which can be written again after its arrays were edited in place."""

    def __init__(self, path: Path, *, editable: bool) -> None:
        self.path, self.editable, self.container = path, editable, Container(path)
        self.buffer = map_file(path, editable=editable)
        self.codec: Codec | None = None
        self.members: dict[str, memoryview] = {}
        self.edits: TextEdits | None = None
        try:
            content = self._parse()
            size = sum(map(len, self.members.values())) or len(self.buffer)
            ContainerBuilder(self.container, size).add(content)
        except (InputError, MemoryError):
            raise
        # A damaged file can make a parser raise nearly anything.
        except Exception as error:
            raise InputError(
                f"{path} is damaged or truncated ({str(error)[:120] or type(error).__name__}). "
                "Copy, download or save the file again."
            ) from error

    def write(self, destination: Path) -> None:
        pieces = self.edits.pieces() if self.edits else [self.buffer]
        if self.members:
            members = dict(self.members)
            for name, content in self.members.items():
                if self.edits and content is self.edits.buffer and len(pieces) > 1:
                    members[name] = memoryview(b"".join(pieces))
            write_edited(self.path, self.buffer, members, destination)
        else:
            with destination.open("wb") as file:
                file.writelines([self.codec.compress(b"".join(pieces))] if self.codec else pieces)

    def _parse(self) -> Any:
        start = bytes(self.buffer[:256])
        if start[4:9] == b"\0\0\0\0{":
            return self._safetensors()
        if start.startswith(b"PK\x03\x04"):
            return self._archive()
        if codec := find_codec(start):
            self.codec, self.buffer = codec, codec.unpack(self.path)
            start = bytes(self.buffer[:256])
        if start.startswith(b"\x93NUMPY"):
            return self._npy(self.buffer)
        if _PICKLE_START.match(start):
            return load_pickle(self.buffer, self.container.code_names, self._edits_of(self.buffer))
        if not start.startswith(b"version https://git-lfs"):
            refuse_unsupported(self.path)
        fix = "If it was downloaded, check that the download holds the data."
        if self.codec:
            fix = "It is compressed: unpack it, and give the file that comes out."
        elif start.startswith(b"version https://git-lfs"):
            fix = "It is a Git LFS pointer: fetch the data with `git lfs pull`."
        raise InputError(
            f"{self.path} is not a NumPy, PyTorch, safetensors, joblib or pickle file: it begins "
            f"with {start[:9]!r}. {fix}"
        )

    def _edits_of(self, buffer: memoryview) -> TextEdits | None:
        self.edits = TextEdits(buffer) if self.editable else None
        return self.edits

    def _archive(self) -> Any:
        members = self.members = read_members(self.path, self.buffer)
        for name, content in members.items():
            root, _, rest = name.partition("/")
            if rest == "data.pkl":
                if bytes(members.get(f"{root}/byteorder", b"little")) == b"big":
                    raise InputError(
                        f"{self.path} was saved on a big-endian machine. Load it with PyTorch "
                        "here, and save it again."
                    )
                records = {n.removeprefix(f"{root}/data/"): held for n, held in members.items()}
                code_names, edits = self.container.code_names, self._edits_of(content)
                return Unpickler(Cursor(content), code_names, records.__getitem__, edits).load()
        if not any(name.endswith(".npy") for name in members):
            refuse_unsupported(self.path)
        return {
            name.removesuffix(".npy"): self._npy(content)
            for name, content in members.items()
            if name.endswith(".npy")
        }

    def _npy(self, buffer: memoryview) -> Any:
        cursor: Any = Cursor(buffer)
        formats = np.lib.format
        major, _ = formats.read_magic(cursor)
        header_size = int.from_bytes(buffer[8 : 10 if major == 1 else 12], "little")
        if _LONGEST_NPY_HEADER < header_size < len(buffer) and b"[(" in bytes(buffer[10:32]):
            return UnreadableError("an array of many named fields")
        read_header = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
        with ignoring_warnings():
            shape, is_fortran, dtype = read_header(cursor)
        if dtype.hasobject:
            content = load_pickle(cursor.take(cursor.remaining), self.container.code_names)
            return (
                content.array().item()
                if isinstance(content, PendingArray) and not shape
                else content
            )
        if not dtype.itemsize:
            return UnreadableError("an array of empty values")
        size = check_claim(self.path, shape, dtype.itemsize, cursor.remaining)
        flat = np.frombuffer(cursor.take(size), dtype)
        return flat.reshape(shape, order="F" if is_fortran else "C")

    def _safetensors(self) -> dict[str, Any]:
        # The library checks the header against the file, but it would copy the arrays.
        with safetensors.safe_open(self.path, framework="numpy"):
            pass
        cursor = Cursor(self.buffer)
        header = json.loads(cursor.read(int.from_bytes(cursor.read(8), "little")))
        data = cursor.take(cursor.remaining)
        return {
            key: np.frombuffer(
                data[slice(*entry["data_offsets"])], _SAFETENSORS_TYPES[entry["dtype"]]
            ).reshape(entry["shape"])
            if entry["dtype"] in _SAFETENSORS_TYPES
            else UnreadableError(f"a tensor of type {entry['dtype']}")
            for key, entry in header.items()
            if key != "__metadata__"
        }
