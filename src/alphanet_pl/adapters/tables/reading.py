"""Reading table files into arrays of features and labels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.feature_names import in_numeric_order
from alphanet_pl.adapters.files.entries import Entry
from alphanet_pl.adapters.files.file_names import (
    ARROW_SUFFIXES,
    EVAL_WORDS,
    JSON_SUFFIXES,
    PARQUET_SUFFIXES,
    SPLIT_WORDS,
    assign_parts,
    format_suffix,
    list_partitions,
)
from alphanet_pl.adapters.labels.reading import could_mean_unlabelled, read_labels
from alphanet_pl.adapters.tables import columns
from alphanet_pl.adapters.tables.arrow import open_arrow, open_parquet
from alphanet_pl.adapters.tables.cells import infer_column, parse_labels, parse_matrix
from alphanet_pl.adapters.tables.columns import FeatureSpec, Selection, select_features
from alphanet_pl.adapters.tables.delimited import DelimitedTable
from alphanet_pl.adapters.tables.json_lines import JsonTable
from alphanet_pl.adapters.tables.table import Column, EmptyTableError, Table, TableData
from alphanet_pl.core.samples import CHUNK_VALUES
from alphanet_pl.formats.containers import refuse_unsupported
from alphanet_pl.system.buffers import Array, map_file
from alphanet_pl.system.errors import InputError, Option, guess, listed

_GROUPS_OPTION = Option("data.groups_key", "COLUMN")
_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"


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
    return JsonTable(path) if suffix in JSON_SUFFIXES else None


def add_partitions(table: Table, path: Path, location: Path) -> Table:
    """Add a column for each folder such as day=3 between `location` and the table's file."""
    own = {column.name for column in table.columns}
    found = {unquote(key): unquote(value) for key, value in list_partitions(path, location)}
    cells = {
        key: "" if cell == _MISSING_PARTITION else cell
        for key, cell in found.items()
        if key not in own
    }
    return _PartitionedTable(table, cells) if cells else table


class _PartitionedTable:
    """A table with extra columns that have the same value in every row."""

    def __init__(self, table: Table, cells: dict[str, str]) -> None:
        self._table, self.source = table, table.source
        self.has_header, self.notes = table.has_header, table.notes
        self._cells = {
            replace(infer_column(index, key, [cell]), is_row_index=True): cell
            for index, (key, cell) in enumerate(cells.items(), len(table.columns))
        }
        self.columns: Sequence[Column] = [*table.columns, *self._cells]

    def read(self, features: Sequence[Column], others: Sequence[Column]) -> TableData:
        stored = [column for column in others if column not in self._cells]
        data = self._table.read([c for c in features if c not in self._cells], stored)
        matrix, left = data.features, 0
        for column in features:
            if column in self._cells:
                number = parse_matrix([[self._cells[column]]], [column], lambda _: self.source)
                matrix = np.insert(matrix, left, number[0, 0], axis=1)
            left += column.width
        found = dict(zip(stored, data.values, strict=True))
        for column, cell in self._cells.items():
            found[column] = parse_labels([cell] * 2, False)[:1].repeat(len(matrix))
        return TableData(matrix, [found[column] for column in others], data.empty_rows)


class _IndicatorTable:
    """A table whose 0/1 columns, one for each label, are joined into one column of labels."""

    def __init__(self, table: Table, indicators: Sequence[Column]) -> None:
        self._table, self.source = table, table.source
        self.has_header, self.notes = table.has_header, table.notes
        headings = [column.name for column in indicators]
        # Headings such as label_0 and label_1 give only the order.
        ordered = in_numeric_order(headings)
        by_heading = dict(zip(headings, indicators, strict=True))
        self._indicators = [by_heading[name] for name in ordered] if ordered else indicators
        names = None if ordered else headings
        name = f"{headings[0]} to {headings[-1]}"
        self.labels = Column(indicators[0].index, name, "list", class_names=names)
        joined = set(indicators)
        self.columns: Sequence[Column] = [
            self.labels,
            *(column for column in table.columns if column not in joined),
        ]

    def read(self, features: Sequence[Column], others: Sequence[Column]) -> TableData:
        data = self._table.read(features, [c for c in others if c is not self.labels])
        matrix = self._table.read(self._indicators, []).features
        is_empty = np.isnan(matrix)
        if len(wrong := np.argwhere((matrix != 0) & (matrix != 1) & ~is_empty)):
            row, index = wrong[0]
            raise InputError(
                f"{self.source}, row {row if data.row_numbers is None else data.row_numbers[row]}: "
                f"the label column {self._indicators[index]} holds {matrix[row, index]:g}. Give 0 "
                "or 1, or leave the cell empty for 0."
            )
        values = list(data.values)
        labels = np.full(len(matrix), np.nan) if is_empty.all() else matrix == 1
        values.insert(others.index(self.labels), labels)
        return replace(data, values=values)


