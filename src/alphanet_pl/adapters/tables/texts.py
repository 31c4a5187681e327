"""Tables of texts and their labels, for a text model to extract features from."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from alphanet_pl.adapters.files.file_names import find_text_tables, split_words
from alphanet_pl.adapters.tables import columns
from alphanet_pl.adapters.tables.cells import parse_labels
from alphanet_pl.adapters.tables.frames import FrameTable
from alphanet_pl.adapters.tables.reading import add_partitions, group_by_split, open_typed_table
from alphanet_pl.adapters.tables.table import Column, EmptyTableError, Table
from alphanet_pl.formats.text import count_columns, read_rows
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Option, guess, listed

_TEXT_OPTION, _LABELS_OPTION = Option("--text-key", "COLUMN"), Option("--labels-key", "COLUMN")
_TEXT_NAMES = {"text", "texts", "sentence", "utterance", "query", "review", "content", "document"}
_HEADINGS = {*_TEXT_NAMES, "label", "labels", "target", "class", "category", "intent", "split"}


@dataclass(frozen=True, eq=False)
class TextSamples:
    """One split's texts and labels. A missing label is None or NaN.

    `class_names` has the names of the labels 0, 1, 2…, if the table stores any.
    """

    texts: list[str]
    labels: Array
    class_names: Sequence[str] | None
    files: Sequence[Path]
    notes: Sequence[str]

    @property
    def source(self) -> str:
        """The file names, for messages."""
        return listed(self.files, 2)


def read_text_parts(
    location: Path, text_key: str | None = None, labels_key: str | None = None
) -> dict[str, TextSamples]:
    """Read each split's texts and labels from a folder of tables, or from one with a split column.

    The keys name the two columns, or give their positions.
    """
    files, notes = find_text_tables(location)
    tables = _open_tables(list(files), {text_key, labels_key}, notes)
    pieces: dict[str, list[TextSamples]] = {}
    roles: tuple[Column, Column] | None = None
    for path in sorted(tables, key=lambda path: files[path] != "train"):
        table = add_partitions(tables[path], path, location)
        if roles is None:
            roles = _choose_columns(table, text_key, labels_key, notes)
        for split, samples in _read_table(table, path, files[path], roles).items():
            pieces.setdefault(split, []).append(samples)
    has_train = "train" in pieces or "train" in files.values()
    first = "train" if has_train or "val" not in pieces else "val"
    if first not in pieces:
        raise InputError(f"{location} has no training rows. Put them in a table named train.")
    return {split: _join(found, notes * (split == first)) for split, found in pieces.items()}


def _open_tables(
    paths: Sequence[Path], keys: set[str | None], notes: list[str]
) -> dict[Path, Table]:
    """Open the tables that have rows.

    A first row is a header if it has a usual column name, or if several files begin with it.
    """
    tables: dict[Path, Table] = {}
    delimited: dict[Path, list[list[str]]] = {}
    for path in paths:
        with suppress(EmptyTableError):
            if table := open_typed_table(path):
                tables[path] = table
            else:
                delimited[path] = _read_cells(path, notes)
    first_rows = Counter(tuple(rows[0]) for rows in delimited.values())
    for path, rows in delimited.items():
        is_named = any(cell in keys - {None} and not cell.isdigit() for cell in rows[0])
        # A first cell such as "text" is a class, not a heading, if it recurs in its column.
        unique = [first for first, *others in zip(*rows, strict=True) if first not in others]
        is_shared = len(unique) == len(rows[0]) and first_rows[tuple(rows[0])] > 1
        has_header = is_named or is_shared or any(cell.lower() in _HEADINGS for cell in unique)
        if rows[has_header:]:
            tables[path] = _as_table(rows, has_header, path)
    return {path: tables[path] for path in paths if path in tables}


def _read_cells(path: Path, notes: list[str]) -> list[list[str]]:
    """Read the cells of a delimited file, and add a note if there were titles above the table."""
    rows = read_rows(path)
    if not rows:
        raise EmptyTableError(f"{path} has no rows. Save it again.")
    divided = [row for row in rows if len(row[1]) > 1]
    width = count_columns(divided) if divided else 2
    headings = [sum(cell.lower() in _HEADINGS for cell in cells) for _, cells in rows[:9]]
    if start := next((row for row, count in enumerate(headings) if count > 1), 0):
        titles, rows = listed(line for line, _ in rows[:start]), rows[start:]
        notes.append(f"Skipped line {titles} of {path.name}, above the table.")
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number} has {len(cells)} value{'s' * (len(cells) > 1)}, beginning "
                f"with {cells[0][:40]!r}, where a row needs {width}. Give each row a text and a "
                "label, and quote any text that holds the delimiter."
            )
    return [cells for _, cells in rows]


def _as_table(rows: list[list[str]], has_header: bool, path: Path) -> Table:
    by_column = zip(*rows[has_header:], strict=True)
    frame = pd.DataFrame({n: parse_labels(cells, False) for n, cells in enumerate(by_column)})
    return FrameTable(frame.set_axis(rows[0], axis=1) if has_header else frame, str(path))


def _choose_columns(
    table: Table, text_key: str | None, labels_key: str | None, notes: list[str]
) -> tuple[Column, Column]:
    """Choose the text column and the label column: as stated, else by name, else by values."""
    text = _require_column(table, text_key, _TEXT_OPTION) if text_key else None
    label = _require_column(table, labels_key, _LABELS_OPTION) if labels_key else None
    label = label or columns.find_label_column(table, option=_LABELS_OPTION)
    taken = (text, label, columns.find_split_column(table, label))
    free = [c for c in table.columns if c not in taken and c.is_discrete and not columns.is_id(c)]
    texts = [column for column in free if column.kind == "text" and column.sample]
    usual = [column for column in texts if " ".join(split_words(column.name)) in _TEXT_NAMES]
    text = text or (usual[0] if len(usual) == 1 else None)
    is_guess = label is None or (text is None and len(texts) > 1)
    if text is None and texts:
        variety = [len(set(v)) for v in table.read([], texts).values]
        lengths = [np.mean([len(str(value)) for value in column.sample]) for column in texts]
        # Labels can be longer than the texts, but they repeat and texts do not.
        is_varied = [count >= 0.8 * max(variety) for count in variety]
        text = texts[max(range(len(texts)), key=lambda n: (is_varied[n], lengths[n]))]
    rest = [column for column in free if column is not text and column.sample]
    label = label or (rest[0] if len(rest) == 1 else None)
    if text is None or label is None:
        role, option = ("texts", _TEXT_OPTION) if text is None else ("labels", _LABELS_OPTION)
        raise InputError(
            f"{table.source}: no one column stands out as the {role}; its columns are "
            f"{listed(table.columns)}. Name it with {option}."
        )
    if is_guess:
        notes.append(
            guess(
                f"The texts were taken from column {text}, and the labels from column {label}. "
                f"If that is wrong, set {_TEXT_OPTION} and {_LABELS_OPTION}."
            )
        )
    return text, label


def _require_column(table: Table, key: str, option: Option) -> Column:
    if column := columns.find_stated_column(table, key, option):
        return column
    raise InputError(
        f"{table.source} has no column {key!r}; its columns are {listed(table.columns)}. Give "
        f"every table the same columns, and name the right one with {option}."
    )


def _read_table(
    table: Table, path: Path, file_split: str | None, roles: tuple[Column, Column]
) -> dict[str, TextSamples]:
    text = _require_column(table, roles[0].name, _TEXT_OPTION)
    label = _require_column(table, roles[1].name, _LABELS_OPTION)
    split = columns.find_split_column(table, label)
    texts, labels, *parts = table.read([], [text, label, *filter(None, [split])]).values
    order, spans = np.arange(len(texts)), {file_split: slice(None)}
    if split:
        order, spans = group_by_split(table, split, parts[0], file_split)
    found = {}
    for name, span in spans.items():
        rows = order[span]
        strings = ["" if pd.isna(value) else str(value) for value in texts[rows]]
        found[name or "train"] = TextSamples(strings, labels[rows], label.class_names, [path], ())
    return found


def _join(pieces: Sequence[TextSamples], notes: Sequence[str]) -> TextSamples:
    first = pieces[0]
    if other := next((p for p in pieces if p.class_names != first.class_names), None):
        raise InputError(
            f"{first.source} and {other.source} number their classes differently. Save the split "
            "again as one data set."
        )
    labels = np.concatenate([piece.labels.astype(object) for piece in pieces])
    texts = [text for piece in pieces for text in piece.texts]
    files = [path for piece in pieces for path in piece.files]
    return TextSamples(texts, labels, first.class_names, files, notes)
