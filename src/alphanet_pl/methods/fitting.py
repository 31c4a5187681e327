"""The entry point that fits any method, applies budgets, and validates a user's method."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.head import Head
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.methods.built_in import METHODS, RefitSettings, StackSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.method import MethodSettings, Traits
from alphanet_pl.methods.new_classes import with_new_rows
from alphanet_pl.methods.registry import method_function
from alphanet_pl.methods.selection.budget import require_validation, within_budget
from alphanet_pl.methods.user_methods import UserMethodSettings, locate
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError, Note, Option
from alphanet_pl.system.global_state import seeded


def fit_method(problem: Problem, settings: MethodSettings) -> Fit:
    """Fit a method on a problem, and enforce the problem's budgets."""
    problem = prepare(problem, settings)
    if problem.budgets:
        require_validation(problem)
        settings = settings.under_budget()
    method = method_function(settings)
    with problem.threads():
        fit: Fit = method(problem, settings)
    if not fit.head.is_finite():
        raise InputError(
            f"{settings.name} gave values that are not finite on {problem.train.features.source}. "
            "Scale very large features or weights down, or try other settings."
        )
    # A user's method may read the descriptions without saying so.
    if problem.descriptions and settings.name in METHODS and not settings.traits.uses_descriptions:
        users = (
            Option("method", n) for n, kind in METHODS.items() if kind.traits.uses_descriptions
        )
        note = (
            f"The method {settings.name} ignores the class descriptions. To use them, choose "
            f"{' or '.join(map(str, users))}."
        )
        fit = replace(fit, notes=[*fit.notes, note])
    n_lost = int((problem.is_new & (problem.row_counts == 0)).sum())
    if n_lost and not isinstance(settings, StackSettings | RefitSettings):
        note = (
            f"{settings.name} fits new classes from training samples, and never predicts the "
            f"{n_lost:,} that have none. {Option('method', 'stack')} uses validation samples too."
        )
        fit = replace(fit, notes=[*fit.notes, Note(note, "warning")])
    return budgeted(problem, fit)


def prepare(problem: Problem, settings: MethodSettings) -> Problem:
    """Refuse a method that does not apply, and give any added classes rows to start from."""
    if reason := why_not_applicable(problem, settings):
        raise InputError(reason)
    if not problem.is_new.any():
        return problem
    if not len(problem.train):
        raise InputError(
            "New classes are fitted from training samples of the old and the new classes, and "
            f"there are none. Pass some as train, or leave out {Option('data.new_classes', 'add')}."
        )
    version = problem.train.digest, problem.head.digest, digest_of(problem.counts, problem.is_new)
    head = problem.resources.cache.shared("new_rows", lambda: with_new_rows(problem), version)
    return replace(problem, head=head)


def why_not_applicable(problem: Problem, settings: MethodSettings) -> str | None:
    """Return why a method cannot run on this kind of problem, or None if it can."""

    def obstacle(traits: Traits) -> str | None:
        if problem.task is MULTILABEL and not traits.supports_multilabel:
            return "is made for classes that compete in a softmax, and this data is multilabel"
        if problem.task is not MULTILABEL and not traits.supports_multiclass:
            return "is for multilabel data, and here each sample has exactly one class"
        if traits.needs_training_data and not len(problem.train):
            return "needs the training samples, and there are none"
        return None

    if (reason := obstacle(settings.traits)) is None:
        return None
    usable = [name for name, kind in METHODS.items() if not obstacle(kind.traits)]
    first, *others = sorted(usable, key=lambda name: name != StackSettings.name)
    rest = f", or one of: {', '.join(others)}" if others else ""
    return f"The method {settings.name} {reason}. Use {Option('method', first)}{rest}."


def budgeted(problem: Problem, fit: Fit) -> Fit:
    """Enforce the budgets. With no objective, also use them up to gain rare-class accuracy."""
    if not problem.budgets:
        return fit
    return within_budget(problem, fit, spend=problem.objective is None and fit.held_out is None)


