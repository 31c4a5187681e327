"""Matching labels by name, for data that says what its label numbers are called.

`ImageFolder` and `class_encode_column` number each split's classes anew, so the same number can
mean different classes in two splits, or in a split and in the head.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from alphanet_pl.adapters.data_settings import ADD_CLASSES
from alphanet_pl.adapters.given import CLASSES
from alphanet_pl.adapters.labels.reading import (
    Labels,
    LabelsBySplit,
    could_mean_unlabelled,
    count_labels,
    shown_labels,
)
from alphanet_pl.core.bundle import SPLIT_NAMES
from alphanet_pl.core.classes import Label, as_it_looks
from alphanet_pl.system.errors import InputError


@dataclass(frozen=True)
class Naming:
    """The name of each label, and whose names these are, for messages."""

    names: Mapping[Label, str]
    owner: str

    def covers(self, labels: Labels) -> bool:
        """Return whether every class that a split names is one of these."""
        return len(self.labels_for(labels.names or {})) == len(labels.names or {})

    def labels_for(self, names: Mapping[int, str]) -> dict[int, Label]:
        """Map each of a split's numbers to the label of the same name, if there is exactly one."""
        ours = list(self.names.items())
        if [(row, name) for row, (_, name) in enumerate(ours)] == sorted(names.items()):
            # The same list also settles a name that two classes share, as in ImageNet.
            return {row: label for row, (label, _) in enumerate(ours)}
        found: dict[int, Label] = {}
        for key in (as_it_looks, _letters):
            by_key: dict[str, list[Label]] = {}
            for label, name in ours:
                for spelling in {key(name), key(label) if isinstance(label, str) else key(name)}:
                    by_key.setdefault(spelling, []).append(label)
            taken = set(found.values())
            for number, name in names.items():
                labels = by_key.get(key(name), [])
                if number not in found and len(labels) == 1 and labels[0] not in taken:
                    found[number] = labels[0]
        return found


def _letters(name: str) -> str:
    """Spell a name without case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_-]+", "", as_it_looks(name).casefold())


def are_placeholders(names: Mapping[Label, str] | Mapping[int, str]) -> bool:
    """Return whether the names only repeat the numbers, as "3" and "LABEL_3" do."""
    return all(
        isinstance(label, int) and name in (str(label), f"LABEL_{label}")
        for label, name in names.items()
    )


def labels_with_names(splits: LabelsBySplit) -> list[Labels]:
    """List the labels that come with names, those of the training data first."""
    ordered = sorted(splits, key=lambda split: split != "train")
    named = [each for split in ordered for each in splits[split] if each.names]
    return [] if all(are_placeholders(labels.names or {}) for labels in named) else named


def naming_of_data(named: Sequence[Labels], n_classes: int | None) -> Naming:
    """Return the data's own numbering, for a head without names, or for no head (None).

    It is the training data's, unless that lacks some of the head's classes and another split, or
    all of them together, has exactly `n_classes`.
    """
    lists = [dict(labels.names or {}) for labels in named]
    first, owner = lists[0], "the training data" if named[0].source == "train" else named[0].source
    known = {as_it_looks(name) for name in first.values()}
    others = [name for each in lists for name in each.values() if as_it_looks(name) not in known]
    others = list(dict.fromkeys(others))
    if n_classes is not None and len(first) < n_classes:
        for labels, each in zip(named, lists, strict=True):
            if len(each) == n_classes:
                return Naming(_by_number(each), labels.source)
    are_sorted = all(list(each.values()) == sorted(each.values()) for each in lists)
    if others and are_sorted and n_classes in (None, len(first) + len(others)):
        return Naming(
            _by_number(dict(enumerate(sorted([*first.values(), *others])))), "all splits together"
        )
    if n_classes is None:
        first |= dict(enumerate(others, max(first) + 1))
    return Naming(_by_number(first), owner)


def _by_number(names: Mapping[int, str]) -> dict[Label, str]:
    return {number: names[number] for number in sorted(names)}


def renumber(
    splits: LabelsBySplit, naming: Naming, expects_new_names: bool
) -> tuple[LabelsBySplit, list[str]]:
    """Replace named numbers by the labels that `naming` has for those names, and say what moved."""
    renumbered, moved = {}, []
    for split, shards in splits.items():
        renumbered[split] = [_renumbered(each, naming, expects_new_names) for each in shards]
        if any(_has_moved(each, naming) for each in shards):
            moved.append(split)
    for shards in splits.values() if "train" in moved else ():
        has_numbers = any(isinstance(k, int) and k >= 0 for k in count_labels(shards))
        if has_numbers and not all(each.names for each in shards):
            source = shards[0].source
            raise InputError(
                f"{source} has label numbers without names, and the training data numbers its "
                f"classes differently from {naming.owner}, so it is not clear which numbering "
                f"{source} follows. Give its labels as names, or in the same form as the "
                "training data.",
                source,
            )
    if not moved:
        return renumbered, []
    which = " and ".join(SPLIT_NAMES[split] for split in moved)
    note = (
        f"The classes were matched by name, as their numbers in the {which} data differ from "
        f"those in {naming.owner}."
    )
    return renumbered, [note]


def _has_moved(labels: Labels, naming: Naming) -> bool:
    """Return whether `naming` gives any of these labels' names another number."""
    rows = {label: row for row, label in enumerate(naming.names)}
    found = naming.labels_for(labels.names or {})
    return any(number not in (label, rows[label]) for number, label in found.items())


def _renumbered(labels: Labels, naming: Naming, expects_new_names: bool) -> Labels:
    names = labels.names
    if not names:
        return labels
    found = naming.labels_for(names)
    used = [label for label in labels.counts if isinstance(label, int)]
    if nameless := [n for n in used if n not in names and not could_mean_unlabelled(n)]:
        raise InputError(
            f"{labels.source}: the label {nameless[0]} in row {labels.first_row(nameless[0])} is "
            f"not among the {len(names):,} classes that its data set names. Correct the label.",
            labels.source,
        )
    unknown = [names[n] for n in used if n in names and n not in found]
    unknown = [name for name in unknown if not could_mean_unlabelled(name) or name.isdigit()]
    matched = set(found.values())
    unmatched = [name for label, name in naming.names.items() if label not in matched]
    # If all of the head's classes are there, an extra name is a new class and not a misspelling.
    if unknown and unmatched and not expects_new_names:
        raise InputError(
            f"{labels.source} has classes named {shown_labels(unknown)}, and {naming.owner} has "
            f"{shown_labels(unmatched)} instead. Classes are matched by name. Rename them, "
            "remove their samples, or list the data's name for each row of the head with "
            f"{CLASSES}. If they are new classes, set {ADD_CLASSES}.",
            labels.source,
            option=CLASSES,
        )

    def renamed(label: Label | None) -> Label | None:
        if not isinstance(label, int) or label not in names:
            return label
        # A name that is a number must not be read as one of our labels.
        return found.get(label, f"class {names[label]}" if names[label].isdigit() else names[label])

    distinct = [renamed(label) for label in labels.distinct]
    return replace(labels, distinct=distinct, names=None)
