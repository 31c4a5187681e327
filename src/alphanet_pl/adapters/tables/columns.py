"""Finding the columns of a table that hold the labels, the split, the row ids and the features."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import pairwise

from alphanet_pl.adapters.feature_names import are_default_names, places_of
from alphanet_pl.adapters.files.file_names import (
    EVAL_WORDS,
    FEATURE_WORDS,
    ID_WORDS,
    LABEL_WORDS,
    SPLIT_WORDS,
    split_words,
)
from alphanet_pl.adapters.tables.table import Column, Table
from alphanet_pl.core.classes import as_it_looks
from alphanet_pl.system.errors import InputError, Option, guess, listed

_LABEL_NAMES = {*LABEL_WORDS, "class"}
_LABEL_HINTS = {"label", "labels", "target", "targets", "class", "category", "classname"}
_PREDICTION_WORDS = {"pred", "preds", "predicted", "prediction", "pseudo"}
_ROW_WORDS = {*ID_WORDS, "uid", "uuid", "guid", "rowid", "unnamed", "fold", "timestamp"}
_ROW_NAMES = {"", "row", "key", "pk", "no", "row number", "row num", "level 0"}
_SPLIT_COLUMN_NAMES = {"split", "partition"}
_LEAST_ROWS_FOR_AN_ID = 20
_LEAST_IN_A_SERIES = 4
LABELS_OPTION = Option("data.labels_key", "COLUMN")
SPLIT_OPTION = Option("data.part_key", "COLUMN")


def _name_words(column: Column) -> list[str]:
    return split_words(column.name)


def find_columns(table: Table, name: str) -> list[Column]:
    """Find the columns of this name: exactly, or else whatever their spacing and case."""
    for key in (str, as_it_looks, lambda text: as_it_looks(text).casefold()):
        if found := [column for column in table.columns if key(column.name) == key(name)]:
            return found
    return []


def find_stated_column(table: Table, name: str, option: Option) -> Column | None:
    """Find a column by its name or, failing that, its position: 0 is first and -1 last."""
    found = find_columns(table, name)
    if not found and re.fullmatch(r"-?\d{1,9}", name):
        count = len(table.columns)
        found = [table.columns[int(name)]] if -count <= int(name) < count else []
    return _require_unique(table, found, f"the one that {option.key} names", option)


def _require_unique(
    table: Table, found: Sequence[Column], role: str, option: Option
) -> Column | None:
    if len(found) > 1:
        raise InputError(
            f"{table.source}: any of the columns {listed(found)} could be {role}. "
            f"Choose one with {option}.",
            table.source,
            option=option,
        )
    return found[0] if found else None


def has_usual_label_name(column: Column) -> bool:
    """Return True if a column is called label, target, class or the like."""
    return " ".join(_name_words(column)) in _LABEL_NAMES


def find_label_column(
    table: Table, features: Collection[str] = (), option: Option = LABELS_OPTION
) -> Column | None:
    """Find the labels by a usual name, or else by a name that holds one, such as label_id."""
    free = (column for column in table.columns if column.name not in features)
    known = [column for column in free if not _PREDICTION_WORDS & {*_name_words(column)}]
    usual = [column for column in known if has_usual_label_name(column)]
    hinted = [c for c in known if c.is_discrete and _LABEL_HINTS & {*_name_words(c)}]
    lists = [column for column in usual if column.kind == "list"]
    # A continuous column called y is a coordinate. One called label is taken, and refused later.
    wrong = [column for column in usual if _name_words(column) != ["y"]]
    found = [column for column in usual if column.is_discrete] or lists or hinted or wrong
    return _require_unique(table, found, "the labels", option)


def find_unnamed_label_column(table: Table) -> Column | None:
    """Find the labels among unnamed columns: the first or last, if it alone is discrete."""
    if not are_default_names([column.name for column in table.columns if column.name]):
        return None
    rest = [c for c in table.columns if (c.sample or c.kind != "text") and not is_id(c)]
    rest = [c for c in rest if c.kind != "text" or not _all_differ(c.sample)]
    ends = dict.fromkeys([*rest[:1], *rest[-1:]])
    found = [column for column in ends if column.is_discrete]
    return _require_unique(table, found, "the labels", LABELS_OPTION)


def find_indicator_columns(table: Table, key: str | Sequence[str] | None) -> list[Column]:
    """Find the 0/1 columns, one for each label, that a list of names or a pattern stands for."""
    is_single = isinstance(key, str) and (find_columns(table, key) or not {*key} & {*",*?"})
    if key is None or is_single:
        return []
    spec = FeatureSpec(key, option=LABELS_OPTION.key)
    return _find_stated_columns(table, table.columns, spec)


def find_split_column(table: Table, label: Column | None) -> Column | None:
    """Find the column that gives each row's split: by name, or by values such as "train"."""
    found = [
        column
        for column in table.columns
        if column is not label
        and (" ".join(_name_words(column)) in _SPLIT_COLUMN_NAMES or _holds_split_names(column))
    ]
    return _require_unique(table, found, "each row's split (train, val or test)", SPLIT_OPTION)


