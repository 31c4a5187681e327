"""Fitting any method, within a budget if there is one."""

from alphanet_pl.methods.budget import require_validation, within_budget
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import method_function
from alphanet_pl.system.errors import InputError


def fit_method(problem: Problem, settings: MethodSettings) -> Fit:
    if problem.budgets:
        require_validation(problem)
        settings = settings.under_budget()
    method = method_function(settings)
    with problem.threads():
        fit: Fit = method(problem, settings)
    if not (fit.head.weight.isfinite().all() and fit.head.bias.isfinite().all()):
        raise InputError(
            f"{settings.name} gave values that are not finite on {problem.train.features.source}. "
            "Scale very large features or weights down, or try other settings."
        )
    return budgeted(problem, fit)


def budgeted(problem: Problem, fit: Fit) -> Fit:
    """Without an objective, a budget is spent on rare classes. With one, it is only a limit."""
    if not problem.budgets:
        return fit
    return within_budget(problem, fit, spend=problem.objective is None and fit.held_out is None)
