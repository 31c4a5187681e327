"""The base class of a method's settings, and the traits that describe a method."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from alphanet_pl.evaluation.objectives import DEFAULT_OBJECTIVE, Objective
from alphanet_pl.system.settings import Settings

ValidationUse = Literal["none", "tuned", "fitted"]


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the rest of the package needs to know about a method. The defaults are cautious.

    Attributes:
        validation_use: whether it ignores validation data, only picks a setting on it, or learns
            from it.
        complexity: its rank among the methods that `compare` lists, simplest first.
        default_objective: what it is tuned for when the user names no objective.
        uses_descriptions: whether it reads `Problem.descriptions`.
        works_from_scores: whether it changes biases alone, and so needs no features.
        needs_dense_features: whether very wide sparse features must be projected for it.
        is_deterministic: whether the seed has no effect on the head, so that one fit serves all.
        uses_rare_classes: whether its head depends on which classes count as rare. See also
            `MethodSettings.depends_on_rare_classes`.
        supports_multiclass: whether it works with one label a sample.
        supports_multilabel: whether it works with any number of labels a sample.
        needs_training_data: whether it cannot run on validation samples alone.
    """

    validation_use: ValidationUse = "fitted"
    complexity: int = 1000
    default_objective: Objective = DEFAULT_OBJECTIVE
    uses_descriptions: bool = False
    works_from_scores: bool = False
    needs_dense_features: bool = False
    is_deterministic: bool = False
    uses_rare_classes: bool = True
    supports_multiclass: bool = True
    supports_multilabel: bool = False
    needs_training_data: bool = True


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
    # As module:function. It is imported lazily, so that only alphanet imports Lightning.
    function: ClassVar[str]
    traits: ClassVar[Traits] = Traits()

    def depends_on_rare_classes(self) -> bool:
        """Return whether `few` and `few_below` affect the head, in the absence of a budget."""
        return self.traits.uses_rare_classes

    def under_budget(self) -> Self:
        """Return the settings to use when a budget will be checked on the validation data."""
        return self

    def compared_forms(self) -> dict[str, Self]:
        """Return the variants of this method that `compare` runs, by name, simplest first."""
        return {self.name: self}
