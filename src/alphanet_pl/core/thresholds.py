"""The training counts that divide few, medium and many classes."""

import math
from typing import Self

from pydantic import Field, model_validator

from alphanet_pl.system.settings import Settings

FEW_BELOW = 20
MANY_ABOVE = 100


class Thresholds(Settings):
    """Classes with under `few_below` samples are few, and with over `many_above` many."""

    few_below: int = Field(FEW_BELOW, ge=1)
    many_above: int = Field(MANY_ABOVE, ge=0)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.many_above < self.few_below - 1:
            raise ValueError(
                f"few_below={self.few_below} and many_above={self.many_above} would make some "
                f"classes both few and many. Raise many_above to {self.few_below - 1} or more."
            )
        return self

    @property
    def are_default(self) -> bool:
        """Whether both thresholds have their default values."""
        return (self.few_below, self.many_above) == (FEW_BELOW, MANY_ABOVE)

    def fitted_to(self, fewest: int, most: int) -> "Thresholds":
        """Return thresholds that cut this range of counts in thirds, on a logarithmic scale."""
        if fewest == most:
            return Thresholds(few_below=min(self.few_below, most), many_above=self.many_above)
        lower, upper = (round(fewest * (most / fewest) ** (third / 3), 6) for third in (1, 2))
        few_below = max(math.ceil(lower), fewest + 1)
        is_stated = self.many_above != MANY_ABOVE and self.many_above >= few_below - 1
        many_above = self.many_above if is_stated else max(math.floor(upper), few_below - 1)
        return Thresholds(few_below=few_below, many_above=many_above)
