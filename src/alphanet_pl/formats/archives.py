"""Compressed files: zip archives, as in .npz and PyTorch files, and gzip and its like."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from alphanet_pl.system.buffers import Cursor, release_pages
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_UNPACKED_BYTES, check_limit

_LOCAL_HEADER_SIZE = 30
_CHECKSUM_STEP = 2**26
_STREAM_STEP = 2**22
_DIRECTORY_ENTRY_SIZE = 46
_ENCRYPTED, _HAS_DESCRIPTOR = 0x1, 0x8
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
# PyTorch's writer adds these itself, or they describe a layout that it may not repeat.
_PYTORCH_WRITER_RECORDS = (
    "version",
    ".data/version",
    ".data/serialization_id",
    ".storage_alignment",
)


def read_members(path: Path, buffer: memoryview) -> dict[str, memoryview]:
    """Read each member of a zip archive, as a view of `buffer` if it is not compressed."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        if any(m.flag_bits & _ENCRYPTED or m.compress_type not in _METHODS for m in members):
            raise InputError(
                f"{path} is encrypted, or its compression is not supported. Unpack it first."
            )
        packed = sum(m.file_size for m in members if m.compress_type != zipfile.ZIP_STORED)
        check_limit(path, "bytes to decompress", packed, MAX_UNPACKED_BYTES)
        return {
            member.filename: _view_member(member, buffer)
            if member.compress_type == zipfile.ZIP_STORED
            else _decompress_member(member, archive)
            for member in members
        }


def _decompress_member(member: zipfile.ZipInfo, archive: zipfile.ZipFile) -> memoryview:
    content = bytearray()
    with archive.open(member) as file:
        while piece := file.read(_CHECKSUM_STEP):
            content += piece
    return memoryview(content)


def _seek_content(member: zipfile.ZipInfo, buffer: memoryview) -> Cursor:
    cursor = Cursor(buffer)
    cursor.take(member.header_offset + _LOCAL_HEADER_SIZE - 4)
    cursor.take(sum(struct.unpack("<HH", cursor.read(4))))
    return cursor


def _view_member(member: zipfile.ZipInfo, buffer: memoryview) -> memoryview:
    content = _seek_content(member, buffer).take(member.file_size)
    checksum = 0
    for start in range(0, len(content), _CHECKSUM_STEP):
        checksum = zlib.crc32(content[start : start + _CHECKSUM_STEP], checksum)
        if len(content) > _CHECKSUM_STEP:
            release_pages(content)
    # torch.save can be told to write 0 instead of a checksum.
    if member.CRC not in (0, checksum):
        raise ValueError(f"the checksum of {member.filename} is wrong")
    return content


def write_edited(
    source: Path, buffer: memoryview, members: Mapping[str, memoryview], destination: Path
) -> None:
    """Write a copy of the archive `source`, with `members` as they were edited in `buffer`."""
    with zipfile.ZipFile(source) as archive:
        listing, directory = archive.infolist(), archive.start_dir
    files = [member for member in listing if not member.is_dir()]
    records = {name.partition("/")[2] for name in members}
    if all(
        members[member.filename].obj is buffer.obj
        if member.compress_type == zipfile.ZIP_STORED
        else zlib.crc32(members[member.filename]) == member.CRC
        for member in files
    ):
        _renew_checksums(listing, directory, buffer)
        destination.write_bytes(buffer)
    elif "data.pkl" in records and "constants.pkl" not in records:
        _write_as_pytorch(members, destination)
    else:
        with zipfile.ZipFile(destination, "w") as archive:
            for member in files:
                archive.writestr(member.filename, members[member.filename], member.compress_type)


def _renew_checksums(listing: list[zipfile.ZipInfo], entry: int, buffer: memoryview) -> None:
    """Update the checksums in place. Nothing may move, as PyTorch can calculate the offsets."""
    for member in listing:
        cursor = _seek_content(member, buffer)
        checksum = zlib.crc32(cursor.take(member.compress_size))
        if member.compress_type == zipfile.ZIP_STORED and member.CRC not in (0, checksum):
            local = member.header_offset + 14
            if member.flag_bits & _HAS_DESCRIPTOR:
                local = cursor.position
                local += 4 if cursor.read(4) == b"PK\x07\x08" else 0
            for offset in (local, entry + 16):
                struct.pack_into("<I", buffer, offset, checksum)
        entry += _DIRECTORY_ENTRY_SIZE + sum(struct.unpack_from("<HHH", buffer, entry + 28))


def _write_as_pytorch(members: Mapping[str, memoryview], destination: Path) -> None:
    """Write the archive with PyTorch's own writer, which aligns members as its reader expects."""
    with destination.open("wb") as file:
        writer = torch.PyTorchFileWriter(file)
        for name, content in members.items():
            if (record := name.partition("/")[2]) not in _PYTORCH_WRITER_RECORDS:
                writer.write_record(record, bytes(content), len(content))
        writer.write_end_of_file()


@dataclass(frozen=True)
class Codec:
    """A compression format for whole files, recognised by one of the magic bytes in `starts`."""

    starts: tuple[bytes, ...]
    pieces: Callable[[io.BufferedReader], Iterator[bytes]]
    compress: Callable[[bytes], bytes]

    def unpack(self, path: Path) -> memoryview:
        """Decompress a file. No header states its size, so a first pass checks that."""
        size, content = 0, bytearray()
        with path.open("rb") as file:
            for piece in self.pieces(file):
                size += len(piece)
                check_limit(path, "bytes or more to decompress", size, MAX_UNPACKED_BYTES)
        with path.open("rb") as file:
            for piece in self.pieces(file):
                content += piece
        return memoryview(content)


def _stream(opener: Callable[[Any], Any], file: io.BufferedReader) -> Iterator[bytes]:
    with opener(file) as stream:
        while piece := stream.read(_STREAM_STEP):
            yield piece


def _zlib_stream(file: io.BufferedReader) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    while not stream.eof:
        packed = stream.unconsumed_tail or file.read(_STREAM_STEP)
        piece = stream.decompress(packed, _STREAM_STEP)
        if not packed and not piece:
            raise EOFError("its compressed content ends early")
        yield piece


def _open_lz4(file: Any) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(file, "lz4")


def _compress_lz4(content: bytes) -> bytes:
    import pyarrow

    return bytes(pyarrow.compress(content, "lz4", asbytes=True))


_CODECS = (
    Codec((b"x\x01", b"x\x5e", b"x\x9c", b"x\xda"), _zlib_stream, zlib.compress),
    Codec((b"\x1f\x8b",), partial(_stream, gzip.open), partial(gzip.compress, mtime=0)),
    Codec((b"BZh",), partial(_stream, bz2.open), bz2.compress),
    Codec((b"\xfd7zXZ",), partial(_stream, lzma.open), lzma.compress),
    Codec(
        (b"]\0\0",), partial(_stream, lzma.open), partial(lzma.compress, format=lzma.FORMAT_ALONE)
    ),
    Codec((b"\x04\x22\x4d\x18",), partial(_stream, _open_lz4), _compress_lz4),
)


def find_codec(start: bytes) -> Codec | None:
    """Find the compression format of a file that begins with these bytes, if it has one."""
    return next((codec for codec in _CODECS if start.startswith(codec.starts)), None)
