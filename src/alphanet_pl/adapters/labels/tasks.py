"""Deciding whether samples have one label or several, and reading text cells such as `a|b`."""

import json
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from alphanet_pl.adapters.labels.reading import (
    Labels,
    LabelsBySplit,
    as_single_labels,
    read_label_lists,
)
from alphanet_pl.core.classes import Label, as_it_looks
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.system.errors import InputError, Option, guess

TASK = Option("data.task", "multilabel")

# An item of a list as Python or NumPy prints it: in single quotes, in double quotes, or bare.
_ITEM = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^\s,]+)""")
_PLAIN_LIST = re.compile(r"""\[\s*(['"].*['"]|[\d\s,.]*)\s*\]""", re.DOTALL)
_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,14}")


@dataclass(frozen=True)
class TaskLabels:
    """The task, and every split's labels in the form that it needs."""

    task: Task
    labels: LabelsBySplit
    notes: Sequence[str] = ()


def resolve_task(
    labels: LabelsBySplit, stated: str | None = None, known: Iterable[Label] = ()
) -> TaskLabels:
    """Use the stated task, or else infer it from the training and validation labels.

    The task is multilabel if some sample has several labels. One-hot rows have one label each.
    Test labels decide only if there are no others.

    Args:
        labels: each split's shards.
        stated: "multiclass", "multilabel" or None.
        known: the head's labels and names. A text cell that is one of them is never divided.
    """
    classes = {as_it_looks(label) for label in known}
    splits = [split for split in labels if split != "test"] or list(labels)
    deciding = [each for split in splits for each in labels[split]]
    cells = sorted({k for each in deciding for k in _text_cells(each, classes)})
    is_inferred = stated is None and (
        any(each.is_multilabel for each in deciding)
        or _are_lists(cells)
        or _are_joined(cells, "|", classes)
    )
    if stated == MULTILABEL.name or is_inferred:
        others = (each for each in ";," if _are_joined(cells, each, classes))
        separator = "|" if any("|" in cell for cell in cells) else next(others, "|")
        as_sets = {
            split: [_as_label_sets(each, separator, classes) for each in shards]
            for split, shards in labels.items()
        }
        return TaskLabels(MULTILABEL, as_sets)
    notes = []
    if stated is None and (joined := [cell for cell in cells if "|" in cell]):
        notes.append(guess(f"A label such as {joined[0][:60]!r} was taken as one class.", TASK))
    single = {split: [_require_single(each) for each in shards] for split, shards in labels.items()}
    return TaskLabels(SINGLE_LABEL, single, notes)


def _text_cells(labels: Labels, classes: Collection[str]) -> list[str]:
    """List the distinct texts that could hold several labels."""
    texts = () if labels.is_multilabel else labels.distinct
    return [k for k in texts if isinstance(k, str) and k.strip() and as_it_looks(k) not in classes]


def _are_lists(cells: Sequence[str]) -> bool:
    return bool(cells) and all(_PLAIN_LIST.fullmatch(cell.strip()) for cell in cells)


def _are_joined(cells: Sequence[str], separator: str, classes: Collection[str]) -> bool:
    """Return whether a separator evidently joins labels, and not the levels of a taxonomy.

    It does if the pieces are the head's classes, or if a label comes first in one cell and later in
    another, which the levels of a path such as `animal|cat` never do.
    """
    lists = [[as_it_looks(piece) for piece in cell.split(separator)] for cell in cells]
    later = {piece for pieces in lists for piece in pieces[1:] if piece}
    is_known = 2 * sum(piece in classes for piece in later) > len(later)
    return is_known or bool(later & {pieces[0] for pieces in lists})


def _as_label_sets(labels: Labels, separator: str, classes: Collection[str]) -> Labels:
    """Convert labels to a set for each row, which is empty where the label is missing."""
    if labels.is_multilabel:
        return labels
    texts = set(_text_cells(labels, classes))
    if not texts:
        has_label = np.array([label is not None for label in labels.distinct])[labels.codes]
        return replace(labels, codes=labels.codes[has_label], offsets=np.r_[0, has_label.cumsum()])
    cells = [_parse_cell(str(k), separator) if k in texts else [k] for k in labels.distinct]
    cells = [[item for item in cell if item not in (None, "")] for cell in cells]
    if all(_NUMBER.fullmatch(str(item)) for cell in cells for item in cell):
        cells = [[int(str(item)) for item in cell] for cell in cells]
    firsts = np.zeros(len(cells), np.int64)
    firsts[labels.codes[::-1]] = np.arange(len(labels))[::-1]
    numbers = firsts if labels.row_numbers is None else labels.row_numbers[firsts]
    by_cell = read_label_lists(cells, labels.source, labels.names, numbers)
    return replace(by_cell.only(labels.codes), row_numbers=labels.row_numbers)


def _parse_cell(cell: str, separator: str) -> list[Any]:
    """Divide a cell that is a list, as JSON or Python writes it, or labels with a separator."""
    text = cell.strip()
    if not _PLAIN_LIST.fullmatch(text):
        return [piece.strip() for piece in text.split(separator)]
    with suppress(ValueError, RecursionError):
        return list(json.loads(text))
    return [
        re.sub(r"\\(['\"\\])", r"\1", single or double) or re.sub(r"\.0*$", "", bare)
        for single, double, bare in _ITEM.findall(text[1:-1])
    ]


def _require_single(labels: Labels) -> Labels:
    """Convert sets of one label or none to a label for each row, and refuse larger sets."""
    single = as_single_labels(labels)
    if single.offsets is not None:
        row = single.row_number(int(np.argmax(np.diff(single.offsets) > 1)))
        raise InputError(
            f"{labels.source}: row {row} has several labels, but the task has one label a sample. "
            f"Set {TASK}, or give each row one label.",
            labels.source,
            option=TASK,
        )
    return single
