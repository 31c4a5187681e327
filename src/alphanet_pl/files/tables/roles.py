"""Which column holds the labels, which the part, and which ones only tell rows apart."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

from alphanet_pl.bundle.classes import as_it_looks
from alphanet_pl.files.feature_names import are_places
from alphanet_pl.files.file_names import ID_WORDS, LABEL_WORDS, PART_WORDS, words_of
from alphanet_pl.files.tables.table import Column, Table
from alphanet_pl.system.errors import InputError, listed

_LABEL_NAMES = {*LABEL_WORDS, "class"}
_LABEL_HINTS = {"label", "labels", "target", "targets", "class", "category", "classname"}
_PREDICTION_WORDS = {"pred", "preds", "predicted", "prediction", "pseudo"}
_ROW_WORDS = {*ID_WORDS, "uid", "uuid", "guid", "rowid", "unnamed", "fold", "timestamp"}
_ROW_NAMES = {"", "row", "key", "pk", "no", "row number", "row num", "level 0"}
_PART_NAMES = {"split", "partition"}
_LEAST_ROWS_FOR_AN_ID = 20


def _words(column: Column) -> list[str]:
    return words_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.name))


def find_columns(table: Table, name: str) -> list[Column]:
    """By its name as it is, or else as it looks."""
    for key in (str, as_it_looks, lambda text: as_it_looks(text).casefold()):
        if found := [column for column in table.columns if key(column.name) == key(name)]:
            return found
    return []


def stated_column(table: Table, name: str, option: str) -> Column | None:
    """By its name or, failing that, its place: 0 is the first and -1 the last."""
    found = find_columns(table, name)
    if not found and re.fullmatch(r"-?\d{1,9}", name):
        count = len(table.columns)
        found = [table.columns[int(name)]] if -count <= int(name) < count else []
    return _only(table, found, f"what {option} names", option)


def _only(table: Table, found: Sequence[Column], role: str, option: str) -> Column | None:
    if len(found) > 1:
        raise InputError(
            f"{table.source}: any of the columns {listed(found)} could be {role}. "
            f"Choose one with {option}=COLUMN."
        )
    return found[0] if found else None


def has_usual_label_name(column: Column) -> bool:
    return " ".join(_words(column)) in _LABEL_NAMES


def label_column(table: Table, features: Collection[str] = ()) -> Column | None:
    """By a usual name, or else by a name that holds one, such as label_id."""
    free = (column for column in table.columns if column.name not in features)
    known = [column for column in free if not _PREDICTION_WORDS & {*_words(column)}]
    usual = [column for column in known if has_usual_label_name(column)]
    hinted = [c for c in known if c.is_discrete and _LABEL_HINTS & {*_words(c)}]
    # Among coordinates, y is a feature; a column called label is one however wrong its values are.
    wrong = [column for column in usual if _words(column) != ["y"]]
    found = [column for column in usual if column.is_discrete] or hinted or wrong
    return _only(table, found, "the labels", "data.labels_key")


def unnamed_label_column(table: Table) -> Column | None:
    """Where columns have no names: the one at an end of the table whose values are discrete."""
    if not are_places([column.name for column in table.columns if column.name]):
        return None
    rest = [c for c in table.columns if (c.sample or c.kind != "text") and not is_id(c)]
    rest = [c for c in rest if c.kind != "text" or not _all_differ(c.sample)]
    ends = dict.fromkeys([*rest[:1], *rest[-1:]])
    found = [column for column in ends if column.is_discrete]
    return _only(table, found, "the labels", "data.labels_key")


def part_column(table: Table, label: Column | None) -> Column | None:
    """By its name, or by its values being train, val and test."""
    found = [
        column
        for column in table.columns
        if column is not label and (" ".join(_words(column)) in _PART_NAMES or _names_parts(column))
    ]
    return _only(table, found, "each row's part", "data.part_key")


def _names_parts(column: Column) -> bool:
    values = (
        {str(value).strip().lower() for value in column.sample} if column.kind == "text" else ()
    )
    return bool(values) and all(value in PART_WORDS for value in values)


def is_bookkeeping(column: Column) -> bool:
    """Whether its name says that it is an index, an id, a label or a part, and its values agree."""
    words = _words(column)
    if column.is_index or has_id_name(column):
        return True
    # Not any name with one of these words: passenger_class and test_score are features.
    is_named = bool({"label", "labels", "target", "targets", *_PREDICTION_WORDS} & {*words}) or {
        *words
    } - {"is", "code", "num"} <= {*_LABEL_NAMES, *_LABEL_HINTS, *_PART_NAMES, *PART_WORDS}
    return is_named and column.is_discrete


def has_id_name(column: Column) -> bool:
    words = _words(column)
    is_named = bool(_ROW_WORDS & {*words}) or " ".join(words) in _ROW_NAMES
    return is_named and (
        column.is_discrete or column.kind == "list" or words in (["id"], ["index"])
    )


def is_id(column: Column, *, is_odd_one_out: bool = False) -> bool:
    """By its name, or by whole numbers that never recur though a feature's would."""
    if column.is_index or has_id_name(column):
        return True
    if column.kind != "number" or not column.is_discrete or not _all_differ(column.sample):
        return False
    values = [float(value) for value in column.sample]
    is_ordered = len({a < b for a, b in pairwise(values)}) == 1
    would_recur = len(values) ** 2 > 10 * (max(values) - min(values))
    return is_ordered or would_recur or is_odd_one_out


def _all_differ(values: Sequence[object]) -> bool:
    return len(set(values)) == len(values) >= _LEAST_ROWS_FOR_AN_ID