def read_unlabelled_table(path: Path, spec: FeatureSpec) -> Entry:
    """Read a table's features, and ignore its other columns."""
    table = open_table(path)
    numbers = sum(c.width for c in table.columns if c.kind != "text" and not columns.is_id(c))
    has_one_more = spec.key is None and spec.width == numbers - 1
    label = columns.find_unnamed_label_column(table) if has_one_more else None
    taken = [label] if label else []
    chosen = select_features(table, spec, taken)
    data = table.read(chosen.columns, [])
    notes = [*table.notes, *chosen.notes]
    notes += [f"Column {column} was left out, as it seems to hold labels." for column in taken]
    if data.empty_rows:
        notes.append(
            f"Skipped the empty rows of {path.name}: {listed(data.empty_rows)}, counting from 0. "
            "The other rows keep their numbers."
        )
    return Entry(
        path,
        "",
        data.features,
        role="features",
        names=chosen.names,
        notes=notes,
        guesses=[chosen.guess],
        row_numbers=data.row_numbers,
    )


class TableReader:
    """Reads a data set's tables, taking from each the columns of the training table."""

    def __init__(self, settings: DataSettings, location: Path, width: int | None) -> None:
        self._settings, self._location = settings, location
        self._spec = FeatureSpec(settings.features_key, width=width)
        self._label_name: str | None = None
        self._first: tuple[int, Selection] | None = None

    def read_entries(
        self, path: Path, split: str | None, *, has_label_file: bool
    ) -> Iterator[Entry]:
        """Read a table's features and labels, for each split that it holds."""
        table = self._join_indicators(add_partitions(self._open(path), path, self._location))
        label = self._find_label_column(table, may_guess=not has_label_file)
        if label is None and not has_label_file and self._first is None:
            raise self._no_labels_error(table)
        splits = self._find_split_column(table, label, split)
        groups = self._find_group_column(table)
        others = [column for column in (label, splits, groups) if column]
        chosen = self._select_features(table, others)
        if label and table.has_header:
            self._label_name = self._label_name or label.name
        ids = _find_id_columns(table, others) if has_label_file else []
        data = table.read(chosen.columns, [*others, *ids])
        matrix, row_numbers = data.features, data.row_numbers
        read = dict(zip([*others, *ids], data.values, strict=True))
        notes, guesses = [*table.notes, *chosen.notes], [chosen.guess]
        if label and not self._settings.labels_key:
            guesses.append(_label_guess(label))
            notes += [] if columns.has_usual_label_name(label) else [str(guesses[-1])]
        spans: dict[str | None, slice] = {split: slice(None)}
        if splits:
            order, spans = group_by_split(table, splits, read[splits], split, row_numbers)
            row_numbers = order if row_numbers is None else row_numbers[order]
            _reorder_rows(matrix, order)
            read = {column: found[order] for column, found in read.items()}
            if unused := len(order) - sum(len(order[span]) for span in spans.values()):
                notes.append(
                    f"Left out {unused:,} rows of {path.name} that have no split in {splits}."
                )
        for name, span in spans.items():
            own = Entry(
                path,
                f"{name} split" if len(spans) > 1 else "",
                matrix[span],
                name,
                row_numbers=None if row_numbers is None else row_numbers[span],
            )
            yield replace(
                own,
                role="features",
                names=chosen.names,
                notes=notes,
                guesses=guesses,
                ids={column.name: read[column][span] for column in ids},
            )
            for role, column in (("groups", groups), ("labels", label)):
                if column:
                    key = f"{column.name}, {own.key}" if own.key else column.name
                    values, names = read[column][span], column.class_names
                    yield replace(own, key=key, array=values, role=role, class_names=names)

    def read_label_entry(self, path: Path, split: str | None) -> Entry:
        """Read a table that holds labels and no features."""
        table = self._join_indicators(self._open(path))
        rest = [c for c in table.columns if (c.sample or c.kind == "list") and not columns.is_id(c)]
        are_indicators = len(rest) > 1 and all(
            c.kind == "number" and {*c.sample} <= {0, 1} for c in rest
        )
        if (
            are_indicators
            and not self._settings.labels_key
            and not any(map(columns.has_usual_label_name, rest))
        ):
            table = _IndicatorTable(table, rest)
        label = self._find_label_column(table, may_guess=False)
        label = label or (rest[0] if len(rest) == 1 else None)
        if label is None:
            raise self._no_labels_error(table)
        ids = _find_id_columns(table, [label])
        data = table.read([], [label, *ids])
        values, *id_values = data.values
        return Entry(
            path,
            label.name,
            values,
            split,
            role="labels",
            class_names=label.class_names,
            notes=table.notes,
            guesses=[] if self._settings.labels_key else [_label_guess(label)],
            ids={column.name: found for column, found in zip(ids, id_values, strict=True)},
            row_numbers=data.row_numbers,
            n_empty_rows=len(data.empty_rows),
        )

    def _open(self, path: Path) -> Table:
        key = self._settings.labels_key
        return open_table(path, key if isinstance(key, str | None) else key[0])

    def _join_indicators(self, table: Table) -> Table:
        """Join the label columns if the user named several. A later split may have none of them."""
        try:
            found = columns.find_indicator_columns(table, self._settings.labels_key)
        except InputError:
            if self._first is None or len(table.columns) >= self._first[0]:
                raise
            return table
        return _IndicatorTable(table, found) if found else table

    def _select_features(self, table: Table, taken: Sequence[Column]) -> Selection:
        chosen = select_features(table, self._spec, taken)
        if self._first is None:
            self._first = len(table.columns), chosen
            width = sum(column.width for column in chosen.columns)
            self._spec = replace(self._spec, names=chosen.names, width=width)
        count, first = self._first
        if first.names is None and not table.has_header and len(table.columns) == count:
            by_index = {column.index: column for column in table.columns}
            return replace(first, columns=[by_index[column.index] for column in first.columns])
        return chosen

    def _find_label_column(self, table: Table, *, may_guess: bool) -> Column | None:
        if isinstance(table, _IndicatorTable):
            return table.labels
        # Without a header, a table with one column fewer than the training table is unlabelled.
        if self._first and not table.has_header and len(table.columns) == self._first[0] - 1:
            return None
        if key := self._settings.labels_key:
            return columns.find_stated_column(table, str(key), columns.LABELS_OPTION)
        if self._label_name and (found := columns.find_columns(table, self._label_name)):
            return found[0]
        if (
            label := columns.find_label_column(table, {*(self._spec.names or ())})
        ) or not may_guess:
            return label
        return columns.find_unnamed_label_column(table)

    def _no_labels_error(self, table: Table) -> InputError:
        key = self._settings.labels_key
        name = repr(key) if key else "named label, target, class or y"
        names = listed(sorted(table.columns, key=lambda column: not column.is_discrete))
        return InputError(
            f"{table.source} has no column {name}; its columns are {names}"
            f"{'' if table.has_header else ', as it has no header'}. "
            f"Name the column of labels with {columns.LABELS_OPTION}."
        )

    def _find_group_column(self, table: Table) -> Column | None:
        key = self._settings.groups_key
        return columns.find_stated_column(table, key, _GROUPS_OPTION) if key else None

    def _find_split_column(
        self, table: Table, label: Column | None, split: str | None
    ) -> Column | None:
        if key := self._settings.part_key:
            found = columns.find_stated_column(table, key, columns.SPLIT_OPTION)
            if found is None and split is None:
                raise InputError(
                    f"{table.source} has no column {key!r}; its columns are "
                    f"{listed(table.columns)}. Check data.part_key."
                )
            return found
        found = columns.find_split_column(table, label)
        return None if found and split and found.kind != "text" else found


