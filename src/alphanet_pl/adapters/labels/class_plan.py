"""Planning the new class list when classes are added, merged, renamed or retired."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NoReturn

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.adapters.data_settings import CLASS_MAP, KEEP_CLASSES, DataSettings
from alphanet_pl.adapters.labels.mismatches import Reading, SplitLabels
from alphanet_pl.adapters.labels.reading import shown_labels
from alphanet_pl.core.classes import Classes, Label, as_it_looks, label_from_text
from alphanet_pl.system.errors import InputError

RETIRED = -1


@dataclass(frozen=True, eq=False)
class ClassPlan:
    """The classes before and after the user's changes.

    Attributes:
        target: the new row of each old class, or `RETIRED`.
        others: the new row, or `RETIRED`, of labels that are not old classes, by `as_it_looks`.
    """

    old: Classes
    new: Classes
    target: Int[Tensor, " old"]
    others: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def unchanged(cls, classes: Classes) -> "ClassPlan":
        """Return the plan that keeps every class as it is."""
        return cls(classes, classes, torch.arange(len(classes)))

    @property
    def is_changed(self) -> bool:
        """Whether the new classes differ from the old ones."""
        return self.new is not self.old

    @cached_property
    def n_members(self) -> Int[Tensor, " new"]:
        """The number of old classes in each new class, which is 0 for an added class."""
        return self.target[self.target != RETIRED].bincount(minlength=len(self.new))

    @property
    def is_added(self) -> Bool[Tensor, " new"]:
        """A mask of the new classes that no old class goes into."""
        return self.n_members == 0

    def row_of(self, label: Label) -> int | None:
        """Return the new row of an old or a new label: `RETIRED`, or None if it is unknown."""
        row = self.old.row_of(label)
        return self.others.get(_key(label)) if row is None else int(self.target[row])

    def translate(self, split: SplitLabels) -> Reading:
        """Return the new row, or `RETIRED`, of each of a split's labels that is known."""
        target = self.target.tolist()
        others = {label: self.others.get(_key(label)) for label in split.without_row}
        known = {label: row for label, row in others.items() if row is not None}
        return known | {label: target[row] for label, row in split.rows.items()}

    def carry_counts(self, counts: Int[Tensor, " old"]) -> Int[Tensor, " new"]:
        """Add up the old classes' counts by new class."""
        is_kept = self.target != RETIRED
        return counts.new_zeros(len(self.new)).index_add_(0, self.target[is_kept], counts[is_kept])

    def describe(self) -> Iterator[str]:
        """Yield a note on each kind of change."""
        if self.is_added.any():
            yield f"Added {self.new.shown(self.is_added)} after the head's own."
        if (is_merged := self.n_members > 1).any():
            n_merged = int(self.n_members[is_merged].sum())
            yield f"Merged {n_merged:,} classes into {self.new.shown(is_merged)}."
        if (retired := self.target == RETIRED).any():
            yield f"Retired {self.old.shown(retired)}, which will never be predicted."


def _key(label: Label) -> str:
    """Spell a label so that it compares equal whether it was read as a number or as text."""
    text = as_it_looks(label)
    return text if text[:1] == "0" and text.isdigit() else str(label_from_text(text))


def find_mapped_labels(split: SplitLabels, settings: DataSettings) -> set[Label]:
    """Find the labels of a split that the head lacks and that `class_map` mentions."""
    mentioned = {_key(k) for pair in settings.class_map or () for k in pair if k is not None}
    return {label for label in split.without_row if _key(label) in mentioned}


@dataclass(eq=False)
class _NewClass:
    """A class of the new list.

    Attributes:
        label: as the user or the data spelt it.
        members: the rows of the old classes that go into it.
        spellings: the `_key` of each label that stands for it and is not an old class.
    """

    label: Label
    name: str
    members: list[int]
    spellings: set[str]

    @classmethod
    def of(cls, label: Label) -> "_NewClass":
        """Make the class for a label that the head lacks."""
        return cls(label, str(label), [], {_key(label)})


def plan_classes(old: Classes, splits: Sequence[SplitLabels], settings: DataSettings) -> ClassPlan:
    """Apply `class_map`, then `new_classes`, and then `keep_classes`."""
    if not settings.changes_classes:
        return ClassPlan.unchanged(old)
    in_data = {_key(label) for split in splits for label in split.without_row}
    by_row, by_spelling = _read_class_map(old, settings.class_map or (), in_data)
    _refuse_unclear_labels(old, by_row, splits)
    found = _map_old_classes(old, by_row)
    retired = {key for key, label in by_spelling.items() if label is None}
    by_key = {spelling: each for each in found for spelling in each.spellings}
    by_member = {row: each for each in found for row in each.members}

    def find(label: Label) -> _NewClass | None:
        row = old.row_of(label)
        return by_key.get(_key(label)) or (None if row is None else by_member.get(row))

    # Test data must never change a result, so a label that only it has is not added.
    unknown = {k for s in splits if s.name != "test" for k in (*s.unknown, *s.mapped)}
    renamed = (by_spelling.get(_key(label), label) for label in unknown)
    wanted = {label for label in renamed if label is not None}
    for label in sorted(wanted, key=_sort_key) if settings.new_classes == "add" else ():
        if find(label) is None and old.row_of(label) is None:
            by_key[_key(label)] = _NewClass.of(label)
            found.append(by_key[_key(label)])
    for key, new in by_spelling.items():
        if new is not None and (destination := find(new)):
            destination.spellings.add(key)
    if settings.keep_classes is not None:
        kept = {find(label) or _refuse_kept_label(label, old) for label in settings.keep_classes}
        found = [each for each in found if each in kept]
        retired |= {_key(label) for split in splits for label in (*split.unknown, *split.mapped)}
    return _build_plan(old, found, retired)


