"""What makes a method: its name, its settings and the function that fits it."""

from typing import ClassVar, Self

from alphanet_pl.system.settings import Settings


class MethodSettings(Settings):
    """A method and its settings, which are pydantic fields.

    A subclass in the user's package defines `fit(self, problem)`, which returns a Head or a Fit.
    """

    name: ClassVar[str]
    # As module:function. It is imported on use, so that only alphanet pays for Lightning.
    function: ClassVar[str]

    def under_budget(self) -> Self:
        """The settings to fit with when validation data must then measure a budget."""
        return self