def _find_id_columns(table: Table, taken: Sequence[Column]) -> list[Column]:
    named = (c for c in table.columns if c.kind != "list" and c not in taken)
    return [column for column in named if table.has_header and columns.has_id_name(column)]


def _label_guess(label: Column) -> str:
    return guess(f"The labels were taken from column {label}.", columns.LABELS_OPTION)


def group_by_split(
    table: Table,
    column: Column,
    values: Array,
    file_split: str | None,
    row_numbers: Array | None = None,
) -> tuple[Array, dict[str | None, slice]]:
    """Return an order of the rows that puts each split's together, and each split's slice."""
    words = read_labels(values, f"{table.source}[{column.name}]", row_numbers=row_numbers)
    if list(words.counts) == [None] or (file_split and len(words.counts) == 1):
        return np.arange(len(values)), {file_split: slice(None)}
    texts = [str(word).strip().lower() for word in words.distinct]
    known = assign_parts(text for text in texts if text in SPLIT_WORDS or text in EVAL_WORDS)
    splits = [known.get(text) for text in texts]
    for word, split in zip(words.distinct, splits, strict=True):
        if word is not None and split is None and not could_mean_unlabelled(word):
            raise InputError(
                f"{table.source}: column {column} was taken to give each row's split, but row "
                f"{words.first_row(word)} has {word!r}. Write train, val or test there, or name "
                f"another column with {columns.SPLIT_OPTION}."
            )
    names = sorted({split for split in splits if split})
    codes = np.array([names.index(split) if split else len(names) for split in splits])[words.codes]
    ends = np.bincount(codes, minlength=len(names)).cumsum().tolist()
    spans = map(slice, [0, *ends], ends)
    return codes.argsort(kind="stable"), dict(zip(names, spans, strict=False))


def _reorder_rows(matrix: Array, order: Array) -> None:
    """Reorder rows in place, a few columns at a time, so the matrix is never held twice."""
    step = max(16, CHUNK_VALUES // len(matrix))
    for left in range(0, matrix.shape[1], step):
        matrix[:, left : left + step] = matrix[order, left : left + step]
