"""Files that are compressed as a whole, as joblib writes them."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from alphanet_pl.system.limits import MAX_UNPACKED_BYTES, check_limit

_STEP = 2**22


@dataclass(frozen=True)
class Codec:
    starts: tuple[bytes, ...]
    pieces: Callable[[io.BufferedReader], Iterator[bytes]]
    compress: Callable[[bytes], bytes]

    def unpack(self, path: Path) -> memoryview:
        """No header states the size, so it is counted before anything is kept."""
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
        while piece := stream.read(_STEP):
            yield piece


def _zlib_stream(file: io.BufferedReader) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    while not stream.eof:
        packed = stream.unconsumed_tail or file.read(_STEP)
        piece = stream.decompress(packed, _STEP)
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


def codec_of(start: bytes) -> Codec | None:
    return next((codec for codec in _CODECS if start.startswith(codec.starts)), None)
