"""Which classes are few, medium and many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.bundle.thresholds import Thresholds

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
