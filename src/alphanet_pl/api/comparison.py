"""`compare`, which ranks every method on one input."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from alphanet_pl.api.calling import (
    Labelled,
    Labels,
    Method,
    Request,
    TaskName,
    as_library,
    read_objects,
)
from alphanet_pl.api.result import Correction, build_correction
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.interface import Budgets, Fit
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import SHARED_KEYS, method_class, method_settings
from alphanet_pl.report.recommendation import build_tables, word_recommendation
from alphanet_pl.report.summary import notebook_block
from alphanet_pl.runs.outcome import Outcome, build_problem, run_method
from alphanet_pl.runs.record import as_stored_array
from alphanet_pl.runs.standings import (
    BASELINE,
    Candidates,
    MethodRun,
    rank_methods,
    require_comparable,
    tolerated_errors,
)
from alphanet_pl.system.errors import InputError, explain
from alphanet_pl.system.warning import warn_caller

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. Printing it shows the ranking, the recommendation and any warnings.

    Attributes:
        table: a DataFrame with a row for each candidate, the best held-out score first.
        recommended: the name of the candidate to use, which may be "baseline".
        corrections: each candidate's `Correction`. The baseline's is the head as it was, and is
            absent if classes were merged or added.
        left_out: the reason for each method that could not run.
    """

    table: "pd.DataFrame"
    recommended: str
    corrections: Mapping[str, Correction]
    left_out: Mapping[str, str]
    _lines: tuple[str, ...]

    @property
    def correction(self) -> Correction:
        """The recommended candidate's `Correction`."""
        return self.corrections[self.recommended]

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.1f}".format, na_rep="–", index_names=False)
        return "\n\n".join([table, *self._lines])

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.1f}".format, na_rep="–", index_names=False)
        return notebook_block(table, self._lines)


class _Baseline(MethodSettings):
    """The head as it was, so that it can be listed with the methods."""

    name = BASELINE


def compare(
    head: Any,
    train: Labelled | None,
    val: Labelled | None = None,
    test: Labelled | None = None,
    *,
    method: Method = "stack",
    objective: Objective | None = None,
    budget: float | None = None,
    base_budget: float | None = None,
    new_classes: Literal["add"] | None = None,
    class_map: Mapping[Any, Any] | None = None,
    keep_classes: Labels | None = None,
    counts: Any = None,
    task: TaskName | None = None,
    classes: Labels | None = None,
    few: Labels | None = None,
    few_below: int = FEW_BELOW,
    many_above: int = MANY_ABOVE,
    val_from_test: float = 0.0,
    seed: int = 0,
    device: str = "auto",
    groups: Any = None,
    descriptions: Any = None,
    description_features: Any = None,
    **settings: Any,
) -> Comparison:
    """Run every method, and rank them and the baseline by the objective on held-out samples.

    It recommends stack, unless another candidate beats it by more than chance. Test data is
    never used to choose. The arguments that are not listed are those of `correct`.

    Args:
        val: the samples that are held out, a third at a time. Without them, training samples are.
        method: the one that `settings` are for. It may be marc or your own, which then joins the
            others.
        **settings: that method's settings, and those such as `k` and `rho` for every method that
            has them. A list, such as `k=[3, 5]`, is a grid to choose from on held-out samples.

    Returns:
        A comparison with `table`, `recommended` (a name), `correction` (that method's),
        `corrections` (each by name) and `left_out` (why a method could not run).

    Raises:
        InputError: with what is wrong and how to fix it.

    Example:
        >>> import numpy as np
        >>> from alphanet_pl import compare
        >>> generator = np.random.default_rng(0)
        >>> def samples(counts):
        ...     labels = np.repeat([0, 1, 2], counts)
        ...     return generator.normal(2 * np.eye(3)[labels]), labels
        >>> head = (np.eye(3), np.array([3.0, 2.0, -3.0]))
        >>> comparison = compare(head, samples([200, 50, 5]), samples([20, 20, 20]))
        >>> comparison.recommended
        'stack'
    """
    with as_library():
        require_comparable(settings)
        arguments, points = dict(locals()), _expand_grid(method, settings)
        request = Request.from_arguments(arguments | {"settings": points[0][0]})
        choices, resources = request.choices, request.resources
        candidates = Candidates(request.method, points[0][1])
        for own, shared in points[1:]:
            candidates.add(method_settings(method, own), shared)
        bundle, inputs = read_objects(
            head,
            (train, val, test),
            classes,
            few,
            request.data,
            resources,
            counts=counts,
            groups=groups,
            descriptions=descriptions,
            description_features=description_features,
        )
        bundle = request.split(bundle)
        problem = build_problem(bundle, choices, resources)
        free = choices.model_copy(update={"budget": None, "base_budget": None})
        plain = Outcome(bundle, replace(problem, budgets=Budgets()), Fit(bundle.head), free)
        corrections = {BASELINE: build_correction(plain, _Baseline(), free, inputs, warn=False)}

        def run(name: str, settings: MethodSettings) -> MethodRun | str:
            try:
                outcome = run_method(bundle, settings, choices, resources)
            except tolerated_errors(settings) as error:
                return explain(error)
            corrections[name] = build_correction(outcome, settings, choices, inputs, warn=False)
            held_out = outcome.held_out_predictions
            return MethodRun(
                corrections[name].metrics, None if held_out is None else as_stored_array(held_out)
            )

        standings = rank_methods(problem, candidates, run)
        table = build_tables(standings)[0]
        chosen = corrections[standings.runs.get(standings.recommended, BASELINE)].metrics
        warn_caller(*chosen["warnings"])
        lines = (
            word_recommendation(standings),
            table.caption,
            *(f"Left out: {name}. {reason}" for name, reason in standings.failures.items()),
            *(f"Warning: {warning}" for warning in chosen["warnings"]),
            *(f"Note: {note}" for note in chosen["notes"]),
        )
        names = (n for n in standings.ranked if n != BASELINE or standings.can_keep_baseline)
        ranked = {name: corrections[standings.runs.get(name, BASELINE)] for name in names}
        frame = table.frame.set_index("method")
        return Comparison(frame, standings.recommended, ranked, standings.failures, lines)


def _expand_grid(
    method: Method, settings: Mapping[str, Any]
) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """List the points of a grid, each as the method's own settings and those for all methods."""
    fields = method_class(method).model_fields
    axes = [
        values if _is_axis(method if key in fields else "alphanet", key, values) else [values]
        for key, values in settings.items()
    ]
    points = []
    for values in itertools.product(*axes):
        own = dict(zip(settings, values, strict=True))
        shared = {key: own.pop(key) for key in settings if key in SHARED_KEYS and key not in fields}
        # AlphaNet has every shared setting, so this refuses a bad value before any work.
        method_settings("alphanet", shared)
        points.append((own, shared))
    return points


def _is_axis(method: Method, key: str, values: Any) -> bool:
    """Return whether a list holds several values to try, rather than one such as `hidden=[8]`."""
    if not isinstance(values, list | tuple | range) or not len(values):
        return False
    try:
        method_settings(method, {key: values})
    except InputError as error:
        return error.option is not None and error.option.key == key
    return False
