"""The linear head of a scikit-learn model or a Pipeline, and a plain estimator that holds one.

scikit-learn is optional, so it is imported only once one of its objects was handed over.
"""

import copy
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import nn

from alphanet_pl.adapters.checkpoints.candidates import expand_binary_head
from alphanet_pl.adapters.models.linear_layers import read_arrays, read_linear
from alphanet_pl.core.head import Head
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

# In metrics.json, the `inputs` of a head that stood at the end of a Pipeline.
PIPELINE = "pipeline"

NamedSteps = list[tuple[str, Any]]


def read_head(head: Any) -> Head:
    """Read the head of an `nn.Linear`, a (weight, bias) pair or a scikit-learn classifier."""
    if isinstance(head, nn.Linear):
        linear = read_linear(head)
    elif isinstance(head, tuple | list) and len(head) == 2:
        linear = read_arrays(*head)
    elif hasattr(head, "coef_") and hasattr(head, "classes_"):
        if hasattr(head, "support_vectors_") and len(head.classes_) > 2:
            raise InputError(
                f"The head, a {type(head).__name__}, has a row for each pair of classes and not "
                "for each class. Use LinearSVC or LogisticRegression."
            )
        linear = read_arrays(*_coefficients(head))
    else:
        raise InputError(
            f"The head is a {type(head).__name__}. Give an nn.Linear, a (weight, bias) pair, a "
            "fitted scikit-learn linear classifier or a Pipeline that ends in one, or None to "
            "have one fitted."
        )
    return expand_binary_head(linear)


def split_pipeline(model: Any) -> tuple[tuple[Any, ...], Any]:
    """Split a fitted scikit-learn model into its transformers and a classifier with `coef_`.

    Anything that is not a scikit-learn estimator is returned as it is, with no transformers.
    """
    base = sys.modules.get("sklearn.base")
    if base is None or not isinstance(model, base.BaseEstimator):
        return (), model
    *steps, head = (step for _, step in _flatten(model, "classifier"))
    return tuple(steps), head


def apply_steps(steps: Sequence[Any], samples: Any, source: str) -> Any:
    """Pass samples through a Pipeline's fitted transformers."""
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


def build_classifier(weight: Array, bias: Array, classes: Array, like: Any) -> Any:
    """Build a fitted `LogisticRegression` with these scores, that takes the features of `like`."""
    from sklearn.linear_model import LogisticRegression

    weight, bias = np.asarray(weight, np.float64), np.asarray(bias, np.float64)
    if len(weight) == 2:
        weight, bias = np.diff(weight, axis=0), np.diff(bias)
    classifier = LogisticRegression()
    classifier.coef_, classifier.intercept_, classifier.classes_ = weight, bias, classes
    classifier.n_features_in_ = weight.shape[1]
    if hasattr(like, "feature_names_in_"):
        classifier.feature_names_in_ = like.feature_names_in_
    return classifier


def add_classes(classifier: Any, labels: Sequence[int | str]) -> Any:
    """Build a classifier with these classes too, which score a little under the others' mean."""
    weight, bias = _coefficients(classifier)
    if len(weight) == 1:
        weight, bias = np.vstack([0 * weight, weight]), np.append(0, bias)
    weight = np.vstack([weight, np.tile(weight.mean(axis=0), (len(labels), 1))])
    bias = np.append(bias, np.full(len(labels), bias.mean() - 1))
    classes = np.append(classifier.classes_, labels)
    order = classes.argsort()
    return build_classifier(weight[order], bias[order], classes[order], classifier)


def replace_classifier(model: Any, classifier: Any) -> Any:
    """Build a flat Pipeline of copies of `model`'s transformers and `classifier`, if it has any."""
    from sklearn.pipeline import Pipeline

    *steps, (last_name, _) = _flatten(model, "classifier")
    if not steps:
        return classifier
    named: dict[str, Any] = {}
    for name, step in [*copy.deepcopy(steps), (last_name, classifier)]:
        named[f"{name}-{len(named)}" if name in named else name] = step
    return Pipeline(list(named.items()))


def _flatten(model: Any, name: str) -> NamedSteps:
    """The steps that a new sample passes through, of which the last is the linear classifier."""
    from sklearn.feature_selection import RFE
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.naive_bayes import ComplementNB, MultinomialNB
    from sklearn.semi_supervised import SelfTrainingClassifier

    kind = type(model).__name__
    if kind == "FrozenEstimator":
        return _flatten(model.estimator, name)
    if hasattr(model, "best_estimator_"):
        return _flatten(model.best_estimator_, name)
    if hasattr(model, "steps"):
        *earlier, (last_name, last) = model.steps
        return [*(each for each in earlier if _transforms(each[1])), *_flatten(last, last_name)]
    if not hasattr(model, "classes_"):
        raise InputError(f"The {kind} is not a fitted classifier. Fit one first.")
    if isinstance(model, RFE):
        return [("selector", model), *_flatten(model.estimator_, name)]
    if isinstance(model, SelfTrainingClassifier):
        return _flatten(model.estimator_, name)
    if isinstance(model, OneVsRestClassifier):
        return [(name, _join_one_vs_rest(model))]
    if isinstance(model, MultinomialNB | ComplementNB):
        bias = model.class_log_prior_ * isinstance(model, MultinomialNB)
        return [(name, build_classifier(model.feature_log_prob_, bias, model.classes_, model))]
    if hasattr(model, "coef_"):
        return [(name, model)]
    why = "it has no coef_"
    if getattr(model, "estimator", None) is not None or hasattr(model, "estimators"):
        why = "it votes, averages, calibrates or applies a threshold after its own estimators"
    raise InputError(
        f"The {kind} is not a linear classifier: {why}. Use one such as LogisticRegression, alone "
        "or in a OneVsRestClassifier, or give this model's predict_proba to correct_scores."
    )


def _join_one_vs_rest(model: Any) -> Any:
    """One classifier with a row from each of the binary ones."""
    if model.multilabel_:
        raise InputError(
            "The OneVsRestClassifier was fitted on several labels a sample. Only a classifier "
            "that gives each sample one class can be corrected."
        )
    weights, biases = [], []
    for binary in model.estimators_:
        steps, head = split_pipeline(binary)
        if steps:
            raise InputError(
                f"Each class of the OneVsRestClassifier has a {type(steps[0]).__name__} of its "
                "own, so they share no features. Put that step before it, in a Pipeline."
            )
        weight, bias = _coefficients(head)
        weights.append(weight)
        biases.append(bias)
    return build_classifier(np.vstack(weights), np.hstack(biases), model.classes_, model)


def _coefficients(classifier: Any) -> tuple[Array, Array]:
    weight = np.atleast_2d(as_array(classifier.coef_, "the head"))
    return weight, np.broadcast_to(classifier.intercept_, len(weight))


def _transforms(step: Any) -> bool:
    """An imbalanced-learn sampler acts in training only."""
    return not (step is None or isinstance(step, str) or hasattr(step, "fit_resample"))
