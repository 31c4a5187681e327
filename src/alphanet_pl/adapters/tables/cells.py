"""Parsing the cells of a text table as numbers, lists of numbers or labels."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alphanet_pl.adapters.tables.table import Column, list_length_error
from alphanet_pl.formats.text import PADDING
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_WIDTH

Kind = Literal["number", "list", "text", "missing"]

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", "-"}
_TRUTH = {"true": "1", "false": "0"}
_DIGITS = r"[-+\u2212]?(\d+([.,'\u00a0\u202f]\d{3})*([.,]\d*)?|[.,]\d+)"
_NUMBER = re.compile(rf"{_DIGITS}(e[-+]?\d+)?|[-+]?inf(inity)?")
# Numbers with a currency or a unit. Such a column is refused as a feature, not dropped as text.
_FORMATTED = re.compile(
    rf"-?[$€£¥] ?{_DIGITS}|{_DIGITS}\s?[-%$€£¥]|\({_DIGITS}\)|-?\d+[.,]\d+\s[a-z]{{1,3}}"
)
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d*,\d+(e[-+]?\d+)?")
_DECIMAL_POINT = re.compile(r"[-+\u2212]?\d*\.\d+(e[-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,]\d{3})+")
# A list as Python, NumPy, PyTorch or PostgreSQL prints it.
_LIST = re.compile(r"(?:(?:array|tensor)\()?[\[({]+(.*?)[\])}]+(?:,\s*\w+=.*\))?", re.DOTALL)
# A sparse vector as Spark prints it: (5,[0,2],[1.0,2.0]).
_SPARSE = re.compile(r"\((\d{1,6}), ?\[([\d, ]*)\], ?\[([^\]]*)\]\)")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(|\)")


def classify_cell(cell: str) -> Kind:
    """Tell whether a cell holds a number, a list of numbers, text or nothing."""
    text = cell.strip(PADDING).lower()
    if text in _MISSING:
        return "missing"
    if text in _TRUTH or _NUMBER.fullmatch(text) or _FORMATTED.fullmatch(text):
        return "number"
    if text[-1] in "])}" or text[-1].isdigit():
        items = split_list(text)
        is_list = len(items) > (1 if text[-1] in "])}" else 2)
        if is_list and all(_NUMBER.fullmatch(i) or i in ("nan", "...") for i in items[:3]):
            return "list"
    return "text"


def split_list(cell: str) -> list[str]:
    """Split a printed list of numbers into its items."""
    if sparse := _SPARSE.fullmatch(cell.strip(PADDING)):
        indices, values = (text.replace(",", " ").split() for text in sparse.groups()[1:])
        vector = densify_vector(
            {"type": 0, "size": sparse[1], "indices": indices, "values": values}
        )
        if vector is not None:
            return [str(value) for value in vector.tolist()]
    found = _LIST.fullmatch(cell.strip(PADDING + "\r\n"))
    if found is None:
        return cell.split()
    inner = _NUMPY_SCALAR.sub("", found[1]) if "np." in found[1] else found[1]
    if not inner.strip() or "," not in inner:
        return inner.replace(";", " ").split()
    return [item.strip() for item in inner.split(";" if ";" in inner else ",")]


def densify_vector(vector: Any) -> Array | None:
    """Expand one of Spark ML's vectors, given as a dict of its fields. Anything else gives None."""
    try:
        values = np.asarray(vector["values"], np.float64)
        if vector["type"] != 0:
            return values if values.ndim == 1 else None
        dense = np.zeros(min(int(vector["size"]), MAX_WIDTH + 1))
        if len(dense) <= MAX_WIDTH:
            dense[np.asarray(vector["indices"], np.int64)] = values
    except (KeyError, TypeError, ValueError, IndexError, OverflowError):
        return None
    return dense


def to_vector(item: Any) -> Array | None:
    """Convert a cell that holds one list, array or Spark vector. Return None for any other."""
    if isinstance(item, dict):
        return densify_vector(item)
    if hasattr(item, "toArray"):
        item = item.toArray()
    if isinstance(item, str) or not hasattr(item, "__len__"):
        return None
    try:
        array = np.asarray(item.tolist() if hasattr(item, "detach") else item, np.float64)
    except (ValueError, TypeError):
        return None
    return array.ravel() if 0 < array.size == max(array.shape, default=0) else None


def has_decimal_commas(cells: Iterable[str]) -> bool:
    """Return True if most unambiguous numbers have a decimal comma. 1,234 is ambiguous."""
    clear = [text for cell in cells if not _THOUSANDS.fullmatch(text := cell.strip().lower())]
    commas = sum(bool(_DECIMAL_COMMA.fullmatch(text)) for text in clear)
    return commas > sum(bool(_DECIMAL_POINT.fullmatch(text)) for text in clear)


