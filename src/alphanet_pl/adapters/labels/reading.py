"""Reading labels, and deciding which values mean "unlabelled", such as -1 or "N/A".

A label that the head lists is always a class. So the rules for missing-label values apply to the
other labels, and to data whose head is yet to be fitted.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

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
    """The samples' labels as the user wrote them: row i has `distinct[codes[i]]`.

    Attributes:
        distinct: the labels, with None for a missing one.
        names: what the data calls each label number, as `class_to_idx` or a `ClassLabel` says.
        n_columns: the width of a 0/1 matrix, whose labels are the indices of its columns.
        row_numbers: each row's number in the user's file, if some rows were skipped.
        offsets: for any number of labels a sample, row i has `codes[offsets[i] : offsets[i + 1]]`.
    """

    distinct: Sequence[Label | None]
    codes: Array
    source: str
    names: Mapping[int, str] | None = None
    n_columns: int | None = None
    row_numbers: Array | None = None
    offsets: Array | None = None

    def __len__(self) -> int:
        return len(self.codes) if self.offsets is None else len(self.offsets) - 1

    @property
    def is_multilabel(self) -> bool:
        """Whether each row has a set of labels."""
        return self.offsets is not None

    @property
    def rows_of_codes(self) -> Array:
        """The row that each entry of `codes` belongs to."""
        rows = np.arange(len(self))
        return rows if self.offsets is None else rows.repeat(np.diff(self.offsets))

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
        numbers = (np.arange(len(self)) if self.row_numbers is None else self.row_numbers)[rows]
        if self.offsets is None:
            return replace(self, codes=self.codes[rows], row_numbers=numbers)
        starts, sizes = self.offsets[:-1][rows], np.diff(self.offsets)[rows]
        offsets = np.r_[0, sizes.cumsum()]
        entries = np.arange(offsets[-1]) + (starts - offsets[:-1]).repeat(sizes)
        return replace(self, codes=self.codes[entries], row_numbers=numbers, offsets=offsets)

    def row_number(self, row: int) -> int:
        """Return a row's number in the user's file."""
        return _row_number(row, self.row_numbers)

    def first_row(self, label: Label) -> int:
        """Return the first row with this label, as the user's file numbers it."""
        entry = np.argmax(self.codes == self.distinct.index(label))
        return self.row_number(int(self.rows_of_codes[entry]))


def _row_number(row: int, row_numbers: Array | None) -> int:
    return row if row_numbers is None else int(row_numbers[row])


def read_labels(
    values: Any,
    source: str,
    names: Sequence[str] | Mapping[int, str] | None = None,
    *,
    row_numbers: Array | None = None,
) -> Labels:
    """Read a label for each sample, a list of labels for each, or a dense or sparse 0/1 matrix.

    Text cells such as `a|b` stay whole until the task is known.

    Args:
        values: an array, a tensor, a list, or a column or table of pandas, Polars or Arrow.
        source: the file or argument to name in messages.
        names: what the data calls the label numbers 0, 1, 2…, if it says.
        row_numbers: each row's number in the user's file, if some rows were skipped.
    """
    pairs = names.items() if isinstance(names, Mapping) else enumerate(names or ())
    by_number = {int(number): str(name) for number, name in pairs} or None
    headings = list(getattr(values, "column_names", None) or getattr(values, "columns", ()))
    if (entries := _sparse_entries(values)) is None:
        values = without_single_axes(as_label_array(values, source, keep_lists=True), 1)
        if values.ndim == 1 and values.dtype.hasobject and any(map(_is_list, values)):
            lists = read_label_lists(values, source, by_number, row_numbers)
            is_one_each = len(lists.codes) == len(lists) and lists.n_columns is None
            if is_one_each and np.array_equal(lists.rows_of_codes, np.arange(len(lists))):
                return replace(lists, offsets=None)
            return as_single_labels(lists) if lists.n_columns else lists
        entries = _dense_entries(values)
    if entries is None:
        return _read_flat(values, source, by_number, row_numbers)
    return as_single_labels(
        _with_headings(entries.as_labels(source, by_number, row_numbers), headings)
    )


def _read_flat(
    values: Array, source: str, names: Mapping[int, str] | None, row_numbers: Array | None
) -> Labels:
    """Read one label for each sample."""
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
    if distinct.dtype.kind != "U":
        # Texts may yet be divided into labels, of which there are far fewer than combinations.
        check_limit(source, "classes", len(distinct), MAX_CLASSES)
    codes[missing] = len(distinct)
    found = [*distinct.tolist(), *[None] * bool(missing.any())]
    return Labels(found, codes, source, names, row_numbers=row_numbers)