def append_classes(old: Classes, labels: Collection[Label]) -> ClassPlan:
    """Plan to add these labels after the old classes."""
    by_key = {_key(label): label for label in sorted(labels, key=_sort_key)}
    added = [_NewClass.of(label) for label in by_key.values()]
    return _build_plan(old, [*_map_old_classes(old, {}), *added], ())


def _sort_key(label: Label) -> tuple[bool, Label]:
    """Return a key that sorts numbers by value, and before words."""
    number = label_from_text(str(label))
    return isinstance(number, str), number


def _read_class_map(
    old: Classes, pairs: Sequence[tuple[Label, Label | None]], in_data: Collection[str]
) -> tuple[dict[int, Label | None], dict[str, Label | None]]:
    """Divide the map into the head's classes, by row, and labels that only the data has."""
    by_row: dict[int, Label | None] = {}
    by_spelling: dict[str, Label | None] = {}
    for label, new in pairs:
        if (row := old.row_of(label)) is not None:
            if by_row.setdefault(row, new) != new:
                raise InputError(
                    f"{CLASS_MAP} maps the class {old.names[row]!r} twice. List it once."
                )
        elif _key(label) in in_data:
            by_spelling[_key(label)] = new
        else:
            raise InputError(
                f"{CLASS_MAP} has the key {label!r}, which is neither a class of the head nor a "
                f"label in the data: {old.extent}. Correct the key.",
                option=CLASS_MAP,
            )
    return by_row, by_spelling


def _refuse_unclear_labels(
    old: Classes, by_row: Mapping[int, Label | None], splits: Sequence[SplitLabels]
) -> None:
    """Refuse a split that could have old or new labels, if the two would mean different classes.

    That happens when a label is both given up and reused, as 1 is in {1: 0, 2: 1, 3: 1}.
    """
    taken = {old.row_of(new) for new in by_row.values() if new is not None}
    given_up = {row for row, new in by_row.items() if new is None or old.row_of(new) != row}
    for split in splits:
        rows = set(split.rows.values())
        if (reused := rows & given_up & taken) and not rows & (given_up - taken):
            label = old.labels[min(reused)]
            raise InputError(
                f"{CLASS_MAP} has {label!r} both as an old label and as a new one, and it is not "
                f"clear which of them {split.source} uses. Map each class straight to its final "
                "label, and choose new labels that no other old class has.",
                option=CLASS_MAP,
            )


def _map_old_classes(old: Classes, by_row: Mapping[int, Label | None]) -> list[_NewClass]:
    """List the classes that the old ones become, in the head's order.

    A class that others are merged into keeps its position. A new label takes its first member's.
    """
    staying = {
        row: _NewClass(old.labels[row], old.names[row], [], set())
        for row in range(len(old))
        if (new := by_row.get(row, old.labels[row])) is not None
        and (row not in by_row or old.row_of(new) == row)
    }
    renamed: dict[str, _NewClass] = {}
    positions = dict(staying)
    for row in range(len(old)):
        if row in staying:
            staying[row].members.append(row)
        elif (new := by_row[row]) is not None:
            existing = old.row_of(new)
            destination = renamed.get(_key(new)) if existing not in staying else staying[existing]
            if destination is None:
                destination = _NewClass.of(new)
                positions[row] = renamed[_key(new)] = destination
            destination.members.append(row)
    return [positions[row] for row in sorted(positions)]


def _refuse_kept_label(label: Label, old: Classes) -> NoReturn:
    cause = "is retired" if old.row_of(label) is not None else f"is not a class: {old.extent}"
    raise InputError(
        f"{KEEP_CLASSES} has {shown_labels([label])}, which {cause}. Correct the list.",
        option=KEEP_CLASSES,
    )


def _build_plan(old: Classes, found: Sequence[_NewClass], retired: Collection[str]) -> ClassPlan:
    if len(found) < 2 or not any(each.members for each in found):
        problem = "fewer than two classes" if len(found) < 2 else "none of the head's classes"
        raise InputError(f"{CLASS_MAP} and {KEEP_CLASSES} leave {problem}. Keep more classes.")
    target = torch.full((len(old),), RETIRED)
    others = dict.fromkeys(retired, RETIRED)
    for row, each in enumerate(found):
        target[each.members] = row
        others |= dict.fromkeys(each.spellings, row)
    labels, names = _labels_of_one_type(old, found), [each.name for each in found]
    is_same = (labels, names) == (list(old.labels), list(old.names))
    is_same &= torch.equal(target, torch.arange(len(old)))
    return ClassPlan(old, old if is_same else Classes(labels, names), target, others)


def _labels_of_one_type(old: Classes, found: Sequence[_NewClass]) -> list[Label]:
    """Return labels that are all text or all numbers, so that predictions fit in one array.

    Among numbers, a word becomes the class's name. Its label is then its first member's, or for an
    added class the next free number.
    """
    labels = [each.label for each in found]
    if isinstance(old.labels[0], str):
        return [str(label) for label in labels]
    plain = [label_from_text(label) if isinstance(label, str) else label for label in labels]
    if all(isinstance(label, str) for label in plain):
        return labels
    used = {label for label in plain if isinstance(label, int)}
    free = itertools.count(max(*used, *map(int, old.labels)) + 1)
    for index, each in enumerate(found):
        if isinstance(plain[index], str):
            own = (old.labels[row] for row in each.members if old.labels[row] not in used)
            label = next(own, None)
            plain[index] = next(free) if label is None else label
    return plain
