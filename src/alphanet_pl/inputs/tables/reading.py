"""Table files as the arrays of features and labels that they hold."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from alphanet_pl.inputs.data_settings import DataSettings
from alphanet_pl.inputs.entries import Entry
from alphanet_pl.inputs.file_names import PARQUET_SUFFIXES
from alphanet_pl.inputs.tables import columns
from alphanet_pl.inputs.tables.columns import FeatureSpec, Selection, select_features
from alphanet_pl.inputs.tables.delimited import DelimitedTable
from alphanet_pl.inputs.tables.parquet import ParquetTable
from alphanet_pl.inputs.tables.table import Column, Table, by_part, reorder
from alphanet_pl.system.buffers import map_file
from alphanet_pl.system.errors import InputError, listed


def open_table(path: Path, label_name: str | None = None) -> Table:
    if bytes(map_file(path)[:4]) == b"PAR1" or path.suffix.lower() in PARQUET_SUFFIXES:
        return ParquetTable(path)
    return DelimitedTable(path, label_name)


def unlabelled_entry(path: Path, wanted: FeatureSpec) -> Entry:
    """The features alone, whatever else the table holds."""
    table = open_table(path)
    numbers = sum(c.width for c in table.columns if c.kind != "text" and not columns.is_id(c))
    has_one_more = wanted.key is None and wanted.width == numbers - 1
    label = columns.unnamed_label_column(table) if has_one_more else None
    taken = [label] if label else []
    chosen = select_features(table, wanted, taken)
    return Entry(
        path,
        "",
        table.read(chosen.columns, [])[0],
        role="features",
        names=chosen.names,
        notes=[*table.notes, *chosen.notes, *(f"Column {c} was taken for labels." for c in taken)],
        guesses=[chosen.guess],
    )


class TableReader:
    """Reads the training table first, and then takes the same columns from the others."""

    def __init__(self, settings: DataSettings, width: int | None) -> None:
        self._settings = settings
        self._wanted = FeatureSpec(settings.features_key, width=width)
        self._label_name: str | None = None
        self._first: tuple[int, Selection] | None = None

    def entries(self, path: Path, part: str | None, *, has_label_file: bool) -> Iterator[Entry]:
        table = open_table(path, self._settings.labels_key)
        label = self._label(table, may_guess=not has_label_file)
        if label is None and not has_label_file and self._first is None and part in ("train", None):
            raise self._no_labels(table)
        parts = self._part_column(table, label, part)
        others = [column for column in (label, parts) if column]
        chosen = self._features(table, others)
        if label and table.has_header:
            self._label_name = self._label_name or label.name
        ids = _ids(table, others) if has_label_file else []
        matrix, values = table.read(chosen.columns, [*others, *ids])
        read = dict(zip([*others, *ids], values, strict=True))
        notes, guesses = [*table.notes, *chosen.notes], [chosen.guess]
        if label and not self._settings.labels_key:
            guesses.append(_label_guess(label))
            notes += [] if columns.has_usual_label_name(label) else guesses[-1:]
        spans: dict[str | None, slice] = {part: slice(None)}
        if parts:
            order, spans = by_part(table, parts, read[parts], part)
            reorder(matrix, order)
            read = {column: found[order] for column, found in read.items()}
            if unused := len(order) - sum(len(order[span]) for span in spans.values()):
                notes.append(f"Left out {unused:,} rows of {path.name} that {parts} gives no part.")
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
            if label:
                key = f"{label.name}, {rows}" if rows else label.name
                yield Entry(path, key, read[label][span], name, role="labels")

    def labels(self, path: Path, part: str | None) -> Entry:
        """From a table that holds labels and no features."""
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
            notes=table.notes,
            guesses=[] if self._settings.labels_key else [_label_guess(label)],
            ids={column.name: found for column, found in zip(ids, id_values, strict=True)},
        )

    def _features(self, table: Table, taken: Sequence[Column]) -> Selection:
        chosen = select_features(table, self._wanted, taken)
        if self._first is None:
            self._first = len(table.columns), chosen
            width = sum(column.width for column in chosen.columns)
            self._wanted = replace(self._wanted, names=chosen.names, width=width)
        count, first = self._first
        if first.names is None and not table.has_header and len(table.columns) == count:
            return replace(first, columns=[table.columns[c.place] for c in first.columns])
        return chosen

    def _label(self, table: Table, *, may_guess: bool) -> Column | None:
        # Without a header, a table that is one column short has lost its labels.
        if self._first and not table.has_header and len(table.columns) == self._first[0] - 1:
            return None
        if key := self._settings.labels_key:
            return columns.stated_column(table, key, "data.labels_key")
        if self._label_name and (found := columns.find_columns(table, self._label_name)):
            return found[0]
        if (label := columns.label_column(table, {*(self._wanted.names or ())})) or not may_guess:
            return label
        return columns.unnamed_label_column(table)

    def _no_labels(self, table: Table) -> InputError:
        key = self._settings.labels_key
        name = repr(key) if key else "named label, target, class or y"
        columns = listed(sorted(table.columns, key=lambda column: not column.is_discrete))
        return InputError(
            f"{table.source} has no column {name}; its columns are {columns}"
            f"{'' if table.has_header else ', as it has no header'}. "
            "Name the labels' column with data.labels_key=COLUMN."
        )

    def _part_column(self, table: Table, label: Column | None, part: str | None) -> Column | None:
        if key := self._settings.part_key:
            found = columns.stated_column(table, key, "data.part_key")
            if found is None and part is None:
                raise InputError(
                    f"{table.source} has no column {key!r}; its columns are "
                    f"{listed(table.columns)}. Check data.part_key."
                )
            return found
        found = columns.part_column(table, label)
        return None if found and part and found.kind != "text" else found


def _ids(table: Table, taken: Sequence[Column]) -> list[Column]:
    named = (c for c in table.columns if c.kind != "list" and c not in taken)
    return [column for column in named if table.has_header and columns.has_id_name(column)]


def _label_guess(label: Column) -> str:
    return f"The labels were taken from column {label}; name another with data.labels_key=COLUMN."