def as_label_array(values: Any, source: str, *, keep_lists: bool = False) -> Array:
    """Convert a column of any library to an array that keeps its missing values.

    With `keep_lists`, cells that are lists stay cells, since their lengths may differ.
    """
    # Arrow's arrays yield scalars of their own, and its tables yield columns.
    if hasattr(values, "to_pylist"):
        values = values.to_pandas() if hasattr(values, "schema") else values.to_pylist()
    if keep_lists and isinstance(values, Iterable) and not hasattr(values, "shape"):
        values = list(values)
        # Cells with more axes, such as arrays of shape (1, 1), are stacked as usual.
        lists = [cell for cell in values if _is_list(cell)]
        if lists and not any(len(cell) and _is_list(next(iter(cell))) for cell in lists[:1]):
            return np.fromiter(values, object, len(values))
    return label_array(values, source)


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple | set | frozenset) or getattr(cell, "ndim", 0) > 0


def read_label_lists(
    cells: Sequence[Any] | Array,
    source: str,
    names: Mapping[int, str] | None,
    row_numbers: Array | None,
) -> Labels:
    """Read a list of labels for each row. Lists of one length that hold 0 and 1 are a matrix."""
    if entries := _entries_of_rows(cells):
        return entries.as_labels(source, names, row_numbers)
    is_missing = find_missing(np.fromiter(cells, object, len(cells)))
    lists = [
        [] if missing else _items(cell) for cell, missing in zip(cells, is_missing, strict=True)
    ]
    offsets = np.cumsum([0, *map(len, lists)])
    found = Labels([], np.zeros(0, np.int64), source, names, None, row_numbers, offsets)
    if not offsets[-1]:
        return found
    rows = found.rows_of_codes
    items = np.fromiter(itertools.chain.from_iterable(lists), object, offsets[-1])
    flat = _read_flat(items, source, names, rows if row_numbers is None else row_numbers[rows])
    is_label = ~np.array([could_mean_unlabelled(label) for label in flat.distinct])[flat.codes]
    pairs = (rows * len(flat.distinct) + flat.codes)[is_label]
    if len(np.unique(pairs)) < 0.8 * len(pairs):
        raise InputError(
            f"{source}: the rows' lists often repeat a value, so they are neither sets of labels "
            "nor rows of a 0/1 matrix. Give one of those.",
            source,
        )
    return replace(found, distinct=flat.distinct, codes=flat.codes)


def _items(cell: Any) -> list[Any]:
    if not _is_list(cell):
        return [cell]
    items = cell.tolist() if hasattr(cell, "tolist") else cell
    return [item.item() if getattr(item, "ndim", None) == 0 else item for item in items]


@dataclass(frozen=True)
class _Entries:
    """Where a 0/1 matrix has its ones, in the order of the rows."""

    rows: Array
    columns: Array
    shape: tuple[int, ...]

    def as_labels(
        self, source: str, names: Mapping[int, str] | None, row_numbers: Array | None
    ) -> Labels:
        """Return each row's set of columns."""
        n_rows, n_columns = self.shape
        check_limit(source, "classes", n_columns, MAX_CLASSES)
        offsets = np.searchsorted(self.rows, np.arange(n_rows + 1))
        codes = self.columns.astype(np.int64)
        return Labels([*range(n_columns)], codes, source, names, n_columns, row_numbers, offsets)


def _sparse_entries(values: Any) -> _Entries | None:
    """Find the ones of a sparse 0/1 matrix from SciPy, PyTorch or pandas, without a dense copy."""
    shape = tuple(getattr(values, "shape", ()))
    if len(shape) != 2 or min(shape) < 2:
        return None
    if isinstance(values, torch.Tensor) and values.layout != torch.strided:
        matrix = values.detach().cpu().to_sparse_coo().coalesce()
        (rows, columns), data = matrix.indices().numpy(), matrix.values().float().numpy()
    elif hasattr(values, "tocsr") or (hasattr(values, "iloc") and hasattr(values, "sparse")):
        matrix = (values if hasattr(values, "tocsr") else values.sparse.to_coo()).tocsr().tocoo()
        rows, columns, data = matrix.row, matrix.col, matrix.data
    else:
        return None
    is_one = data == 1
    return _Entries(rows[is_one], columns[is_one], shape) if (is_one | (data == 0)).all() else None


def _dense_entries(values: Array) -> _Entries | None:
    """Find the ones of a 0/1 matrix, or return None if the array is something else."""
    if values.ndim != 2 or 0 in values.shape or values.dtype.kind not in "iubfO":
        return None
    if values.dtype.hasobject and find_missing(values.ravel()).any():
        return None
    rows, columns = values.nonzero()
    return _Entries(rows, columns, values.shape) if (values[rows, columns] == 1).all() else None


