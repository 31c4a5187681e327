"""Reading labels, and deciding which values mean "unlabelled", such as -1 or "N/A".

A label that the head lists is always a class. So the rules for missing-label values apply to the
other labels, and to data whose head is yet to be fitted.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from alphanet_pl.core.classes import Label, as_it_looks, label_from_text
from alphanet_pl.core.samples import Shard, without_single_axes
from alphanet_pl.formats.arrays import label_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.limits import MAX_CLASSES, check_limit

# By name, so that pandas need not be imported to recognise its values.
_MISSING_TYPES = {"NoneType", "NAType", "NaTType", "MaskedConstant"}
_MANY_CLASSES = 2000


@dataclass(frozen=True, eq=False)
class Labels:
    """A label for each sample: row i has `distinct[codes[i]]`, and a missing label is None.

    `names` has what the data calls each label number, as `class_to_idx` or a `ClassLabel` says.
    `n_columns` is the length of one-hot rows, whose labels are the indices of their ones.
    `row_numbers` has each row's number in the user's file, if some rows were skipped.
    """

    distinct: Sequence[Label | None]
    codes: Array
    source: str
    names: Mapping[int, str] | None = None
    n_columns: int | None = None
    row_numbers: Array | None = None

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def counts(self) -> Counter[Label | None]:
        """The number of rows of each label that occurs."""
        counts = np.bincount(self.codes, minlength=len(self.distinct)).tolist()
        found: Counter[Label | None] = Counter()
        for label, count in zip(self.distinct, counts, strict=True):
            found[label] += count
        return +found

    def only(self, rows: Array | slice) -> "Labels":
        """Return the labels of these rows."""
        numbers = np.arange(len(self)) if self.row_numbers is None else self.row_numbers
        return replace(self, codes=self.codes[rows], row_numbers=numbers[rows])

    def first_row(self, label: Label) -> int:
        """Return the first row with this label, as the user's file numbers it."""
        return _row_number(
            int(np.argmax(self.codes == self.distinct.index(label))), self.row_numbers
        )


def _row_number(row: int, row_numbers: Array | None) -> int:
    return row if row_numbers is None else int(row_numbers[row])


def read_labels(
    values: Any,
    source: str,
    names: Sequence[str] | Mapping[int, str] | None = None,
    *,
    row_numbers: Array | None = None,
) -> Labels:
    """Read a label for each sample from an array, a tensor, a column, a list or one-hot rows.

    `names` is what the data calls the label numbers 0, 1, 2…, if it says.
    """
    pairs = names.items() if isinstance(names, Mapping) else enumerate(names or ())
    by_number = {int(number): str(name) for number, name in pairs} or None
    headings = list(getattr(values, "column_names", None) or getattr(values, "columns", ()))
    values = without_single_axes(as_label_array(values, source), 1)
    if _is_one_hot(values):
        return replace(_from_one_hot(values, source, by_number, headings), row_numbers=row_numbers)
    missing = np.ma.getmaskarray(values) if values.dtype.names is None else np.False_
    values = np.ma.getdata(values)
    if values.ndim == 1 and len(values):
        missing = missing | find_missing(values)
        if missing.all():
            return Labels([None], np.zeros(len(values), np.int64), source)
        if missing.any():
            values = values.copy()
            values[missing] = values[np.argmin(missing)]
        values = _of_one_type(values)
    distinct, codes = np.unique(plain_labels(values, source, row_numbers), return_inverse=True)
    check_limit(source, "classes", len(distinct), MAX_CLASSES)
    codes[missing] = len(distinct)
    found = [*distinct.tolist(), *[None] * bool(missing.any())]
    return Labels(found, codes, source, by_number, row_numbers=row_numbers)


def as_label_array(values: Any, source: str) -> Array:
    """Convert a column of any library to an array that keeps its missing values."""
    # Arrow's arrays yield scalars of their own, and its tables yield columns.
    if hasattr(values, "to_pylist"):
        values = values.to_pandas() if hasattr(values, "schema") else values.to_pylist()
    return label_array(values, source)


def _is_one_hot(values: Array) -> bool:
    if values.ndim != 2 or 0 in values.shape or values.dtype.kind not in "iubf":
        return False
    return bool(((values == 0) | (values == 1)).all() and (values.sum(axis=1) <= 1).all())


def _from_one_hot(
    values: Array, source: str, names: Mapping[int, str] | None, headings: Sequence[Any]
) -> Labels:
    """Read one-hot rows, of which a row of zeros is unlabelled.

    A table's headings are the labels if they are numbers, and else the labels' names.
    """
    width = values.shape[1]
    codes = np.where(values.any(axis=1), values.argmax(axis=1), width)
    if headings and not any(isinstance(heading, str) for heading in headings):
        numbers = read_label_list(headings, source)
        if numbers != list(range(width)):
            return Labels([*numbers, None], codes, source)
    elif headings:
        names = names or dict(enumerate(map(str, headings)))
    return Labels([*range(width), None], codes, source, names, width)


