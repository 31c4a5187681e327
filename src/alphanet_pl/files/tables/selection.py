"""Which of a table's columns are the features."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from alphanet_pl.files.feature_names import places_of
from alphanet_pl.files.file_names import FEATURE_WORDS, words_of
from alphanet_pl.files.tables.roles import find_columns, has_id_name, is_bookkeeping, is_id
from alphanet_pl.files.tables.table import Column, Table
from alphanet_pl.system.errors import InputError, listed

_LEAST_IN_A_SERIES = 4


@dataclass(frozen=True)
class Wanted:
    """What is known of the features: a stated key, the training data's names, the head's width."""

    key: str | Sequence[str] | None = None
    names: Sequence[str] | None = None
    width: int | None = None
    option: str = "data.features_key"


@dataclass(frozen=True)
class Selection:
    columns: Sequence[Column]
    names: Sequence[str] | None
    notes: Sequence[str]
    guess: str


def select_features(table: Table, wanted: Wanted, taken: Collection[Column] = ()) -> Selection:
    """`taken` are the columns that have another role."""
    free = [column for column in table.columns if column not in taken]
    places = places_of(wanted.names, [column.name for column in free]) if wanted.names else None
    is_guess = False
    if places is not None and table.has_header:
        columns = [free[place] for place in places]
    elif wanted.key is not None:
        columns = _stated(table, free, wanted)
    else:
        readings = list(_readings(table, free, wanted))
        fitting = (r for r in readings if sum(column.width for column in r) == wanted.width)
        columns, is_guess = next(fitting, readings[0]), True
    if not columns:
        raise InputError(
            f"{table.source} has no column of numbers, or of lists of numbers, that could be "
            f"features; its columns are {listed(table.columns)}. Add the features to it."
        )
    used = set(columns)
    rest = [c for c in free if c not in used and (c.name or c.sample)]
    shown = listed(f"{column}{' (text)' * (column.kind == 'text')}" for column in rest)
    notes = [f"Columns left out, as they are not features: {shown}."] if rest else []
    guess = ""
    if is_guess and (rest or wanted.option):
        span = listed(columns) if len(columns) < 4 else f"{columns[0]} to {columns[-1]}"
        guess = f"The features were taken from {span}" + (f", without {shown}" if rest else "")
        guess += f"; name others with {wanted.option}=PATTERN." if wanted.option else "."
    series = _series(columns)
    if is_guess and wanted.width is None and 0 < 4 * (len(columns) - len(series)) <= len(series):
        beside = listed(column for column in columns if column not in series)
        notes.append(f"{beside} counted as features too, beside {series[0]} to {series[-1]}.")
    is_named = table.has_header and all(column.kind != "list" for column in columns)
    return Selection(columns, [c.name for c in columns] if is_named else None, notes, guess)


def _stated(table: Table, free: Sequence[Column], wanted: Wanted) -> list[Column]:
    key = wanted.key or ""
    if isinstance(key, str):
        key = [key] if find_columns(table, key) else key.split(",")
    columns: list[Column] = []
    for pattern in key:
        found = find_columns(table, pattern.strip()) or [
            column
            for column in free
            if fnmatchcase(column.name, pattern.strip()) and column.kind != "text"
        ]
        found = [column for column in found if column in free]
        if not found:
            raise InputError(
                f"{table.source} has no column of features {pattern!r}; its columns are "
                f"{listed(table.columns)}. Check {wanted.option}."
            )
        columns += found
    return list(dict.fromkeys(columns))


def _readings(table: Table, free: Sequence[Column], wanted: Wanted) -> Iterator[list[Column]]:
    """The likeliest first. A later one is taken only if the head's width singles it out."""
    series = _series(free) if table.has_header else []
    members = set(series)
    # Text within a series is a damaged feature, and is refused with its line when it is read.
    numbers = [c for c in free if c.kind == "number" or c in members]
    unnamed = [c for c in numbers if not is_bookkeeping(c)]
    is_embedding = bool(series) and not any(column.is_discrete for column in series)
    is_embedding = is_embedding or (
        not table.has_header and sum(c.is_discrete for c in numbers) < 3
    )
    plain = [c for c in unnamed if not is_id(c, is_odd_one_out=is_embedding)]
    lists = [column for column in free if column.kind == "list" and not has_id_name(column)]
    usual = [column for column in lists if FEATURE_WORDS & {*words_of(column.name)}]
    likely = usual or [column for column in lists if column.width > len(plain)]
    if len(likely) > 1:
        raise InputError(
            f"{table.source}: any of the columns {listed(likely)} could be the features. "
            + (f"Choose with {wanted.option}=COLUMN." if wanted.option else "Pass only one.")
        )
    yield likely or plain or ([] if wanted.option else unnamed)
    yield plain
    if len(lists) == 1:
        yield lists
    yield [column for column in plain if column in members]
    yield [column for column in numbers if not is_id(column, is_odd_one_out=is_embedding)]
    if not wanted.option:
        # In Python, the caller has put features and labels apart already.
        yield unnamed
        yield numbers


def _series(columns: Sequence[Column]) -> list[Column]:
    """The longest set of numbers whose names differ only in a number, as emb_0, emb_1… do."""
    by_stem: dict[str, list[Column]] = {}
    for column in columns:
        if column.kind != "list" and column.name[-1:].isdigit():
            by_stem.setdefault(re.sub(r"\d+$", "", column.name), []).append(column)
    numeric = (s for s in by_stem.values() if 2 * sum(c.kind == "number" for c in s) > len(s))
    longest = max(numeric, key=len, default=[])
    if len(longest) < _LEAST_IN_A_SERIES:
        return []
    # Where places are the only names, text at an end is a label or an id.
    if longest[0].name.isdigit():
        return [column for column in longest if column.kind == "number" or column in longest[1:-1]]
    return longest
