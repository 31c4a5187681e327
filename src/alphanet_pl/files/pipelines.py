"""A fitted scikit-learn model, taken apart into the steps before its head and the head."""

import sys
from collections.abc import Sequence
from typing import Any

from alphanet_pl.system.errors import InputError

# In metrics.json, the `inputs` of a head that stood at the end of a Pipeline.
PIPELINE = "pipeline"


def steps_and_head(model: Any) -> tuple[tuple[Any, ...], Any]:
    """Anything that is not a scikit-learn estimator is its own head."""
    base = sys.modules.get("sklearn.base")
    if base is None or not isinstance(model, base.BaseEstimator):
        return (), model
    if type(model).__name__ == "FrozenEstimator":
        return steps_and_head(model.estimator)
    if hasattr(model, "best_estimator_"):
        return steps_and_head(model.best_estimator_)
    if hasattr(model, "steps"):
        *earlier, last = (step for _, step in model.steps)
        later, head = steps_and_head(last)
        return (*filter(_applies_to_new_samples, earlier), *later), head
    if not hasattr(model, "classes_"):
        raise InputError(f"The {type(model).__name__} is not a fitted classifier. Fit one first.")
    if not hasattr(model, "coef_"):
        raise InputError(
            f"The {type(model).__name__} is not a linear classifier: it has no coef_. Use one such "
            "as LogisticRegression, or give its predict_proba to correct_scores."
        )
    return (), model


def transformed(steps: Sequence[Any], samples: Any, source: str) -> Any:
    for step in steps:
        names = list(getattr(step, "feature_names_in_", ()))
        columns = list(getattr(samples, "columns", ()))
        if names and names != columns and set(names) <= set(columns):
            samples = samples[names]
        try:
            samples = step.transform(samples)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(
                f"{source}: the Pipeline's {type(step).__name__} failed ({error}). Give the "
                "samples as the fitted Pipeline takes them, before any of its steps."
            ) from error
    return samples


def _applies_to_new_samples(step: Any) -> bool:
    """An imbalanced-learn sampler acts in training only."""
    return not (step is None or isinstance(step, str) or hasattr(step, "fit_resample"))
