"""Descriptions of classes: their texts, from names or from the user, and their features."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from alphanet_pl.adapters.files.file_names import split_words
from alphanet_pl.adapters.given import CLASSES
from alphanet_pl.adapters.labels.reading import read_label_list
from alphanet_pl.core.classes import Classes, as_it_looks
from alphanet_pl.core.samples import Features, Samples, Shard, without_single_axes
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.formats.text import Row, read_rows
from alphanet_pl.system.buffers import as_single, is_real
from alphanet_pl.system.errors import InputError, Note, Option

NAMES = Option("descriptions", "names")
_TEXTS = Option("descriptions", "FILE", python="descriptions={label: text}")
# The words of a table's headings, with the likeliest first.
_TEXT_HEADINGS = ("description", "desc", "text", "definition", "meaning", "summary", "title")
_LABEL_HEADINGS = ("label", "class", "intent", "category", "topic", "tag", "code", "name", "title")
_NUMBER_HEADINGS = ("id", "idx", "index", "no", "nr", "number", "row")
_HEADING_WORDS = {*_TEXT_HEADINGS, *_LABEL_HEADINGS, *_NUMBER_HEADINGS, "short", "long", "full"}

_PLURAL = re.compile(r"(?<=ss)es$|(?<!s)s$")
_CAMEL_CASE = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_LETTERS = re.compile(r"[^\W\d_]+")
_HEXADECIMAL = re.compile(r"(?i)[0-9a-f-]+")
# With a number or a single letter, these words number a class and do not describe it.
_COUNTING_WORDS = {"label", "class", "category", "cat", "cluster", "topic", "group", "type", "code"}


def tidy_name(name: str) -> str | None:
    """Turn a class name into plain words. Return None for a code such as `LABEL_3` or `11-1011`.

    Example:
        >>> [tidy_name(name) for name in ("lost_card", "LostCard", "lost-card", "n01440764")]
        ['lost card', 'lost card', 'lost card', None]
    """
    name = as_it_looks(name)
    if " " in name:
        text = name.replace("_", " ")
    else:
        joined = re.sub(r"[_/:|]+|(?<=[^\W\d_])[-.]+(?=[^\W\d_])", " ", name)
        words = _CAMEL_CASE.sub(" ", joined).split()
        # One word in capitals is an acronym and is kept, unless the whole name is in capitals.
        is_style = name.isupper() and (len(words) > 1 or len(name) > 4)
        text = " ".join(w if w.isupper() and not is_style else w.lower() for w in words)
    return None if _is_code(name, _LETTERS.findall(text)) else " ".join(text.split())


def _is_code(name: str, words: list[str]) -> bool:
    has_digits = any(map(str.isdigit, name))
    if has_digits and _HEXADECIMAL.fullmatch(name):
        return True
    if has_digits or len(words) > 1:
        words = [word for word in words if word.lower() not in _COUNTING_WORDS]
    return not any(len(word) > 1 + has_digits or not word.isascii() for word in words)


def description_texts(descriptions: Any, classes: Classes) -> tuple[dict[int, str], list[str]]:
    """Return the text of each described class by its row of the head, and notes for the user.

    `descriptions` is "names", a mapping from label or name to text, or None for no texts.
    """
    if descriptions is None:
        return {}, []
    if isinstance(descriptions, str) and descriptions == "names":
        texts = _names_as_texts(classes)
        codes = torch.tensor([row not in texts for row in range(len(classes))])
        note = (
            f"The names of {classes.shown(codes)} are codes, so they were not used as "
            f"descriptions. Give those classes a text with {_TEXTS}."
        )
        return texts, [note] if codes.any() else []
    if not hasattr(descriptions, "items"):
        given = repr(descriptions) if isinstance(descriptions, str) else "of another type"
        raise InputError(f"descriptions is {given}. Give {NAMES}, or a dict from label to text.")
    by_label = dict(descriptions.items())
    texts = {}
    for row, (label, text) in zip(
        _find_rows(by_label, classes, "descriptions"), by_label.items(), strict=True
    ):
        if text is not None and not isinstance(text, str):
            raise InputError(
                f"descriptions[{label!r}] is a {type(text).__name__}. Give one string a class."
            )
        if text and text.strip():
            texts[row] = text
    return dict(sorted(texts.items())), []


def read_description_file(path: Path, classes: Classes) -> dict[int, str]:
    """Read a table of labels and texts into the text of each class that has one, by its row.

    Without a header that names the two columns, the label comes first.
    """
    rows = read_rows(path, lambda cell: classes.row_of(cell) is not None)
    start, columns, width = _find_columns(rows, classes, path)
    texts: dict[int, str] = {}
    for number, cells in rows[start:]:
        where = f"{path}, line {number}"
        if any(cells[width:]):
            raise InputError(
                f"{where} has more than {width} values. Write `label,text`, and put a text that "
                "holds the delimiter in quotes."
            )
        label, text = (cells[column] if column < len(cells) else "" for column in columns)
        if texts.setdefault(classes.find(label, where), text) != text:
            raise InputError(f"{where}: {label!r} has a text already. Give each class one line.")
    if not any(texts.values()):
        raise InputError(f"{path} describes no class. Write `label,text` on each line.")
    return {row: texts[row] for row in sorted(texts) if texts[row]}


def _find_columns(rows: list[Row], classes: Classes, path: Path) -> tuple[int, list[int], int]:
    """Return the first row of data, the label's and the text's columns, and the column count."""
    for start, (_, cells) in enumerate(rows, 1):
        if classes.row_of(cells[0]) is not None:
            break
        headings = [[_PLURAL.sub("", word) for word in split_words(cell)] for cell in cells]
        headings = [words if _HEADING_WORDS.issuperset(words) else [] for words in headings]
        texts = _columns_headed(headings, _TEXT_HEADINGS)
        if not texts or len(cells) < 2:
            continue
        candidates = _columns_headed(headings, (*_LABEL_HEADINGS, *_NUMBER_HEADINGS))
        candidates.sort(key=lambda column: any(w in _NUMBER_HEADINGS for w in headings[column]))
        values = {
            column: [row[column] if column < len(row) else "" for _, row in rows[start:]]
            for column in [*candidates, *range(len(cells))]
            if column != texts[0] and (column in candidates or candidates in ([], texts[:1]))
        }
        label = _choose_label_column(values, classes, cells, path)
        return start, [label, texts[0]], len(cells)
    return 0, [0, 1], 2


def _columns_headed(headings: list[list[str]], words: Sequence[str]) -> list[int]:
    """List the columns whose headings have any of these words, in the order of the words."""
    found = (i for word in words for i, heading in enumerate(headings) if word in heading)
    return list(dict.fromkeys(found))


def _choose_label_column(
    values: Mapping[int, list[str]], classes: Classes, header: list[str], path: Path
) -> int:
    """Choose the column that says which class a row describes. Names win over numbers.

    `values` has the cells of each candidate column, with the likeliest column first.
    """
    found = {column: [*map(classes.row_of, cells)] for column, cells in values.items()}

    def count_matches(column: int) -> tuple[int, int]:
        pairs = zip(values[column], found[column], strict=True)
        known = [(cell, classes.names[row]) for cell, row in pairs if row is not None]
        return sum(as_it_looks(cell) == as_it_looks(name) for cell, name in known), len(known)

    best = max(values, key=count_matches)
    # A column of labels also serves where the names confirm it, though some are misspelt.
    for column, rows in found.items():
        agrees = all(a in (None, b) for a, b in zip(found[best], rows, strict=True))
        if None in found[best] and None not in rows and agrees:
            return column
    is_serial = values[best] == [str(number + 1) for number in range(len(values[best]))]
    is_id = all(word in _NUMBER_HEADINGS for word in split_words(header[best]))
    if values[best] and is_serial and is_id and 0 in classes.labels:
        raise InputError(
            f"{path}: the column {header[best]!r} counts from 1 and the classes from 0, so it may "
            "only number the rows. Add a column of the classes' names, or head it `label` if it "
            "holds their labels."
        )
    return best


def suggest_descriptions(classes: Classes) -> Iterator[Note]:
    """Yield a note that suggests using the class names as descriptions, if most are words."""
    texts = _names_as_texts(classes)
    if 2 * len(texts) > len(classes):
        yield Note(
            f"The classes have names, such as {next(iter(texts.values()))[:40]!r}. Try {NAMES}, "
            "which runs each name through your model and often helps the rare classes.",
            option=NAMES,
        )


def _names_as_texts(classes: Classes) -> dict[int, str]:
    return {row: text for row, name in enumerate(classes.names) if (text := tidy_name(name))}


def _find_rows(by_label: Mapping[Any, Any], classes: Classes, source: str) -> list[int]:
    labels = [read_label_list([label], source)[0] for label in by_label]
    rows = [classes.row_of(label) for label in labels]
    for label, row in zip(labels, rows, strict=True):
        if row is None:
            raise InputError(
                f"{source} has the key {label!r}, which is not the label or name of one class: "
                f"{classes.extent}. Correct the key, or list the classes with {CLASSES}."
            )
    return [row for row in rows if row is not None]


def read_description_features(
    values: Any, classes: Classes, width: int, source: str
) -> Samples | None:
    """Return one sample for each class that has a description, or None if none has.

    `values` is classes × n_features in the head's order, with a row of NaN or of zeros for a class
    without a description, or a mapping from label or name to a vector.
    """
    if isinstance(values, Mapping):
        rows = _find_rows(values, classes, source)
        vectors = [as_array(vector, source).reshape(-1) for vector in values.values()]
        array = np.full((len(classes), width), np.nan, np.float32)
        for row, label, vector in zip(rows, values, vectors, strict=True):
            if len(vector) != width or not is_real(vector):
                raise InputError(
                    f"{source}[{label!r}] has {len(vector):,} values of type {vector.dtype}, but "
                    f"the head has width {width:,}. Give features from the head's own model."
                )
            array[row] = as_single(vector).numpy()
    else:
        array = without_single_axes(as_array(values, source), 2)
    if array.shape != (len(classes), width) or not is_real(array):
        raise InputError(
            f"{source} has shape {array.shape} and type {array.dtype}, but the head has "
            f"{len(classes):,} classes of width {width:,}. Give a row of features for each class, "
            "in the head's order, and a row of NaN for a class without a description.",
            source,
        )
    single = as_single(array)
    described = (~single.isnan().all(dim=1) & single.ne(0).any(dim=1)).nonzero()[:, 0]
    if not len(described):
        return None
    features = Features([Shard(single.numpy(), source)], described)
    features.require_finite()
    return Samples(features, described)
