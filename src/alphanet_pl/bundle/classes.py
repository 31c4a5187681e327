"""The head's classes: the label that data uses for each row, and a name to show."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

Label = int | str


@dataclass(frozen=True, eq=False)
class Classes:
    labels: Sequence[Label]
    names: Sequence[str]

    @classmethod
    def of(cls, labels: Sequence[Label], source: str) -> "Classes":
        label, count = Counter(map(_key, labels)).most_common(1)[0]
        if count > 1:
            raise InputError(f"{source} lists {label!r} {count} times. List each class once.")
        return cls(list(labels), [str(label) for label in labels])

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {_key(label): row for row, label in enumerate(self.labels)}

    @cached_property
    def _rows_by_name(self) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row, name in enumerate(self.names):
            rows.setdefault(_key(name), []).append(row)
        return rows

    def find(self, text: str, source: str) -> int:
        """The row of the class with this label or, failing that, this name."""
        for key in (_key(text), _key(label_from_text(text))):
            if key in self._rows:
                return self._rows[key]
        rows = self._rows_by_name.get(_key(text), [])
        if len(rows) == 1:
            return rows[0]
        problem = f"names {len(rows)} classes" if rows else "is not the label or name of a class"
        raise InputError(
            f"{source}: {text[:80]!r} {problem}. "
            f"Give one label, from {self.labels[0]!r} to {self.labels[-1]!r}."
        )

    def encode(self, labels: Array, source: str, order_option: str) -> Int[Tensor, " samples"]:
        """Rows of the head for labels from `plain_labels`. `order_option` states their order."""
        values, inverse = np.unique(labels, return_inverse=True)
        rows = []
        for value in values.tolist():
            named = self._rows_by_name.get(_key(value), []) if isinstance(value, str) else []
            row = self._rows.get(_key(value), named[0] if len(named) == 1 else None)
            if row is None:
                raise InputError(
                    f"{source}: the label {value!r} in row {int(np.argmax(labels == value))} is "
                    f"out of range: the head's {len(self)} classes run from {self.labels[0]!r} to "
                    f"{self.labels[-1]!r}. Correct the label, or list the label of each row of the "
                    f"head, in order, with {order_option}."
                )
            rows.append(row)
        return torch.tensor(rows)[torch.from_numpy(inverse)]


def _key(label: Label) -> str:
    return normalised(str(label))


def label_from_text(text: str) -> Label:
    return int(float(text)) if re.fullmatch(r"[+-]?[0-9]{1,15}(\.0*)?", text) else text


def plain_labels(labels: Array, source: str) -> Array:
    """One whole number or one string a sample."""
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1 or len(labels) == 0:
        raise InputError(
            f"{source}: the labels have shape {labels.shape}. Give one label a sample "
            "(of one-hot rows, their argmax)."
        )
    if labels.dtype.hasobject:
        is_text = isinstance(labels[0], str)
        for row, value in enumerate(labels):
            if not isinstance(value, str if is_text else int | float | np.number | np.bool_):
                shown = (
                    value if value is None or isinstance(value, str | float | int) else "an object"
                )
                raise InputError(
                    f"{source}: the label in row {row} is {shown}. "
                    "Give strings only or whole numbers only, with none missing."
                )
        labels = np.array(labels.tolist())
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "replace")
    if labels.dtype.kind == "U":
        native = np.ascontiguousarray(labels, labels.dtype.newbyteorder("="))
        if native.view(np.uint32).max(initial=0) > 0x10FFFF:
            raise InputError(f"{source}: the labels are not valid text. Save the file again.")
        return native
    if labels.dtype.kind not in "iubf":
        raise InputError(f"{source}: labels of type {labels.dtype} cannot be read. Use integers.")
    with np.errstate(invalid="ignore"):
        whole = labels.astype(np.int64)
        wrong = np.flatnonzero(whole != labels)
    if len(wrong):
        raise InputError(
            f"{source}: the label in row {wrong[0]} is {labels[wrong[0]]}. Use whole numbers."
        )
    return whole


def normalised(text: str) -> str:
    return unicodedata.normalize("NFC", text)
