"""What the user gave, in the one form that every adapter returns and `assemble` takes.

An adapter (files, arrays, tables, Pipelines, live models, scores) only reads. It passes on what
the head and the data know of their classes, and leaves the matching to `assemble`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from alphanet_pl.adapters.labels.reading import Parts, read_label_list
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes, Label
from alphanet_pl.core.head import Head
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import Option

CLASSES = Option("data.classes", "FILE", python="classes=[...]")

# Reads the class groups that files state, given the classes and their groups by count.
StatedGroups = Callable[[Classes, ClassGroups], ClassGroups | None]


@dataclass(frozen=True)
class ClassList:
    """A label or a name for each row of the head, and the file or argument that lists them.

    Names that are `for_display` need not equal the names that the data uses.
    """

    values: Sequence[Label]
    source: str
    for_display: bool = False


def stated_classes(classes: Iterable[Any] | None) -> ClassList | None:
    """Read the argument `classes=` of a public function."""
    return None if classes is None else ClassList(read_label_list(classes, "classes"), "classes")


@dataclass(frozen=True, eq=False)
class GivenHead:
    """A head, and what it knows of its rows and columns.

    Attributes:
        labels: the label of each row, as in scikit-learn's `classes_`.
        names: what each row's class is called, as in a config's `id2label`.
        guesses: how it was chosen. They explain any mismatch with the data.
        labels_are_guessed: the order of `labels` is a guess, which the scores must not contradict.
    """

    head: Head
    source: str
    labels: Sequence[Label] | None = None
    names: Sequence[str] | None = None
    feature_names: Sequence[str] | None = None
    notes: Sequence[str] = ()
    guesses: Sequence[str] = ()
    labels_are_guessed: bool = False


@dataclass(frozen=True, eq=False)
class Given:
    """Samples and a head that are read, but not yet matched with each other.

    Attributes:
        parts: the shards of each split. "train" is absent if there is no training data.
        head: None if one is to be fitted.
        classes: the labels that the user stated, in the head's order.
        names: the names to show, if not the labels or the head's own.
        few: the labels of the rare classes, as the user passed them.
        splits: reads the class groups from files.
        counts: each class's number of training samples, by row of the head or by label, where
            the training split does not hold them all.
        groups: the argument `groups=`: ids for the validation rows, or a mapping from split to ids.
        description_features: classes × n_features in the head's order, or a mapping by label.
        description_source: the file or argument that they came from.
        is_per_position: the samples are tokens or pixels, grouped by their sentence or image.
        split_off: the splits that were cut from the training data here, and so share its labels.
        labels_are_rows: the samples' labels are rows of the head already, as in a bundle folder.
        feature_names: the order of the columns, where a bundle folder states it.
        are_scores: the features are a model's scores, which often repeat naturally.
    """

    parts: Parts
    head: GivenHead | None = None
    classes: ClassList | None = None
    names: ClassList | None = None
    few: Iterable[Any] | None = None
    splits: StatedGroups | None = None
    counts: Array | Mapping[Label, int] | None = None
    groups: Any = None
    description_features: Any = None
    description_source: str = "description_features"
    is_per_position: bool = False
    split_off: Sequence[str] = ()
    labels_are_rows: bool = False
    feature_names: Sequence[str] | None = None
    notes: Sequence[str] = ()
    guesses: Sequence[str] = ()
    are_scores: bool = False