def infer_column(
    index: int, name: str, cells: Sequence[str], decimal_comma: bool = False
) -> Column:
    """Infer a column's kind by majority, so that one bad cell does not turn numbers into text."""
    kinds = [classify_cell(cell) for cell in cells]
    counts = Counter(kind for kind in kinds if kind != "missing")
    kind = counts.most_common(1)[0][0] if counts else "text"
    own = [cell.strip(PADDING) for cell, each in zip(cells, kinds, strict=True) if each == kind]
    if kind == "list":
        return Column(index, name, "list", width=len(split_list(own[0])))
    if kind == "number":
        values = (parse_number(cell, decimal_comma) for cell in own)
        return Column(index, name, "number", [0.5 if value is None else value for value in values])
    return Column(index, name, "text", own)


def parse_number(cell: str, decimal_comma: bool) -> float | None:
    """Parse a cell as a number. A missing value gives NaN, and anything else None."""
    text = cell.strip(PADDING).lower().replace("\u2212", "-")
    if text in _MISSING:
        return np.nan
    if "_" in text or (decimal_comma and "." in text):
        return None
    try:
        return float(_TRUTH.get(text, text.replace(",", ".") if decimal_comma else text))
    except ValueError:
        return None


def parse_matrix(
    rows: Sequence[Sequence[str]],
    columns: Sequence[Column],
    where: Callable[[int], str],
    decimal_comma: bool = False,
) -> Array:
    """Parse rows of these columns' cells as a matrix. `where` names a row in a message."""
    cells: list[str] = []
    owners = [column for column in columns for _ in range(column.width)]
    has_lists = any(column.kind == "list" for column in columns)
    for number, row in enumerate(rows):
        cells += _expand_lists(row, columns, where(number)) if has_lists else row
    values = _parse_in_bulk(cells, decimal_comma)
    if values is None:
        found = [parse_number(cell, decimal_comma) for cell in cells]
        if None in found:
            number, index = divmod(found.index(None), len(owners))
            raise InputError(
                f"{where(number)}: {cells[found.index(None)][:40]!r} in column {owners[index]} is "
                f"not a number. Write plain numbers, with a decimal "
                f"{'comma as in the rest of the file' if decimal_comma else 'point'} and no units "
                "or thousands separators, and nothing else among the rows."
            )
        values = np.array(found)
    with np.errstate(over="ignore"):
        return values.astype(np.float32).reshape(len(rows), len(owners))


def _expand_lists(row: Sequence[str], columns: Sequence[Column], where: str) -> list[str]:
    cells = []
    for cell, column in zip(row, columns, strict=True):
        items = split_list(cell) if column.kind == "list" else [cell]
        if "..." in items:
            raise InputError(
                f"{where}: the list in {column} was cut short with '...' when it was printed, so "
                "most of its numbers are lost. Save it with .tolist(), or as Parquet."
            )
        if len(items) != column.width:
            if classify_cell(cell) == "text":
                raise InputError(
                    f"{where}: {cell[:40]!r} in column {column} is not a list of numbers. "
                    "Correct or remove that row."
                )
            if classify_cell(cell) != "missing":
                raise list_length_error(where, column, len(items))
            items = ["nan"] * column.width
        cells += items
    return cells


def _parse_in_bulk(cells: list[str], decimal_comma: bool) -> Array | None:
    """Parse the cells quickly with pyarrow. Return None unless all are plain numbers."""
    try:
        texts = pa.array(cells, pa.large_string())
        if decimal_comma:
            if pc.any(pc.match_substring(texts, ".")).as_py():
                return None
            texts = pc.replace_substring(texts, ",", ".")
        return texts.cast(pa.float64()).to_numpy()
    except (pa.ArrowInvalid, UnicodeEncodeError):
        return None


def parse_labels(cells: Sequence[str], decimal_comma: bool) -> Array:
    """Parse a column of labels or ids: as whole numbers if it is written so, and else as text."""
    texts = [cell.strip(PADDING) for cell in cells]
    numbers = {text: parse_number(text, decimal_comma) for text in set(texts)}
    known = {text: n for text, n in numbers.items() if n is not None and not np.isnan(n)}
    is_code = any(re.match(r"0\d", text) or 2**53 < abs(n) < np.inf for text, n in known.items())
    is_whole = all(n.is_integer() for n in known.values() if np.isfinite(n))
    # Codes such as 250.01 repeat and stay text. Measurements do not, and are refused later.
    is_measure = 2 * len(known) > len(texts)
    if known and None not in numbers.values() and not is_code and (is_whole or is_measure):
        return np.array([numbers[text] for text in texts])
    return np.array([text or None for text in texts], object)


def parse_label_lists(cells: Sequence[str | None]) -> Array:
    """Parse cells such as `[3, 5]` or `[0. 1. 0.]` as lists. If any is not, all stay text."""
    texts = [(cell or "").strip(PADDING) or None for cell in cells]
    try:
        lists = {text: [*map(float, split_list(text))] for text in set(texts) if text}
    except ValueError:
        return np.array(texts, object)
    return np.fromiter((lists[text] if text else None for text in texts), object, len(texts))
