"""Which classes are few, medium and many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.core.thresholds import Thresholds

GROUPS = ("few", "medium", "many")
REPORTED_GROUPS = (*GROUPS, "base", "overall")
SHOWN_GROUPS = (*GROUPS, "overall")


@dataclass(frozen=True, eq=False)
class ClassGroups:
    """Each class's group: "few" (the rare classes), "medium" or "many"."""

    groups: Sequence[str]

    @classmethod
    def from_counts(cls, counts: Int[Tensor, " classes"], thresholds: Thresholds) -> "ClassGroups":
        """Group the classes by their number of training samples."""
        levels = (counts >= thresholds.few_below).long() + (counts > thresholds.many_above)
        return cls([GROUPS[level] for level in levels.tolist()])

    @classmethod
    def chosen(
        cls, counts: Int[Tensor, " classes"], thresholds: Thresholds
    ) -> tuple["ClassGroups", list[str]]:
        """Group the classes by the thresholds, and return any notes.

        If that would make every class rare or none, the thresholds are chosen from the counts.
        """
        trained = counts[counts > 0]
        fewest, most = int(trained.min()), int(trained.max())
        if fewest < thresholds.few_below <= most:
            return cls.from_counts(counts, thresholds), []
        fitting = thresholds.fitted_to(fewest, most)
        splits = cls.from_counts(counts, fitting)
        which = "class" if counts.all() else "class with training samples"
        if fewest == most:
            return splits, [f"Every {which} has {most:,} to train on, so none of them is rare."]
        return splits, [
            f"{'Every' if most < thresholds.few_below else 'No'} {which} has under "
            f"{thresholds.few_below:,} training samples (they have {fewest:,} to {most:,}), so the "
            f"thresholds were chosen from the counts: few is under {fitting.few_below:,} "
            f"({len(splits.few):,} of {len(counts):,} classes), and many is over "
            f"{fitting.many_above:,}. To choose others, set few_below and many_above."
        ]

    def with_few(self, few: set[int]) -> "ClassGroups":
        """Make exactly these classes rare. Others that were rare become medium."""
        kept = ("medium" if group == "few" else group for group in self.groups)
        return ClassGroups(["few" if index in few else group for index, group in enumerate(kept)])

    @cached_property
    def masks(self) -> dict[str, Bool[Tensor, " classes"]]:
        """A mask of the classes in each group, and in "base" (not few) and "overall"."""
        masks = {name: torch.tensor([group == name for group in self.groups]) for name in GROUPS}
        return masks | {
            "base": masks["medium"] | masks["many"],
            "overall": torch.ones_like(masks["few"]),
        }

    @cached_property
    def few(self) -> Int[Tensor, " few"]:
        """The rare classes."""
        return self.masks["few"].nonzero()[:, 0]

    @cached_property
    def base(self) -> Int[Tensor, " base"]:
        """The classes that are not rare."""
        return self.masks["base"].nonzero()[:, 0]

    def has_both_sides(self, labels: Int[Tensor, " samples"]) -> bool:
        """Return whether these labels include both rare and base classes."""
        is_few = self.masks["few"][labels]
        return bool(is_few.any() and not is_few.all())
