"""The head's classes: the label that data uses for each row, and a name to show."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Option, listed

Label = int | str

_INVISIBLE = "\u00ad\u200b\u200e\u200f\u2060\ufeff"
_FORMULA_GUARD = re.compile(r"^' ?(?=[=+@-])")
_LOOKALIKES = str.maketrans("‘’“”\u2010\u2011\u2212", "''\"\"---", _INVISIBLE)


@dataclass(frozen=True, eq=False)
class Classes:
    """For each row of the head, its label in the user's data and its name in reports."""

    labels: Sequence[Label]
    names: Sequence[str]

    @classmethod
    def of(cls, labels: Sequence[Label], source: str) -> "Classes":
        """Build classes that are named by their labels, which must all differ."""
        label, count = Counter(map(_key, labels)).most_common(1)[0]
        if count > 1:
            raise InputError(f"{source} lists {label!r} {count} times. List each class once.")
        return cls(list(labels), [str(label) for label in labels])

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _lookups(self) -> Sequence[tuple[Callable[[Label], str], dict[str, list[int]]]]:
        """Tables of rows by label and by name: with exact spelling, then by `as_it_looks`."""
        lookups = []
        for key in (_key, as_it_looks):
            for spellings in (self.labels, self.names):
                rows: dict[str, list[int]] = {}
                for row, spelling in enumerate(spellings):
                    rows.setdefault(key(spelling), []).append(row)
                lookups.append((key, rows))
        return lookups

    def _rows_of(self, label: Label) -> list[int]:
        # A number is never a name: names that are numbers would hide a mismatch.
        lookups = self._lookups if isinstance(label, str) else self._lookups[:1]
        found = next((rows[key(label)] for key, rows in lookups if key(label) in rows), [])
        number = label_from_text(as_it_looks(label)) if isinstance(label, str) else None
        return self._rows_of(number) if not found and isinstance(number, int) else found

    def row_of(self, label: Label) -> int | None:
        """Return the row of the class with this label or, failing that, this name."""
        rows = self._rows_of(label)
        return rows[0] if len(rows) == 1 else None

    def find(self, text: str, source: str) -> int:
        """Return the row of the class that a line of a file names, or raise an error."""
        rows = self._rows_of(text)
        if len(rows) == 1:
            return rows[0]
        problem = f"names {len(rows)} classes" if rows else "is not the label or name of a class"
        labels = listed(map(repr, self.labels))
        raise InputError(f"{source}: {text[:80]!r} {problem}. Give one of the labels {labels}.")

    def encode(
        self, labels: Array, source: str, order_option: Option | str
    ) -> Int[Tensor, " samples"]:
        """Return each label's row. `order_option` is the setting that lists the classes."""
        values, inverse = np.unique(labels, return_inverse=True)
        rows = []
        for value in values.tolist():
            row = self.row_of(value)
            if row is None:
                raise InputError(
                    f"{source}: the label {value!r} in row {int(np.argmax(labels == value))} is "
                    f"out of range: {self.extent}. Correct the label, or list the label of each "
                    f"row of the head, in order, with {order_option}."
                )
            rows.append(row)
        return torch.tensor(rows)[torch.from_numpy(inverse)]

    @property
    def extent(self) -> str:
        """The first and the last label, for messages."""
        return f"the head's {len(self)} classes run from {self.labels[0]!r} to {self.labels[-1]!r}"

    def shown(self, chosen: Bool[Tensor, " classes"]) -> str:
        """List some classes for a message, such as "2 classes (cat, dog)"."""
        names = [self.names[row] for row in chosen.nonzero()[:, 0].tolist()]
        names = [name if len(name) <= 40 else f"{name[:39]}…" for name in names]
        return f"{len(names):,} class{'es' * (len(names) != 1)} ({listed(names, 5)})"


def _key(label: Label) -> str:
    return normalised(str(label))


def as_it_looks(label: Label) -> str:
    """Remove invisible characters, extra spaces and a word processor's quotes and hyphens.

    Also remove the apostrophe that our CSV files put before text that a spreadsheet would evaluate.
    """
    return _FORMULA_GUARD.sub("", " ".join(_key(label).translate(_LOOKALIKES).split()))


def label_from_text(text: str) -> Label:
    """Return the whole number that the text spells, or else the text."""
    return int(float(text)) if re.fullmatch(r"[+-]?[0-9]{1,15}(\.0*)?", text) else text


def normalised(text: str) -> str:
    """Return text in Unicode's composed form, so that equal words compare equal."""
    return unicodedata.normalize("NFC", text)