def _entries_of_rows(cells: Sequence[Any] | Array) -> _Entries | None:
    """Find the ones of a 0/1 matrix that comes as a list for each row. A row may be missing."""
    lengths = {len(cell) for cell in cells if _is_list(cell)}
    if len(lengths) != 1 or min(lengths) < 2:
        return None
    found = []
    for cell in cells:
        row = np.asarray(cell.tolist() if isinstance(cell, torch.Tensor) else cell)
        if not _is_list(cell) and find_missing(row.reshape(1)).all():
            row = np.zeros(1)
        elif row.ndim != 1 or row.dtype.kind not in "iubf" or (row[row != 0] != 1).any():
            return None
        found.append(np.flatnonzero(row))
    rows = np.arange(len(cells)).repeat([*map(len, found)])
    return _Entries(rows, np.concatenate(found), (len(cells), min(lengths)))


def _with_headings(labels: Labels, headings: Sequence[Any]) -> Labels:
    """Use a table's headings as the labels if they are numbers, and else as the labels' names."""
    if any(isinstance(heading, str) for heading in headings):
        return replace(labels, names=labels.names or dict(enumerate(map(str, headings))))
    if headings and (numbers := read_label_list(headings, labels.source)) != labels.distinct:
        return replace(labels, distinct=numbers, names=None, n_columns=None)
    return labels


def as_single_labels(labels: Labels) -> Labels:
    """Give each row one label if none has more, and take a row without any as unlabelled."""
    if labels.offsets is None or (sizes := np.diff(labels.offsets)).max() > 1:
        return labels
    codes = np.full(len(labels), len(labels.distinct))
    codes[sizes > 0] = labels.codes
    return replace(labels, distinct=[*labels.distinct, None], codes=codes, offsets=None)


def refuse_ids_as_labels(n_classes: int, n_rows: int, source: str) -> None:
    """Refuse labels that hardly ever repeat, since fitting a head on them would take very long."""
    if n_classes >= _MANY_CLASSES and n_classes > 0.9 * n_rows:
        raise InputError(
            f"{source} has {n_classes:,} different labels in {n_rows:,} rows. Is it an id rather "
            "than the class? Give the labels of the classes.",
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
            f"{source}: the labels have shape {labels.shape}. Give one label a sample, a list "
            "of labels for each, or a matrix of zeros and ones. Soft labels cannot be used.",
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
            f"{labels[wrong[0]]}. Use whole numbers: soft labels cannot be used.",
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


# Numbers that people use for "unlabelled", apart from -1.
_LOW = {-9, -99, -100, -128, -999, -9999, -(2**15), -(2**31), -(2**63)}
_HIGH = {255, 999, 9999, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, 2**63 - 1}
_WORDS = re.compile(
    r"|\?+|--?|NA|None|\\N|(?i:[<\[_(#]*"
    r"(un.?label+ed|not?.?label(l?ed)?|unannotated|ignored?|nan|null|n/a)[>\]_)]*|<na>)|#[A-Z/0]+[!?]"
)
# As often the name of a real class, such as "none" among kinds of damage.
_DOUBTFUL_WORDS = re.compile(r"(?i)[<\[_(]*(none|na|unk|unknown|missing|void|tbd)[>\]_)]*")


def _plain(label: Label) -> Label:
    """Clean up a text label, and convert it to a number if it spells one."""
    return label_from_text(as_it_looks(label)) if isinstance(label, str) else label


def could_mean_unlabelled(label: Label | None) -> bool:
    """Return whether people use this value for "unlabelled"."""
    plain = "" if label is None else _plain(label)
    if isinstance(plain, int):
        return plain == -1 or plain in _LOW or plain in _HIGH
    return bool(_WORDS.fullmatch(plain) or _DOUBTFUL_WORDS.fullmatch(plain))


def looks_unlabelled(label: Label) -> bool:
    """Return whether a label stands out among classes, as "none" does and 255 does not."""
    return could_mean_unlabelled(label) and not str(label).isdigit()


def infer_classes(by_split: LabelsBySplit) -> list[Label]:
    """List the sorted labels of all splits, each in one spelling, without missing-label values."""
    first = "train" if "train" in by_split else next(iter(by_split))
    if all(each.is_multilabel and each.n_columns for each in by_split[first]):
        return list(range(by_split[first][0].n_columns or 0))
    found = {
        split: [label for label in count_labels(shards) if label is not None]
        for split, shards in by_split.items()
    }
    if not found[first]:
        raise no_training_labels(by_split[first][0].source, [None])
    are_numbers = _are_numbers(found[first])
    spellings: dict[str, Label] = {}
    for split, labels in found.items():
        # A word such as "unknown" is a class only if there are training samples of it.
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
    short = (label[:60] if isinstance(label, str) else label for label in labels)
    return listed(("missing" if label is None else repr(label) for label in short), 5)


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
    # On a scale such as -1, 0, 1 or -2 to 2, the label -1 is a class.
    is_scale = min(ordinary, default=0) < 0 or (others == {0, 1} and is_minus_one_in_every_split)
    if len(others) > 1 and not is_scale:
        unlabelled.add(-1)
    # Two values, such as 0 and 255 in a mask, are two classes.
    return unlabelled if len(set(labels) - unlabelled) > 1 else unlabelled - numbers
