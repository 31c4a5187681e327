"""From a method's settings to its code."""

import importlib

from alphanet_pl.methods.budget import require_validation, within_budget
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.settings import MethodSettings
from alphanet_pl.system.errors import InputError

# Imported on use, so that only alphanet pays for importing Lightning.
_FUNCTIONS = {
    "alphanet": ("alphanet.training", "fit_alphanet"),
    "blend": ("blend.fitting", "fit_blend"),
    "shift": ("controls", "fit_shift"),
    "logit_adjust": ("controls", "fit_logit_adjust"),
    "tau_norm": ("rescaling", "fit_tau_norm"),
    "lws": ("rescaling", "fit_lws"),
    "ncm": ("ncm", "fit_ncm"),
    "crt": ("logistic", "fit_crt"),
}


def fit_method(problem: Problem, settings: MethodSettings, budget: float | None = None) -> Fit:
    if budget is not None:
        require_validation(problem, budget)
        settings = settings.under_budget()
    module, function = _FUNCTIONS[settings.name]
    method = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    with problem.threads():
        fit: Fit = method(problem, settings)
    if not (fit.head.weight.isfinite().all() and fit.head.bias.isfinite().all()):
        raise InputError(
            f"{settings.name} gave values that are not finite on {problem.train.features.source}. "
            "Scale very large features or weights down, or try other settings."
        )
    return fit if budget is None else within_budget(problem, fit, budget)
