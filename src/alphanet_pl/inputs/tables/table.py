"""What every kind of table offers, and tables that hold several parts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from alphanet_pl.bundle.samples import CHUNK_VALUES
from alphanet_pl.inputs.file_names import PART_WORDS
from alphanet_pl.inputs.labels import Labels, could_be_marker
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_SAMPLES, MAX_UNPACKED_BYTES, MAX_WIDTH, check_limit

SAMPLE_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Column:
    """`sample` has its first values that are not missing, and `width` is that of a list."""

    place: int
    name: str
    kind: Literal["number", "list", "text"]
    sample: Sequence[float] | Sequence[str] = ()
    width: int = 1
    is_index: bool = False

    @cached_property
    def is_discrete(self) -> bool:
        if self.kind != "number":
            return self.kind == "text"
        return bool(self.sample) and all(float(value).is_integer() for value in self.sample)

    def __str__(self) -> str:
        return repr(self.name[:40]) if self.name else f"the unnamed column {self.place}"


class Table(Protocol):
    """A table without a header names its columns by their places, from 0."""

    source: str
    columns: Sequence[Column]
    has_header: bool
    notes: Sequence[str]

    def read(
        self, features: Sequence[Column], others: Sequence[Column]
    ) -> tuple[Array, list[Array]]:
        """The features side by side, and the values of each other column."""


def check_size(source: str, rows: int, width: int) -> None:
    check_limit(source, "samples", rows, MAX_SAMPLES)
    check_limit(source, "features a sample", width, MAX_WIDTH)
    check_limit(source, "bytes of features", 4 * rows * width, MAX_UNPACKED_BYTES)


def empty_matrix(source: str, rows: int, features: Iterable[Column]) -> Array:
    width = sum(column.width for column in features)
    check_size(source, rows, width)
    return np.empty((rows, width), np.float32)


def uneven_list(where: str, column: Column, length: int) -> InputError:
    return InputError(
        f"{where}: the list in {column} has {length:,} numbers, and the first has "
        f"{column.width:,}. Give each sample one list of the same length."
    )


def by_part(
    table: Table, column: Column, values: Array, file_part: str | None
) -> tuple[Array, dict[str | None, slice]]:
    """An order of the rows that puts each part's together, and where each part then lies."""
    words = Labels.of(values, f"{table.source}[{column.name}]")
    if list(words.counts) == [None] or (file_part and len(words.counts) == 1):
        return np.arange(len(values)), {file_part: slice(None)}
    parts = [PART_WORDS.get(str(word).strip().lower()) for word in words.distinct]
    for word, part in zip(words.distinct, parts, strict=True):
        if word is not None and part is None and not could_be_marker(word):
            raise InputError(
                f"{table.source}: column {column} was taken to give each row's part, but row "
                f"{words.first_row(word)} has {word!r}. Write train, val or test there, or name "
                "another column with data.part_key=COLUMN."
            )
    names = sorted({part for part in parts if part})
    if not file_part and "train" not in names and len(names) > 1:
        raise InputError(
            f"{table.source}: no row has train in column {column}. Mark the training rows."
        )
    codes = np.array([names.index(part) if part else len(names) for part in parts])[words.codes]
    ends = np.bincount(codes, minlength=len(names)).cumsum().tolist()
    spans = map(slice, [0, *ends], ends)
    return codes.argsort(kind="stable"), dict(zip(names, spans, strict=False))


def reorder(matrix: Array, order: Array) -> None:
    """In place and a few columns at a time, so that the features are never held twice."""
    step = max(16, CHUNK_VALUES // len(matrix))
    for left in range(0, matrix.shape[1], step):
        matrix[:, left : left + step] = matrix[order, left : left + step]