def _holds_split_names(column: Column) -> bool:
    values = (
        {str(value).strip().lower() for value in column.sample} if column.kind == "text" else ()
    )
    return bool(values) and all(value in SPLIT_WORDS or value in EVAL_WORDS for value in values)


def _is_bookkeeping(column: Column) -> bool:
    """Return True if its name and values mark a column as an id, a label or a split."""
    words = _name_words(column)
    if column.is_row_index or has_id_name(column):
        return True
    # One such word in the name is not enough: passenger_class and test_score are features.
    has_label_word = bool({"label", "labels", "target", "targets", *_PREDICTION_WORDS} & {*words})
    role_words = {*_LABEL_NAMES, *_LABEL_HINTS, *_SPLIT_COLUMN_NAMES, *SPLIT_WORDS}
    is_named = has_label_word or {*words} - {"is", "code", "num"} <= role_words
    return is_named and column.is_discrete


def has_id_name(column: Column) -> bool:
    """Return True if a column is named like a row id, and its values could be ids."""
    words = _name_words(column)
    is_named = bool(_ROW_WORDS & {*words}) or " ".join(words) in _ROW_NAMES
    return is_named and (
        column.is_discrete or column.kind == "list" or words in (["id"], ["index"])
    )


def is_id(column: Column, *, is_odd_one_out: bool = False) -> bool:
    """Return True if a column holds row ids: by its name, or as whole numbers that never repeat.

    `is_odd_one_out` says that the other columns are continuous, so any such column is an id.
    """
    if column.is_row_index or has_id_name(column):
        return True
    if column.kind != "number" or not column.is_discrete or not _all_differ(column.sample):
        return False
    values = [float(value) for value in column.sample]
    is_ordered = len({a < b for a, b in pairwise(values)}) == 1
    would_recur = len(values) ** 2 > 10 * (max(values) - min(values))
    return is_ordered or would_recur or is_odd_one_out


def _all_differ(values: Sequence[object]) -> bool:
    return len(set(values)) == len(values) >= _LEAST_ROWS_FOR_AN_ID


@dataclass(frozen=True)
class FeatureSpec:
    """What is known about the features before a table is read.

    Attributes:
        key: the columns that the user named, or a pattern for them.
        names: the training data's column names.
        width: the head's number of features.
        option: the setting that sets `key`, for messages. It is empty in the Python API.
    """

    key: str | Sequence[str] | None = None
    names: Sequence[str] | None = None
    width: int | None = None
    option: str = "data.features_key"


@dataclass(frozen=True)
class Selection:
    """The columns that were chosen as features, with notes on the choice."""

    columns: Sequence[Column]
    names: Sequence[str] | None
    notes: Sequence[str]
    guess: str


