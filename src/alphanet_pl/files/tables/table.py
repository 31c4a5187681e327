"""What every kind of table offers."""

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
