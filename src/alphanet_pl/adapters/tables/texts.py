"""Tables of texts and their labels, for a text model to extract features from."""

import csv
import re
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
from alphanet_pl.adapters.tables.delimited import Row, split_rows
from alphanet_pl.adapters.tables.frames import FrameTable
from alphanet_pl.adapters.tables.partitions import add_partitions
from alphanet_pl.adapters.tables.reading import group_by_part, open_typed_table
from alphanet_pl.adapters.tables.table import Column, EmptyTableError, Table
from alphanet_pl.formats.text import PADDING, require_decoded, stream_lines
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Option, guess, listed

_TEXT_OPTION, _LABELS_OPTION = Option("--text-key", "COLUMN"), Option("--labels-key", "COLUMN")
_TEXT_NAMES = {"text", "texts", "sentence", "utterance", "query", "review", "content", "document"}
_HEADINGS = {*_TEXT_NAMES, "label", "labels", "target", "class", "category", "intent", "split"}
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')


@dataclass(frozen=True, eq=False)
class TextSamples:
    """One part's texts and labels. A missing label is None or NaN.

    `class_names` is what the table calls the labels 0, 1, 2…, if it says.
    """

    texts: list[str]
    labels: Array
    class_names: Sequence[str] | None
    files: Sequence[Path]
    notes: Sequence[str]

    @property
    def source(self) -> str:
        """The files, as a message names them."""
        return listed(self.files, 2)


def read_text_parts(
    location: Path, text_key: str | None = None, labels_key: str | None = None
) -> dict[str, TextSamples]:
    """Read each part's texts and labels from a folder of tables, or from one with a split column.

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
        for part, samples in _read_table(table, path, files[path], roles).items():
            pieces.setdefault(part, []).append(samples)
    if "train" not in pieces:
        raise InputError(f"{location} has no training rows. Put them in a table named train.")
    return {part: _join(found, notes * (part == "train")) for part, found in pieces.items()}


def _open_tables(
    paths: Sequence[Path], keys: set[str | None], notes: list[str]
) -> dict[Path, Table]:
    """A first row is a header if it has a usual name, or if several files begin with it."""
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
        # A sample may be of the class "text", which then occurs again.
        unique = [first for first, *others in zip(*rows, strict=True) if first not in others]
        is_shared = len(unique) == len(rows[0]) and first_rows[tuple(rows[0])] > 1
        has_header = is_named or is_shared or any(cell.lower() in _HEADINGS for cell in unique)
        if rows[has_header:]:
            tables[path] = _as_table(rows, has_header, path)
    return {path: tables[path] for path in paths if path in tables}


def _read_cells(path: Path, notes: list[str]) -> list[list[str]]:
    with stream_lines(path) as stream:
        lines = list(stream)
    for number, line in enumerate(lines, 1):
        require_decoded(line, path, number)
    if lines and re.fullmatch(r"sep=.?\s*", lines[0]):
        lines[0] = "\n"
    readings, errors = [_split_at_tabs(lines)], {}
    for delimiter in "\t,;|":
        try:
            readings.append(list(split_rows(lines, delimiter, str(path))))
        except InputError as error:
            errors[delimiter] = error
    if not readings[0]:
        raise EmptyTableError(f"{path} has no rows. Save it again.")
    rows = max(readings, key=lambda rows: _usual_width(rows)[1])
    width, share = _usual_width(rows)
    likeliest = max("\t,;|", key=lambda mark: sum(mark in line for line in lines))
    if likeliest in errors and share < 1:
        raise errors[likeliest]
    headings = [sum(c.strip(PADDING).lower() in _HEADINGS for c in cells) for _, cells in rows[:9]]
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
    return [[cell.strip(PADDING) for cell in cells] for _, cells in rows]


def _split_at_tabs(lines: Sequence[str]) -> list[Row]:
    """Many TSV files are written without quoting, and a text may then begin with a quote."""
    reader = csv.reader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
    return [
        (line, [c[1:-1].replace('""', '"') if _QUOTED.fullmatch(c) else c for c in cells])
        for line, cells in enumerate(reader, 1)
        if any(cell.strip(PADDING) for cell in cells)
    ]


def _usual_width(rows: Sequence[Row]) -> tuple[int, float]:
    """The most common number of cells above one, and the share of the rows that have it."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    width, count = widths.most_common(1)[0] if widths else (2, 0)
    return width, count / max(1, len(rows))


def _as_table(rows: list[list[str]], has_header: bool, path: Path) -> Table:
    by_column = zip(*rows[has_header:], strict=True)
    frame = pd.DataFrame({n: parse_labels(cells, False) for n, cells in enumerate(by_column)})
    return FrameTable(frame.set_axis(rows[0], axis=1) if has_header else frame, str(path))


def _choose_columns(
    table: Table, text_key: str | None, labels_key: str | None, notes: list[str]
) -> tuple[Column, Column]:
    """The texts and the labels: as stated, or by their names, or by their values."""
    text = _stated(table, text_key, _TEXT_OPTION) if text_key else None
    label = _stated(table, labels_key, _LABELS_OPTION) if labels_key else None
    label = label or columns.find_label_column(table, option=_LABELS_OPTION)
    taken = (text, label, columns.find_part_column(table, label))
    free = [c for c in table.columns if c not in taken and c.is_discrete and not columns.is_id(c)]
    texts = [column for column in free if column.kind == "text" and column.sample]
    usual = [column for column in texts if " ".join(split_words(column.name)) in _TEXT_NAMES]
    text = text or (usual[0] if len(usual) == 1 else None)
    is_guess = label is None or (text is None and len(texts) > 1)
    if text is None and texts:
        variety = [len(set(v)) for v in table.read([], texts)[1]]
        lengths = [np.mean([len(str(value)) for value in column.sample]) for column in texts]
        # Labels recur, and they may well be longer than the texts.
        often = [count >= 0.8 * max(variety) for count in variety]
        text = texts[max(range(len(texts)), key=lambda n: (often[n], lengths[n]))]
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


def _stated(table: Table, key: str, option: Option) -> Column:
    if column := columns.find_stated_column(table, key, option):
        return column
    raise InputError(
        f"{table.source} has no column {key!r}; its columns are {listed(table.columns)}. Give "
        f"every table the same columns, and name the right one with {option}."
    )


def _read_table(
    table: Table, path: Path, file_part: str | None, roles: tuple[Column, Column]
) -> dict[str, TextSamples]:
    text = _stated(table, roles[0].name, _TEXT_OPTION)
    label = _stated(table, roles[1].name, _LABELS_OPTION)
    part = columns.find_part_column(table, label)
    texts, labels, *parts = table.read([], [text, label, *filter(None, [part])])[1]
    order, spans = np.arange(len(texts)), {file_part: slice(None)}
    if part:
        order, spans = group_by_part(table, part, parts[0], file_part)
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
            f"{first.source} and {other.source} number their classes differently. Save the part "
            "again as one data set."
        )
    labels = np.concatenate([piece.labels.astype(object) for piece in pieces])
    texts = [text for piece in pieces for text in piece.texts]
    files = [path for piece in pieces for path in piece.files]
    return TextSamples(texts, labels, first.class_names, files, notes)