def select_features(table: Table, spec: FeatureSpec, taken: Collection[Column] = ()) -> Selection:
    """Select a table's feature columns. `taken` are the columns that have another role."""
    free = [column for column in table.columns if column not in taken]
    indices = places_of(spec.names, [column.name for column in free]) if spec.names else None
    is_guess = False
    if indices is not None and table.has_header:
        columns = [free[index] for index in indices]
    elif spec.key is not None:
        columns = _find_stated_columns(table, free, spec)
    else:
        candidates = list(_candidate_features(table, free, spec))
        fitting = (r for r in candidates if sum(column.width for column in r) == spec.width)
        columns, is_guess = next(fitting, candidates[0]), True
    if not columns:
        raise InputError(
            f"{table.source} has no column of numbers, or of lists of numbers, that could be "
            f"features; its columns are {listed(table.columns)}. Add the features to it."
        )
    used = set(columns)
    rest = [c for c in free if c not in used and (c.name or c.sample)]
    shown = listed(f"{column}{' (text)' * (column.kind == 'text')}" for column in rest)
    notes = [f"Columns left out, as they are not features: {shown}."] if rest else []
    explanation = ""
    if is_guess and (rest or spec.option):
        span = listed(columns) if len(columns) < 4 else f"{columns[0]} to {columns[-1]}"
        explanation = guess(
            f"The features were taken from {span}{f', without {shown}' if rest else ''}.",
            Option(spec.option, "PATTERN") if spec.option else None,
        )
    series = _find_numbered_series(columns)
    if is_guess and spec.width is None and 0 < 4 * (len(columns) - len(series)) <= len(series):
        members = set(series)
        extra = listed(column for column in columns if column not in members)
        notes.append(
            f"{extra} counted as features too, in addition to {series[0]} to {series[-1]}."
        )
    is_named = table.has_header and all(column.kind != "list" for column in columns)
    return Selection(columns, [c.name for c in columns] if is_named else None, notes, explanation)


def _find_stated_columns(table: Table, free: Sequence[Column], spec: FeatureSpec) -> list[Column]:
    key = spec.key or ""
    if isinstance(key, str):
        key = [key] if find_columns(table, key) else key.split(",")
    columns: list[Column] = []
    allowed = set(free)
    for pattern in key:
        found = find_columns(table, pattern.strip()) or [
            column
            for column in free
            if fnmatchcase(column.name, pattern.strip()) and column.kind != "text"
        ]
        found = [column for column in found if column in allowed]
        if not found:
            raise InputError(
                f"{table.source} has no column of numbers {pattern!r}; its columns are "
                f"{listed(table.columns)}. Check {spec.option}."
            )
        columns += found
    return list(dict.fromkeys(columns))


def _candidate_features(
    table: Table, free: Sequence[Column], spec: FeatureSpec
) -> Iterator[list[Column]]:
    """Yield sets of feature columns, likeliest first. A later one is used if it fits the head."""
    series = _find_numbered_series(free) if table.has_header else []
    members = set(series)
    # Text within a series is a damaged feature, and is refused with its line when it is read.
    numbers = [c for c in free if c.kind == "number" or c in members]
    unnamed = [c for c in numbers if not _is_bookkeeping(c)]
    is_embedding = bool(series) and not any(column.is_discrete for column in series)
    is_embedding = is_embedding or (
        not table.has_header and sum(c.is_discrete for c in numbers) < 3
    )
    plain = [c for c in unnamed if not is_id(c, is_odd_one_out=is_embedding)]
    lists = [column for column in free if column.kind == "list" and not has_id_name(column)]
    lists = [column for column in lists if not has_usual_label_name(column)]
    usual = [column for column in lists if FEATURE_WORDS & {*split_words(column.name)}]
    likely = usual or [column for column in lists if column.width > len(plain)]
    if len(likely) > 1:
        raise InputError(
            f"{table.source}: any of the columns {listed(likely)} could be the features. "
            + (f"Choose with {spec.option}=COLUMN." if spec.option else "Pass only one.")
        )
    yield likely or plain or ([] if spec.option else unnamed)
    yield plain
    if len(lists) == 1:
        yield lists
    yield [column for column in plain if column in members]
    yield [column for column in numbers if not is_id(column, is_odd_one_out=is_embedding)]
    if not spec.option:
        # In the Python API, the caller has already separated the labels from the features.
        yield unnamed
        yield numbers


def _find_numbered_series(columns: Sequence[Column]) -> list[Column]:
    """Find the longest series of numeric columns with names such as emb_0, emb_1 and so on."""
    by_stem: dict[str, list[Column]] = {}
    for column in columns:
        if column.kind != "list" and column.name[-1:].isdigit():
            by_stem.setdefault(re.sub(r"\d+$", "", column.name), []).append(column)
    numeric = (s for s in by_stem.values() if 2 * sum(c.kind == "number" for c in s) > len(s))
    longest = max(numeric, key=len, default=[])
    if len(longest) < _LEAST_IN_A_SERIES:
        return []
    # In a table without names, a text column at either end is a label or an id.
    if longest[0].name.isdigit():
        return [column for column in longest if column.kind == "number" or column in longest[1:-1]]
    return longest