def refuse_ids_as_labels(classes: int, rows: int, source: str) -> None:
    """Refuse labels that hardly ever repeat, since fitting a head on them would take very long."""
    if classes >= _MANY_CLASSES and classes > 0.9 * rows:
        raise InputError(
            f"{source} has {classes:,} different labels in {rows:,} rows. Is it an id rather than "
            "the class? Give the labels of the classes.",
            source,
        )


def read_label_list(values: Any, source: str) -> list[Label]:
    """Read a list of classes' labels, in which none may be missing."""
    return plain_labels(as_label_array(values, source), source).tolist()


def plain_labels(labels: Array, source: str, row_numbers: Array | None = None) -> Array:
    """Convert labels to a flat array of whole numbers or of strings."""
    labels = without_single_axes(labels, 1)
    if labels.ndim != 1 or len(labels) == 0:
        raise InputError(
            f"{source}: the labels have shape {labels.shape}. Give one label a sample, or "
            "one-hot rows. Several labels a sample, and soft labels, cannot be used.",
            source,
        )
    if labels.dtype.hasobject:
        is_text = isinstance(labels[0], str)
        for row, value in enumerate(labels):
            if not isinstance(value, str if is_text else int | float | np.number | np.bool_):
                shown = (
                    value if value is None or isinstance(value, str | float | int) else "an object"
                )
                raise InputError(
                    f"{source}: the label in row {_row_number(row, row_numbers)} is {shown}. "
                    "Give strings only or whole numbers only.",
                    source,
                )
        labels = np.array(labels.tolist())
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "replace")
    if labels.dtype.kind == "U":
        native = np.ascontiguousarray(labels, labels.dtype.newbyteorder("="))
        if native.view(np.uint32).max(initial=0) > 0x10FFFF:
            raise InputError(
                f"{source}: the labels are not valid text. Save the file again.", source
            )
        return native
    if labels.dtype.kind not in "iubf":
        raise InputError(
            f"{source}: labels of type {labels.dtype} cannot be read. Use integers.", source
        )
    with np.errstate(invalid="ignore"):
        whole = labels.astype(np.int64)
        wrong = np.flatnonzero(whole != labels)
    if len(wrong):
        raise InputError(
            f"{source}: the label in row {_row_number(wrong[0], row_numbers)} is "
            f"{labels[wrong[0]]}. Use whole numbers.",
            source,
        )
    return whole


@dataclass(frozen=True, eq=False)
class LabelledShard:
    """One file's or one array's features with their labels.

    Attributes:
        guesses: how it was read. They explain any error about it.
        groups: an id for each row. Rows with one id, such as one patient's, are not independent.
        weights: how many samples each row stands for, if only some of them were kept.
    """

    shard: Shard
    labels: Labels
    notes: Sequence[str] = ()
    guesses: Sequence[str] = ()
    groups: Array | None = None
    weights: Array | None = None

    def __post_init__(self) -> None:
        if len(self.labels) != len(self.shard.array):
            raise InputError(
                f"{self.labels.source} has {len(self.labels):,} labels for the "
                f"{len(self.shard.array):,} rows of {self.shard.source}. Give one label a row.",
                self.labels.source,
                self.shard.source,
            )
        if self.groups is not None and len(self.groups) != len(self.labels):
            raise InputError(
                f"There are {len(self.groups):,} group ids for the {len(self.labels):,} rows of "
                f"{self.shard.source}. Give one id a row.",
                self.shard.source,
            )


Parts = Mapping[str, Sequence[LabelledShard]]
LabelsBySplit = Mapping[str, Sequence[Labels]]


def labels_of(parts: Parts) -> LabelsBySplit:
    """Return the labels of each split's shards."""
    return {split: [each.labels for each in shards] for split, shards in parts.items()}


def count_labels(shards: Iterable[Labels]) -> Counter[Label | None]:
    """Count the rows of each label, over all shards."""
    counts: Counter[Label | None] = Counter()
    for labels in shards:
        counts.update(labels.counts)
    return counts


def label_counts(shards: Sequence[LabelledShard]) -> Counter[Label | None]:
    """Count the rows of each label, over all shards."""
    return count_labels(each.labels for each in shards)


def find_missing(values: Array) -> Array:
    """Mark the values that are None, NaN or a library's own missing value."""
    if values.dtype.hasobject:
        return np.array(
            [
                type(value).__name__ in _MISSING_TYPES
                or (isinstance(value, float | np.floating) and bool(np.isnan(value)))
                for value in values
            ]
        )
    if values.dtype == np.uint64:
        return values == np.iinfo(np.uint64).max
    return np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)


def _of_one_type(values: Array) -> Array:
    """Turn numbers among strings into text. scikit-learn marks unlabelled rows there with -1."""
    if not values.dtype.hasobject:
        return values
    kinds = set(map(type, values))
    if kinds == {bytes}:
        return np.array(values.tolist())
    is_plain = all(issubclass(kind, str | int | float | np.number) for kind in kinds)
    if is_plain and len({issubclass(kind, str) for kind in kinds}) == 2:
        return np.array([str(value) for value in values])
    return values


