"""Fitting any method, within a budget if there is one."""

from alphanet_pl.methods.budget import require_validation, within_budget
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import method_function
from alphanet_pl.system.errors import InputError


def fit_method(problem: Problem, settings: MethodSettings, budget: float | None = None) -> Fit:
    if budget is not None:
        require_validation(problem, budget)
        settings = settings.under_budget()
    method = method_function(settings)
    with problem.threads():
        fit: Fit = method(problem, settings)
    if not (fit.head.weight.isfinite().all() and fit.head.bias.isfinite().all()):
        raise InputError(
            f"{settings.name} gave values that are not finite on {problem.train.features.source}. "
            "Scale very large features or weights down, or try other settings."
        )
    return fit if budget is None else within_budget(problem, fit, budget)
