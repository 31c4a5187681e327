"""One table that holds several parts, with a column that gives each row's."""

import numpy as np

from alphanet_pl.bundle.labels import Labels
from alphanet_pl.bundle.markers import could_be_marker
from alphanet_pl.bundle.samples import CHUNK_VALUES
from alphanet_pl.files.file_names import PART_WORDS
from alphanet_pl.files.tables.table import Column, Table
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError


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
