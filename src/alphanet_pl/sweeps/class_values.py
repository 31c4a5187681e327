"""Settings that list classes or give a value for each, such as `class_prior={cat: 0.9, dog: 0.1}`.

Hydra's grammar has no way to write a key like `café` or `it's`, and would read the label `1.10` as
a number. These settings therefore pass through Hydra as text, and are parsed here.
"""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from alphanet_pl.formats.text import read_column, read_lines, read_rows
from alphanet_pl.system.errors import InputError

CLASS_KEYS = (
    *("class_prior", "class_weight", "min_recall"),
    *("data.class_map", "data.keep_classes", "data.counts"),
)
_NULLS = ("", "null", "None", "~")
_HEADING = re.compile(r"(?!(nan?|inf|null|none)$)[^\W\d][^\d/]*", re.IGNORECASE)
# 1,250 is left out, since its comma may separate thousands.
_DECIMAL_COMMA = re.compile(r"0,\d+|\d+,(\d{1,2}|\d{4,})")


def split_sweep(text: str) -> list[str]:
    """Split an override's value at the commas that are outside braces and brackets."""
    return re.findall(r"\{.*?\}(?=,|$)|\[.*?\](?=,|$)|[^,]+", text)


def read_class_values(key: str, value: Any) -> Any:
    """Turn a setting given as `{label: value}`, `[value, …]` or a file into a dict or a list."""
    if not isinstance(value, str):
        return value
    source, text = f"{key}={value}", value.strip()
    if text.startswith("[") and text.endswith("]"):
        return [_parse_value(key, cell, source) for cell in _split(text[1:-1], ",")]
    if text.startswith("{") and text.endswith("}"):
        rows = [_split(item, ":") for item in _split(text[1:-1], ",")]
        return _parse_pairs(key, [(source, row) for row in rows])
    path = Path(value).expanduser()
    if not path.is_file():
        example = "[cat, dog]" if key == "data.keep_classes" else "{LABEL: VALUE, ...}"
        raise InputError(f"{source} is not a file. Give a file, or write '{key}={example}'.")
    return _read_file(key, path)


def _read_file(key: str, path: Path) -> Any:
    """Read a JSON file, a table of `label,value` rows, or a file with one value on each line."""
    if path.suffix.lower() == ".json":
        try:
            return json.loads("\n".join(line for _, line in read_lines(path)))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not JSON ({error}). Correct the file.") from error
    if key == "data.keep_classes":
        return [_parse_label(label) for label in read_column(path)]
    rows = [(f"{path}, line {number}", cells) for number, cells in read_rows(path)]
    if key == "data.class_map" and all(line[-1] in ",;" for _, line in read_lines(path)):
        # Every class is retired, so a space in a label must not pass for the delimiter.
        return {_parse_label(line[:-1]): None for _, line in read_lines(path)}
    if not rows:
        raise InputError(f"{path} is empty. Write `label,value` on each line.")
    if key == "data.class_map":
        # A spreadsheet leaves the second cell of a retired class empty.
        rows = [(place, cells if cells[1:] else [*cells, ""]) for place, cells in rows]
        has_header = [cell.lower() for cell in rows[0][1]] == ["old", "new"]
        return _parse_pairs(key, rows[has_header:])
    rows = [(place, [cell for cell in cells if cell]) for place, cells in rows if any(cells)]
    has_header = len(rows) > 1 and bool(_HEADING.fullmatch(rows[0][1][-1]))
    rows = rows[has_header:]
    if all(len(cells) == 1 for _, cells in rows):
        return [_parse_value(key, cells[0], place) for place, cells in rows]
    return _parse_pairs(key, rows)


def _split(text: str, separator: str) -> list[str]:
    """Split text at a separator, except inside quotes that enclose a whole label or value."""
    quoted = r"""(?<![^,:\s])(?:"[^"]*"|'[^']*')(?=\s*(?:[,:]|$))"""
    cells = re.findall(rf"(?:{quoted}|[^{separator}])+", text)
    return [cell.strip() for cell in cells if cell.strip()]


def _parse_pairs(key: str, rows: list[tuple[str, list[str]]]) -> dict[int | str, Any]:
    """Build a mapping from rows of a label and a value, each with its place for messages."""
    mapping: dict[int | str, Any] = {}
    for place, cells in rows:
        if len(cells) != 2:
            raise InputError(
                f"{place}: {cells} is not one label and one value. Put a label in quotes if it "
                "contains a comma or a colon."
            )
        if (label := _parse_label(cells[0])) in mapping:
            raise InputError(f"{place}: the label {label!r} appears twice. List each class once.")
        mapping[label] = _parse_value(key, cells[1], place)
    return mapping


def _parse_label(text: str) -> int | str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", text) else text


def _parse_value(key: str, text: str, place: str) -> Any:
    if key in ("data.class_map", "data.keep_classes"):
        return None if text in _NULLS else _parse_label(text)
    number = text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text
    for kind in (int, float):
        with suppress(ValueError):
            return kind(number)
    raise InputError(f"{place}: {text!r} is not a number. Give a number for each class.")
