"""Zip archives, which hold .npz files and PyTorch's current format."""

import struct
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import torch

from alphanet_pl.system.buffers import Cursor, release_pages
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_UNPACKED_BYTES, check_limit

_LOCAL_HEADER_SIZE = 30
_CHECKSUM_STEP = 2**26
_DIRECTORY_ENTRY_SIZE = 46
_ENCRYPTED, _HAS_DESCRIPTOR = 0x1, 0x8
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
# PyTorch's writer adds these itself, or they describe a layout that it may not repeat.
_WRITERS_OWN = ("version", ".data/version", ".data/serialization_id", ".storage_alignment")


def read_members(path: Path, buffer: memoryview) -> dict[str, memoryview]:
    """Each member's bytes: a view of `buffer` where they are stored uncompressed."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        if any(m.flag_bits & _ENCRYPTED or m.compress_type not in _METHODS for m in members):
            raise InputError(f"{path} is encrypted, or compressed in a rare way. Unpack it first.")
        packed = sum(m.file_size for m in members if m.compress_type != zipfile.ZIP_STORED)
        check_limit(path, "bytes to decompress", packed, MAX_UNPACKED_BYTES)
        return {
            member.filename: _stored(member, buffer)
            if member.compress_type == zipfile.ZIP_STORED
            else _unpacked(member, archive)
            for member in members
        }


def _unpacked(member: zipfile.ZipInfo, archive: zipfile.ZipFile) -> memoryview:
    content = bytearray()
    with archive.open(member) as file:
        while piece := file.read(_CHECKSUM_STEP):
            content += piece
    return memoryview(content)


def _at_content(member: zipfile.ZipInfo, buffer: memoryview) -> Cursor:
    cursor = Cursor(buffer)
    cursor.take(member.header_offset + _LOCAL_HEADER_SIZE - 4)
    cursor.take(sum(struct.unpack("<HH", cursor.read(4))))
    return cursor


def _stored(member: zipfile.ZipInfo, buffer: memoryview) -> memoryview:
    content = _at_content(member, buffer).take(member.file_size)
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
    """Write the archive `source` with the `members` that were read from `buffer` and edited."""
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
    """No byte moves: PyTorch can calculate where a tensor lies instead of looking it up."""
    for member in listing:
        cursor = _at_content(member, buffer)
        checksum = zlib.crc32(cursor.take(member.compress_size))
        if member.compress_type == zipfile.ZIP_STORED and member.CRC not in (0, checksum):
            local = member.header_offset + 14
            if member.flag_bits & _HAS_DESCRIPTOR:
                local = cursor.position
                local += 4 if cursor.read(4) == b"PK\x07\x08" else 0
            for place in (local, entry + 16):
                struct.pack_into("<I", buffer, place, checksum)
        entry += _DIRECTORY_ENTRY_SIZE + sum(struct.unpack_from("<HHH", buffer, entry + 28))


def _write_as_pytorch(members: Mapping[str, memoryview], destination: Path) -> None:
    """Where a member changed its size, only PyTorch's writer lays the rest out as it expects."""
    with destination.open("wb") as file:
        writer = torch.PyTorchFileWriter(file)
        for name, content in members.items():
            if (record := name.partition("/")[2]) not in _WRITERS_OWN:
                writer.write_record(record, bytes(content), len(content))
        writer.write_end_of_file()
