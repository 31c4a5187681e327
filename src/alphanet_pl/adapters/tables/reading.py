"""Table files as the arrays of features and labels that they hold."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.entries import Entry
from alphanet_pl.adapters.files.file_names import (
    ARROW_SUFFIXES,
    EVAL_WORDS,
    JSON_SUFFIXES,
    PARQUET_SUFFIXES,
    PART_WORDS,
    assign_parts,
    format_suffix,
)
from alphanet_pl.adapters.labels.reading import could_be_marker, read_labels
from alphanet_pl.adapters.tables import columns
from alphanet_pl.adapters.tables.arrow import open_arrow, open_parquet
from alphanet_pl.adapters.tables.columns import FeatureSpec, Selection, select_features
from alphanet_pl.adapters.tables.delimited import DelimitedTable
from alphanet_pl.adapters.tables.json_lines import open_json
from alphanet_pl.adapters.tables.partitions import add_partitions
from alphanet_pl.adapters.tables.table import Column, EmptyTableError, Table
from alphanet_pl.core.samples import CHUNK_VALUES
from alphanet_pl.formats.containers import refuse_unsupported
from alphanet_pl.system.buffers import Array, map_file
from alphanet_pl.system.errors import InputError, Option, guess, listed

_GROUPS_OPTION = Option("data.groups_key", "COLUMN")


def open_table(path: Path, label_name: str | None = None) -> Table:
    """Open a table file with the reader of its format."""
    return open_typed_table(path) or DelimitedTable(path, label_name)


def open_typed_table(path: Path) -> Table | None:
    """Open a table whose format states its columns' names and types. CSV and TSV give None."""
    if path.is_file() and not path.stat().st_size:
        raise EmptyTableError(f"{path} is empty. Copy or download the file again.")
    start, suffix = bytes(map_file(path)[:6]), format_suffix(path)
    refuse_unsupported(path)
    if start.startswith(b"PAR1") or suffix in PARQUET_SUFFIXES:
        return open_parquet(path)
    if start == b"ARROW1" or suffix in ARROW_SUFFIXES:
        return open_arrow(path)
    return open_json(path) if suffix in JSON_SUFFIXES else None


def read_unlabelled_table(path: Path, spec: FeatureSpec) -> Entry:
    """Read a table's features alone, whatever else it holds."""
    table = open_table(path)
    numbers = sum(c.width for c in table.columns if c.kind != "text" and not columns.is_id(c))
    has_one_more = spec.key is None and spec.width == numbers - 1
    label = columns.find_unnamed_label_column(table) if has_one_more else None
    taken = [label] if label else []
    chosen = select_features(table, spec, taken)
    return Entry(
        path,
        "",
        table.read(chosen.columns, [])[0],
        role="features",
        names=chosen.names,
        notes=[
            *table.notes,
            *chosen.notes,
            *(f"Column {c} was left out, as it seems to hold labels." for c in taken),
        ],
        guesses=[chosen.guess],
    )


