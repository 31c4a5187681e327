"""Bytes that pickle protocols 0 to 2 store as text, whose length changes when they are edited."""

import pickle
import struct
from dataclasses import dataclass, field


@dataclass
class TextEdits:
    """The texts of the pickle in `buffer`, and an editable copy of those that stand for bytes."""

    buffer: memoryview
    _places: dict[int, tuple[str, int, int]] = field(default_factory=dict)
    _copies: dict[int, bytearray] = field(default_factory=dict)

    def found(self, text: str, start: int, stop: int) -> None:
        self._places[id(text)] = text, start, stop

    def editable(self, text: str) -> bytearray:
        return self._copies.setdefault(id(text), bytearray(text, "latin1"))

    def pieces(self) -> list[bytes | memoryview]:
        """The pickle with the edits. It is `buffer` alone if no text changed."""
        pieces: list[bytes | memoryview] = []
        position = 0
        for key in sorted(self._copies, key=lambda key: self._places[key][1]):
            text, start, stop = self._places[key]
            if (edited := self._copies[key].decode("latin1")) != text:
                content = edited.encode()
                step = pickle.BINUNICODE + struct.pack("<I", len(content)) + content
                pieces += [self.buffer[position:start], step]
                position = stop
        return [*pieces, self.buffer[position:]]
