"""`correct_scores`, for a model that exposes only its outputs."""

from collections.abc import Mapping
from typing import Any, Literal

from alphanet_pl.adapters.scores import STATED_KINDS, Kind, given_scores
from alphanet_pl.api.calling import (
    ByClass,
    DefaultMethod,
    Inputs,
    Labelled,
    Labels,
    Request,
    TaskName,
    as_library,
)
from alphanet_pl.api.result import Correction, build_correction
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.system.errors import InputError, listed

_LOGIT_ADJUST = DefaultMethod("logit_adjust")
_FROM_SCORES = sorted(name for name, kind in METHODS.items() if kind.traits.works_from_scores)


def correct_scores(
    val: Labelled,
    counts: Any = None,
    test: Labelled | None = None,
    *,
    kind: Kind | Literal["auto"] = "auto",
    method: str = _LOGIT_ADJUST,
    objective: Objective | None = None,
    budget: float | None = None,
    base_budget: float | None = None,
    class_prior: ByClass | None = None,
    class_weight: ByClass | None = None,
    min_recall: Mapping[Any, float] | None = None,
    task: TaskName | None = None,
    classes: Labels | None = None,
    few: Labels | None = None,
    few_below: int = FEW_BELOW,
    many_above: int = MANY_ABOVE,
    seed: int = 0,
    device: str = "auto",
    groups: Any = None,
    **settings: Any,
) -> Correction:
    """Correct any classifier from its scores, by adding a number to each class's logit.

    The arguments that are not listed are those of `correct`.

    Args:
        val: `(scores, labels)` for samples that the model was not trained on. Scores have a column
            for each class, or one column for the second of two classes.
        counts: each class's number of training samples, in the columns' order or by label.
            Without them, the model's prior is estimated from its mean probabilities on `val`.
        test: the same as `val`, for evaluation only.
        kind: logits, probabilities or log_probabilities. `auto` infers it, or refuses if unsure.
        method: logit_adjust or shift. For a multilabel problem the default is threshold.
        classes: the label of each column, unless labels are the columns' numbers or names, or
            `counts` names every class and the columns are in the labels' sorted order.

    Returns:
        A correction that predicts from new scores of the same kind. Its `bias` is what it adds.

    Raises:
        InputError: with what is wrong and how to fix it.

    Example:
        >>> from alphanet_pl import correct_scores
        >>> probabilities = [[0.99, 0.01], [0.97, 0.03], [0.7, 0.3], [0.6, 0.4]]
        >>> fixed = correct_scores((probabilities, [0, 0, 1, 1]), counts=[900, 10])
        >>> fixed.predict([[0.99, 0.01], [0.65, 0.35]])
        array([0, 1])
    """
    with as_library():
        if method not in _FROM_SCORES:
            raise InputError(
                f"method={method} does not work from scores. Choose from: {listed(_FROM_SCORES)}. "
                "The other methods need a model's features: use correct or correct_model for "
                "them."
            )
        if kind not in ("auto", *STATED_KINDS):
            raise InputError(f"There is no kind={kind}. Choose from: auto, {listed(STATED_KINDS)}.")
        request = Request.from_arguments(locals())
        pairs = {"val": val} if test is None else {"val": val, "test": test}
        given, found = given_scores(pairs, counts, kind, classes, few, groups, task)
        bundle = request.bundle(given)
        if request.is_default_method and bundle.task is MULTILABEL:
            request = request.with_method("threshold")
        inputs = Inputs("scores", found)
        return build_correction(request.outcome(bundle), request.method, request.choices, inputs)