def fit_user_method(problem: Problem, settings: UserMethodSettings) -> Fit:
    """Call a user's method under the problem's seed, and check its result."""
    # Other jobs in this process share the head, so the method gets a copy that it may modify.
    head = Head(problem.head.weight.clone(), problem.head.bias.clone())
    with seeded(problem.seed, problem.resources.device):
        result = _call(replace(problem, head=head), settings)
    fit = Fit(result) if isinstance(result, Head) else result
    if not isinstance(fit, Fit) or not isinstance(fit.head, Head):
        found = (
            f"a Fit of {type(fit.head).__name__}" if isinstance(fit, Fit) else type(fit).__name__
        )
        raise InputError(
            f"{settings.own_target} returned {found}. Return alphanet_pl.Head(weight, bias), or an "
            "alphanet_pl.Fit that holds one."
        )
    try:
        return _checked(fit, problem)
    except (TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{settings.own_target} returned a result that cannot be used: {error}. "
            "Correct the method."
        ) from error


def _call(problem: Problem, settings: UserMethodSettings) -> object:
    """Call a user's method, which may be a function or a settings class."""
    code = settings.own_code
    if not isinstance(code, type):
        return code(problem, **dict(settings))
    if hasattr(code, "fit"):
        return code.fit(settings, problem)
    return locate(getattr(code, "function", ""))(problem, settings)


def _checked(fit: Fit, problem: Problem) -> Fit:
    """Validate a user's fit, and convert it to the plain types that a run folder stores."""
    weight = _tensor("weight", fit.head.weight, problem.head.weight.shape).float()
    bias = _tensor("bias", fit.head.bias, problem.head.bias.shape).float()
    coefficients = neighbours = None
    if fit.coefficients is not None:
        columns = len(fit.terms) if fit.neighbours is None else np.shape(fit.neighbours)[-1]
        shape = (len(problem.splits.few), columns)
        coefficients = _tensor("coefficients", fit.coefficients, shape).float()
        if fit.neighbours is not None:
            neighbours = _tensor("neighbours", fit.neighbours, shape).long()
            if ((neighbours < 0) | (neighbours >= len(bias))).any():
                raise InputError("its neighbours must be rows of the head")
    if not isinstance(fit.held_out, CrossFit | None):
        raise InputError(f"its held_out is a {type(fit.held_out).__name__}, and must be a CrossFit")
    history = [{str(k): _plain(v) for k, v in row.items()} for row in fit.history]
    columns_of_history = dict.fromkeys(key for row in history for key in row)
    return replace(
        fit,
        head=Head(weight, bias),
        chosen=_numbers(fit.chosen),
        notes=[fit.notes] if isinstance(fit.notes, str) else [_text(note) for note in fit.notes],
        coefficients=coefficients,
        neighbours=neighbours,
        terms=[str(term) for term in fit.terms],
        history=[columns_of_history | row for row in history],
        network=fit.network and {k: v.detach().cpu().clone() for k, v in fit.network.items()},
    )


def _tensor(name: str, values: Any, shape: tuple[int, ...]) -> Tensor:
    found = None if values is None else tuple(np.shape(values))
    if found != tuple(shape):
        raise InputError(f"the shape of its {name} is {found}, and must be {tuple(shape)}")
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    return tensor.detach().cpu().contiguous()


def _text(note: object) -> str:
    """Convert a note to a string, leaving a `Note` as it is so that it keeps its kind."""
    return note if isinstance(note, str) else str(note)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor | np.generic) else value


def _numbers(chosen: Mapping[str, Any]) -> dict[str, float]:
    numbers = {str(key): _plain(value) for key, value in chosen.items()}
    for key, value in numbers.items():
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise InputError(f"chosen[{key!r}] is {value!r}, and must be a finite number")
    return numbers
