"""Files that say which classes are related in meaning: the user's own groups, or WordNet ids."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from alphanet_pl.core.classes import Classes
from alphanet_pl.formats.text import read_entries, read_rows
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

WORDNET_ID = re.compile(r"n[0-9]{8}")
_HEADINGS = (r"(fine.?)?(class|label|name)(.?name)?", r"group|super.?class|parent|coarse.*")


def group_nearness(path: Path, classes: Classes) -> Array:
    """Read `class,group` lines into a classes × classes array of whether two share a group.

    A class that the file does not list is in a group of its own.
    """
    rows = read_rows(path, lambda cell: classes.row_of(cell) is not None)
    columns = _find_columns(rows[0][1]) if rows else None
    groups: dict[int, str] = {}
    for number, cells in rows[bool(columns) :]:
        where = f"{path}, line {number}"
        while not cells[-1]:
            cells.pop()
        pair = [cells[column] for column in columns if column < len(cells)] if columns else cells
        if len(pair) != 2 or not all(pair):
            raise InputError(
                f"{where}: {cells[:4]} is not two values. Write `class,group` on each line, or "
                "head the columns with those words; quote a value that has a comma."
            )
        row, group = classes.find(pair[0], where), _normalise(pair[1])
        if groups.setdefault(row, group) != group:
            raise InputError(
                f"{where}: {pair[0]!r} is already in the group {groups[row]!r}. "
                "Give each class one group."
            )
    if not groups:
        raise InputError(f"{path} lists no class. Write `class,group` on each line.")
    numbers = {group: number for number, group in enumerate(groups.values())}
    codes = np.array([numbers[groups[r]] if r in groups else -1 - r for r in range(len(classes))])
    return codes[:, None] == codes


def _find_columns(header: list[str]) -> list[int] | None:
    """Return the indices of the class and group columns, or None if the row is no header."""
    words = [_normalise(cell) for cell in header]
    found = [[i for i, word in enumerate(words) if re.fullmatch(h, word)] for h in _HEADINGS]
    return [indices[0] for indices in found] if all(found) else None


def _normalise(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".")


def read_wordnet_ids(path: Path, classes: int) -> list[str]:
    """Read one id a line, in the head's order. Text after an id is ignored."""
    ids = []
    for number, entry in read_entries(path):
        found = re.match(rf"{WORDNET_ID.pattern}\b", entry)
        if not found:
            raise InputError(
                f"{path}, line {number}: {entry[:40]!r} is not a WordNet id. "
                "Give one id such as n01440764 a line, with no header."
            )
        ids.append(found[0])
    if len(ids) != classes:
        raise InputError(f"{path} lists {len(ids)} ids for {classes} classes. List one a class.")
    return ids
