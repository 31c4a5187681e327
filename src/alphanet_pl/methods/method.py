"""What makes a method: its name, its settings, its traits and the function that fits it."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from alphanet_pl.evaluation.objectives import DEFAULT_OBJECTIVE, Objective
from alphanet_pl.system.settings import Settings

ValidationUse = Literal["none", "tuned", "fitted"]


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the rest of the package must know of a method. The defaults assume the least.

    Attributes:
        validation_use: whether it ignores validation data, only picks a setting on it, or learns
            from it.
        complexity: its place among `compare`'s candidates, the simplest first.
        default_objective: what it is tuned for when the user names no objective.
        uses_descriptions: whether it reads `Problem.descriptions`.
        works_from_scores: whether it changes biases alone, and so needs no features.
        needs_dense_features: whether very wide sparse features must be projected for it.
    """

    validation_use: ValidationUse = "fitted"
    complexity: int = 1000
    default_objective: Objective = DEFAULT_OBJECTIVE
    uses_descriptions: bool = False
    works_from_scores: bool = False
    needs_dense_features: bool = False


class MethodSettings(Settings):
    """A method together with its settings, as a pydantic model.

    Subclass it to give a method of your own settings with ranges and validators. Each field is a
    setting, and `fit(self, problem)` returns a `Head`, or a `Fit` that holds one. A plain function
    is enough for a method without such checks.

    Example:
        >>> import numpy as np
        >>> from pydantic import Field
        >>> import alphanet_pl
        >>> class Lift(alphanet_pl.MethodSettings):
        ...     amount: float = Field(1.0, ge=0)
        ...
        ...     def fit(self, problem):
        ...         return problem.head.plus(problem.splits.few, bias=self.amount)
        >>> labels = np.repeat([0, 1], [30, 3])
        >>> head, train = (np.eye(2), np.zeros(2)), (np.eye(2)[labels], labels)
        >>> alphanet_pl.correct(head, train, method=Lift, amount=0.5).bias
        tensor([0.0000, 0.5000])
    """

    name: ClassVar[str]
    # As module:function. It is imported on use, so that only alphanet pays for Lightning.
    function: ClassVar[str]
    traits: ClassVar[Traits] = Traits()

    def under_budget(self) -> Self:
        """Return the settings to fit with when validation data must then measure a budget."""
        return self

    def compared_forms(self) -> dict[str, Self]:
        """Return the candidates that this method gives `compare`, by name, the simplest first."""
        return {self.name: self}