_LOW = {-9, -99, -100, -128, -999, -9999, -(2**15), -(2**31), -(2**63)}
_HIGH = {255, 999, 9999, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, 2**63 - 1}
_WORDS = re.compile(
    r"|\?+|--?|NA|None|\\N|(?i:[<\[_(#]*"
    r"(un.?label+ed|not?.?label(l?ed)?|unannotated|ignored?|nan|null|n/a)[>\]_)]*|<na>)|#[A-Z/0]+[!?]"
)
# As often the name of a real class, such as "none" among kinds of damage.
_DOUBTFUL_WORDS = re.compile(r"(?i)[<\[_(]*(none|na|unk|unknown|missing|void|tbd)[>\]_)]*")


def _plain(label: Label) -> Label:
    return label_from_text(as_it_looks(label)) if isinstance(label, str) else label


def could_mean_unlabelled(label: Label | None) -> bool:
    """Return whether people use this value for "unlabelled"."""
    plain = "" if label is None else _plain(label)
    if isinstance(plain, int):
        return plain == -1 or plain in _LOW or plain in _HIGH
    return bool(_WORDS.fullmatch(plain) or _DOUBTFUL_WORDS.fullmatch(plain))


could_be_marker = could_mean_unlabelled


def looks_unlabelled(label: Label) -> bool:
    """Return whether a label stands out among classes, as "none" does and 255 does not."""
    return could_mean_unlabelled(label) and not str(label).isdigit()


def labels_seen(parts: Parts) -> list[Label]:
    """List the classes that the labels of these shards imply."""
    return infer_classes(labels_of(parts))


def infer_classes(by_split: LabelsBySplit) -> list[Label]:
    """List the sorted labels of all splits, each in one spelling, without missing-label values."""
    found = {
        split: [label for label in count_labels(shards) if label is not None]
        for split, shards in by_split.items()
    }
    first = "train" if "train" in by_split else next(iter(by_split))
    if not found[first]:
        raise no_training_labels(by_split[first][0].source, [None])
    are_numbers = _are_numbers(found[first])
    spellings: dict[str, Label] = {}
    for split, labels in found.items():
        # A placeholder such as "unknown" is a class only if there are training samples of it.
        own = (label for label in labels if split == first or not looks_unlabelled(label))
        for label in sorted(own, key=lambda label: as_it_looks(label) != label):
            typed = _plain(label) if are_numbers else str(label)
            if isinstance(typed, int) == are_numbers:
                spellings.setdefault(as_it_looks(typed), typed)
    everywhere = len(found) > 1 and all(-1 in map(_plain, labels) for labels in found.values())
    unlabelled = _find_unlabelled({_plain(label) for label in spellings.values()}, everywhere)
    classes = [label for label in spellings.values() if _plain(label) not in unlabelled]
    return sorted(classes or spellings.values())


def _are_numbers(labels: Collection[Label]) -> bool:
    """Return whether the labels are numbers, apart from any words such as "unlabelled"."""
    words = [plain for plain in map(_plain, labels) if isinstance(plain, str)]
    if words:
        return len(words) < len(labels) and all(map(_WORDS.fullmatch, words))
    return all(isinstance(label, int) for label in labels)


def no_training_labels(source: str, values: Iterable[Label | None]) -> InputError:
    """Build the error for training data that is all unlabelled."""
    return InputError(
        f"{source}: every training label is {shown_labels(values)}, "
        "which means unlabelled. Give labelled training data.",
        source,
    )


def shown_labels(labels: Iterable[Label | None]) -> str:
    """List a few labels for a message."""
    return listed(("missing" if label is None else repr(label)[:60] for label in labels), 5)


def _find_unlabelled(labels: Collection[Label], is_minus_one_in_every_split: bool) -> set[Label]:
    """Find the values that mean unlabelled, when only the labels themselves can tell."""
    numbers = {label for label in labels if isinstance(label, int)}
    unlabelled: set[Label] = {s for s in labels if isinstance(s, str) and _WORDS.fullmatch(s)}
    if any(len(str(label)) == 1 and not str(label).isalnum() for label in {*labels} - unlabelled):
        # Where symbols are the classes, these are two more.
        unlabelled -= {"?", "-"}
    ordinary = numbers - _LOW - _HIGH - {-1}
    # Among scattered numbers, such as product codes, 255 is a number like any other.
    if all(0 <= number <= 2 * len(ordinary) for number in ordinary):
        top = max(ordinary, default=0)
        unlabelled |= {n for n in numbers & (_LOW | _HIGH) if n < 0 or n > top + 1}
    else:
        unlabelled |= {n for n in numbers & _LOW if n < 2 * min(0, *ordinary)}
    others = set(labels) - unlabelled - {-1}
    is_scale = min(ordinary, default=0) < 0 or (others == {0, 1} and is_minus_one_in_every_split)
    if len(others) > 1 and not is_scale:
        unlabelled.add(-1)
    # Two values, such as 0 and 255 in a mask, are two classes.
    return unlabelled if len(set(labels) - unlabelled) > 1 else unlabelled - numbers


def read_groups(values: Any, source: str) -> Array:
    """Call `groups.read_groups`, until its callers import it from there."""
    from alphanet_pl.adapters.labels import groups

    return groups.read_groups(values, source)