class TableReader:
    """A reader that takes from each table the columns that it took from the training table."""

    def __init__(self, settings: DataSettings, location: Path, width: int | None) -> None:
        self._settings, self._location = settings, location
        self._spec = FeatureSpec(settings.features_key, width=width)
        self._label_name: str | None = None
        self._first: tuple[int, Selection] | None = None

    def entries(self, path: Path, part: str | None, *, has_label_file: bool) -> Iterator[Entry]:
        """Read a table's features and labels, for each part that it holds."""
        table = add_partitions(open_table(path, self._settings.labels_key), path, self._location)
        label = self._label(table, may_guess=not has_label_file)
        if label is None and not has_label_file and self._first is None and part in ("train", None):
            raise self._no_labels(table)
        parts = self._part_column(table, label, part)
        groups = self._group_column(table)
        others = [column for column in (label, parts, groups) if column]
        chosen = self._features(table, others)
        if label and table.has_header:
            self._label_name = self._label_name or label.name
        ids = _ids(table, others) if has_label_file else []
        matrix, values = table.read(chosen.columns, [*others, *ids])
        read = dict(zip([*others, *ids], values, strict=True))
        notes, guesses = [*table.notes, *chosen.notes], [chosen.guess]
        if label and not self._settings.labels_key:
            guesses.append(_label_guess(label))
            notes += [] if columns.has_usual_label_name(label) else [str(guesses[-1])]
        spans: dict[str | None, slice] = {part: slice(None)}
        if parts:
            order, spans = group_by_part(table, parts, read[parts], part)
            _reorder_rows(matrix, order)
            read = {column: found[order] for column, found in read.items()}
            if unused := len(order) - sum(len(order[span]) for span in spans.values()):
                notes.append(
                    f"Left out {unused:,} rows of {path.name} that have no part in {parts}."
                )
        for name, span in spans.items():
            rows = f"{name} rows" if len(spans) > 1 else ""
            own_ids = {column.name: read[column][span] for column in ids}
            yield Entry(
                path,
                rows,
                matrix[span],
                name,
                (),
                "features",
                chosen.names,
                notes,
                guesses,
                own_ids,
            )
            if groups:
                yield Entry(path, groups.name, read[groups][span], name, role="groups")
            if label:
                key = f"{label.name}, {rows}" if rows else label.name
                yield Entry(
                    path, key, read[label][span], name, role="labels", class_names=label.class_names
                )

    def labels(self, path: Path, part: str | None) -> Entry:
        """Read a table that holds labels and no features."""
        table = open_table(path, self._settings.labels_key)
        rest = [column for column in table.columns if column.sample and not columns.is_id(column)]
        label = self._label(table, may_guess=False) or (rest[0] if len(rest) == 1 else None)
        if label is None:
            raise self._no_labels(table)
        ids = _ids(table, [label])
        values, *id_values = table.read([], [label, *ids])[1]
        return Entry(
            path,
            label.name,
            values,
            part,
            role="labels",
            class_names=label.class_names,
            notes=table.notes,
            guesses=[] if self._settings.labels_key else [_label_guess(label)],
            ids={column.name: found for column, found in zip(ids, id_values, strict=True)},
        )

    def _features(self, table: Table, taken: Sequence[Column]) -> Selection:
        chosen = select_features(table, self._spec, taken)
        if self._first is None:
            self._first = len(table.columns), chosen
            width = sum(column.width for column in chosen.columns)
            self._spec = replace(self._spec, names=chosen.names, width=width)
        count, first = self._first
        if first.names is None and not table.has_header and len(table.columns) == count:
            return replace(first, columns=[table.columns[c.place] for c in first.columns])
        return chosen

    def _label(self, table: Table, *, may_guess: bool) -> Column | None:
        # Without a header, a table that is one column short has lost its labels.
        if self._first and not table.has_header and len(table.columns) == self._first[0] - 1:
            return None
        if key := self._settings.labels_key:
            return columns.find_stated_column(table, key, columns.LABELS_OPTION)
        if self._label_name and (found := columns.find_columns(table, self._label_name)):
            return found[0]
        if (
            label := columns.find_label_column(table, {*(self._spec.names or ())})
        ) or not may_guess:
            return label
        return columns.find_unnamed_label_column(table)

    def _no_labels(self, table: Table) -> InputError:
        key = self._settings.labels_key
        name = repr(key) if key else "named label, target, class or y"
        names = listed(sorted(table.columns, key=lambda column: not column.is_discrete))
        return InputError(
            f"{table.source} has no column {name}; its columns are {names}"
            f"{'' if table.has_header else ', as it has no header'}. "
            f"Name the column of labels with {columns.LABELS_OPTION}."
        )

    def _group_column(self, table: Table) -> Column | None:
        key = self._settings.groups_key
        return columns.find_stated_column(table, key, _GROUPS_OPTION) if key else None

    def _part_column(self, table: Table, label: Column | None, part: str | None) -> Column | None:
        if key := self._settings.part_key:
            found = columns.find_stated_column(table, key, columns.PART_OPTION)
            if found is None and part is None:
                raise InputError(
                    f"{table.source} has no column {key!r}; its columns are "
                    f"{listed(table.columns)}. Check data.part_key."
                )
            return found
        found = columns.find_part_column(table, label)
        return None if found and part and found.kind != "text" else found


def _ids(table: Table, taken: Sequence[Column]) -> list[Column]:
    named = (c for c in table.columns if c.kind != "list" and c not in taken)
    return [column for column in named if table.has_header and columns.has_id_name(column)]


def _label_guess(label: Column) -> str:
    return guess(f"The labels were taken from column {label}.", columns.LABELS_OPTION)


def group_by_part(
    table: Table, column: Column, values: Array, file_part: str | None
) -> tuple[Array, dict[str | None, slice]]:
    """Find an order of the rows that puts each part's together, and where each part then lies."""
    words = read_labels(values, f"{table.source}[{column.name}]")
    if list(words.counts) == [None] or (file_part and len(words.counts) == 1):
        return np.arange(len(values)), {file_part: slice(None)}
    texts = [str(word).strip().lower() for word in words.distinct]
    known = assign_parts(text for text in texts if text in PART_WORDS or text in EVAL_WORDS)
    parts = [known.get(text) for text in texts]
    for word, part in zip(words.distinct, parts, strict=True):
        if word is not None and part is None and not could_be_marker(word):
            raise InputError(
                f"{table.source}: column {column} was taken to give each row's part, but row "
                f"{words.first_row(word)} has {word!r}. Write train, val or test there, or name "
                f"another column with {columns.PART_OPTION}."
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


def _reorder_rows(matrix: Array, order: Array) -> None:
    """In place and a few columns at a time, so that the features are never held twice."""
    step = max(16, CHUNK_VALUES // len(matrix))
    for left in range(0, matrix.shape[1], step):
        matrix[:, left : left + step] = matrix[order, left : left + step]
