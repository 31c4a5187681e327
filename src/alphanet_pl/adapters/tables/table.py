"""The interface that every table format implements."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_SAMPLES, MAX_UNPACKED_BYTES, MAX_WIDTH, check_limit

SAMPLE_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Column:
    """A table's column.

    Attributes:
        index: its position in the table, from 0.
        sample: its first values.
        width: the length of its lists, or 1.
        is_row_index: it is a saved index or a partition key, so no feature unless the user says so.
        class_names: the names of its values 0, 1, 2…, as a Hugging Face `ClassLabel` stores them.
    """

    index: int
    name: str
    kind: Literal["number", "list", "text"]
    sample: Sequence[float] | Sequence[str] = ()
    width: int = 1
    is_row_index: bool = False
    class_names: Sequence[str] | None = None

    @cached_property
    def is_discrete(self) -> bool:
        """Whether it holds text or whole numbers, as labels and ids do."""
        if self.kind != "number":
            return self.kind == "text"
        return bool(self.sample) and all(float(value).is_integer() for value in self.sample)

    def __str__(self) -> str:
        return repr(self.name[:40]) if self.name else f"the unnamed column {self.index}"


class EmptyTableError(InputError):
    """A table has no rows. This is harmless if it is one of several files of a split."""


@dataclass(frozen=True, eq=False)
class TableData:
    """The columns that were read from a table.

    Attributes:
        features: the feature columns as one matrix.
        values: the values of each other column.
        empty_rows: the indices of the file's rows that were skipped because they have no values.
    """

    features: Array
    values: Sequence[Array]
    empty_rows: Sequence[int] = ()

    @property
    def row_numbers(self) -> Array | None:
        """Each row's index in the file, or None if no row was skipped."""
        n_rows = len(self.features) + len(self.empty_rows)
        return np.delete(np.arange(n_rows), self.empty_rows) if self.empty_rows else None


class Table(Protocol):
    """A table in any format. Without a header, its columns are named 0, 1, 2 and so on."""

    source: str
    columns: Sequence[Column]
    has_header: bool
    notes: Sequence[str]

    def read(self, features: Sequence[Column], others: Sequence[Column]) -> TableData:
        """Read the features as one matrix, and the values of each other column."""


def check_size(source: str, rows: int, width: int) -> None:
    """Refuse a matrix of features that exceeds the limits."""
    check_limit(source, "samples", rows, MAX_SAMPLES)
    check_limit(source, "features a sample", width, MAX_WIDTH)
    check_limit(source, "bytes of features", 4 * rows * width, MAX_UNPACKED_BYTES)


def allocate_matrix(source: str, rows: int, features: Iterable[Column]) -> Array:
    """Allocate the matrix for these columns, if it is within the limits."""
    width = sum(column.width for column in features)
    check_size(source, rows, width)
    return np.empty((rows, width), np.float32)


def list_length_error(where: str, column: Column, length: int) -> InputError:
    """Build the error for a row whose list of features has another length than the first."""
    return InputError(
        f"{where}: the list in {column} has {length:,} numbers, and the first has "
        f"{column.width:,}. Give each sample one list of the same length."
    )
