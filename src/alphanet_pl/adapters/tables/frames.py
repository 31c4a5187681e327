"""A pandas DataFrame as a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from alphanet_pl.adapters.tables.cells import infer_column, parse_matrix, to_vector
from alphanet_pl.adapters.tables.table import (
    SAMPLE_ROWS,
    Column,
    TableData,
    allocate_matrix,
    list_length_error,
)
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

_NUMBER_TYPES = {"floating", "integer", "mixed-integer-float", "decimal", "boolean"}


class FrameTable:
    """A pandas DataFrame as a `Table`."""

    has_header = True
    notes: Sequence[str] = ()

    def __init__(self, frame: pd.DataFrame, source: str) -> None:
        self._frame, self.source = frame, source
        start = frame.iloc[:SAMPLE_ROWS]
        self.columns: Sequence[Column] = [
            Column(index, str(name), "number")
            if dtype.kind == "f" and str(name)[-1:].isdigit()
            else _describe_column(index, str(name), start.iloc[:, index])
            for index, (name, dtype) in enumerate(frame.dtypes.items())
        ]

    def read(self, features: Sequence[Column], others: Sequence[Column]) -> TableData:
        """Read the features as one matrix, and the values of each other column."""
        indices = [column.index for column in features]
        is_whole = indices == list(range(len(self.columns)))
        frame = self._frame if is_whole else self._frame.iloc[:, indices]
        values = [self._frame.iloc[:, column.index].to_numpy(object) for column in others]
        types = set(frame.dtypes)
        if len(types) == 1 and all(isinstance(t, np.dtype) and t.kind in "fiub" for t in types):
            return TableData(frame.to_numpy(), values)
        matrix, left = allocate_matrix(self.source, len(frame), features), 0
        with np.errstate(over="ignore"):
            for column, (_, series) in zip(features, frame.items(), strict=True):
                matrix[:, left : left + column.width] = self._to_matrix(column, series)
                left += column.width
        return TableData(matrix, values)

    def _to_matrix(self, column: Column, series: "pd.Series[Any]") -> Array:
        def where(row: int) -> str:
            return f"{self.source}, row {row}"

        if series.dtype.kind in "fiub":
            return series.to_numpy(np.float64, na_value=np.nan)[:, None]
        gaps, items = series.isna().to_numpy(), series.to_numpy(object)
        if column.kind != "list" or any(isinstance(item, str) for item in items):
            cells = [["" if gap else str(item)] for item, gap in zip(items, gaps, strict=True)]
            return parse_matrix(cells, [column], where)
        block = np.full((len(items), column.width), np.nan, np.float32)
        for row in np.flatnonzero(~gaps).tolist():
            vector = to_vector(items[row])
            if vector is None:
                raise InputError(
                    f"{where(row)}: the value in {column} is not one list of numbers. "
                    "Give each sample one."
                )
            if len(vector) != column.width:
                raise list_length_error(where(row), column, len(vector))
            block[row] = vector
        return block


def _describe_column(index: int, name: str, series: "pd.Series[Any]") -> Column:
    values = series.dropna().tolist()
    if series.dtype.kind in "fiub" or pd.api.types.infer_dtype(values) in _NUMBER_TYPES:
        return Column(index, name, "number", values)
    if values and (vector := to_vector(values[0])) is not None:
        return Column(index, name, "list", width=len(vector))
    found = infer_column(index, name, [str(value) for value in values[:50]])
    is_text = all(isinstance(value, str) for value in values)
    if found.kind == "number" and is_text:
        return replace(found, kind="text", sample=values[:50])
    return found
