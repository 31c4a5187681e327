"""What makes a method: its name, its settings and the function that fits it."""

from typing import ClassVar, Self

from alphanet_pl.system.settings import Settings


class MethodSettings(Settings):
    name: ClassVar[str]
    # As module:function. It is imported on use, so that only alphanet pays for Lightning.
    function: ClassVar[str]

    def under_budget(self) -> Self:
        """The settings to fit with when validation data must then measure a budget."""
        return self
