"""Which classes are few, medium and many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.data.classes import Classes
from alphanet_pl.data.formats.text import read_entries
from alphanet_pl.data.settings import Thresholds
from alphanet_pl.errors import InputError, listed

GROUPS = ("few", "medium", "many")
SPLITS = (*GROUPS, "base", "overall")
SHOWN_SPLITS = (*GROUPS, "overall")


@dataclass(frozen=True, eq=False)
class Splits:
    groups: Sequence[str]

    @classmethod
    def from_counts(cls, counts: Int[Tensor, " classes"], thresholds: Thresholds) -> "Splits":
        levels = (counts >= thresholds.few_below).long() + (counts > thresholds.many_above)
        return cls([GROUPS[level] for level in levels.tolist()])

    def with_few(self, few: set[int]) -> "Splits":
        """Exactly these classes are rare; others that were become medium."""
        kept = ("medium" if group == "few" else group for group in self.groups)
        return Splits(["few" if index in few else group for index, group in enumerate(kept)])

    @cached_property
    def masks(self) -> dict[str, Bool[Tensor, " classes"]]:
        masks = {name: torch.tensor([group == name for group in self.groups]) for name in GROUPS}
        return masks | {"base": ~masks["few"], "overall": torch.ones_like(masks["few"])}

    @cached_property
    def few(self) -> Int[Tensor, " few"]:
        return self.masks["few"].nonzero()[:, 0]

    @cached_property
    def base(self) -> Int[Tensor, " base"]:
        return self.masks["base"].nonzero()[:, 0]

    def has_both_sides(self, labels: Int[Tensor, " samples"]) -> bool:
        """Whether these samples include rare and base classes."""
        is_few = self.masks["few"][labels]
        return bool(is_few.any() and not is_few.all())


def read_splits(folder: Path, classes: Classes, by_count: Splits) -> Splits:
    """Read few.txt and, where they exist, medium.txt and many.txt."""
    found: dict[int, str] = {}
    files = {group: folder / f"{group}.txt" for group in GROUPS}
    for group, path in files.items():
        for number, entry in read_entries(path) if group == "few" or path.exists() else ():
            index = classes.find(entry, f"{path}, line {number}")
            if found.setdefault(index, group) != group:
                raise InputError(
                    f"{path}, line {number}: class {entry} is in {found[index]}.txt too. "
                    "List each class in one file."
                )
    if "few" not in found.values():
        raise InputError(f"{files['few']} lists no class. Write one rare class's label a line.")
    missing = [index for index in range(len(classes)) if index not in found]
    unlisted = [group for group, path in files.items() if not path.exists()]
    if missing and not unlisted:
        raise InputError(
            f"{folder}: no split file lists class {listed(classes.labels[i] for i in missing)}. "
            "Add each class to few.txt, medium.txt or many.txt."
        )
    for index in missing:
        found[index] = by_count.groups[index] if by_count.groups[index] in unlisted else unlisted[0]
    return Splits([found[index] for index in range(len(classes))])
