"""Zip archives, which hold .npz files and PyTorch's current format."""

import struct
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

from alphanet_pl.system.buffers import Cursor, release_pages
from alphanet_pl.system.limits import MAX_UNPACKED_BYTES, check_limit

_LOCAL_HEADER_SIZE = 30
_CHECKSUM_STEP = 2**26
_ALIGNMENT = 64


def read_members(path: Path, buffer: memoryview) -> dict[str, memoryview]:
    """Each member's bytes: a view of `buffer` where they are stored uncompressed."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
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


def _stored(member: zipfile.ZipInfo, buffer: memoryview) -> memoryview:
    cursor = Cursor(buffer)
    cursor.take(member.header_offset + _LOCAL_HEADER_SIZE - 4)
    cursor.take(sum(struct.unpack("<HH", cursor.read(4))))
    content = cursor.take(member.file_size)
    checksum = 0
    for start in range(0, len(content), _CHECKSUM_STEP):
        checksum = zlib.crc32(content[start : start + _CHECKSUM_STEP], checksum)
        if len(content) > _CHECKSUM_STEP:
            release_pages(content)
    # torch.save can be told to write 0 instead of a checksum.
    if member.CRC not in (0, checksum):
        raise ValueError(f"the checksum of {member.filename} is wrong")
    return content


def write_members(path: Path, members: Mapping[str, memoryview]) -> None:
    """Write members uncompressed and aligned, as `torch.load(mmap=True)` expects them."""
    with path.open("wb") as file, zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)
            large = len(content) > zipfile.ZIP64_LIMIT // 2
            start = file.tell() + _LOCAL_HEADER_SIZE + len(name.encode()) + 4 + 20 * large
            padding = -start % _ALIGNMENT
            member.extra = b"FB" + struct.pack("<H", padding) + bytes(padding)
            with archive.open(member, "w", force_zip64=large) as destination:
                destination.write(content)
