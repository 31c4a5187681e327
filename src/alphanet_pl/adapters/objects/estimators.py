"""Reading scikit-learn classifiers and Pipelines as linear heads, and building them again.

scikit-learn is optional, so it is imported only after the user has passed one of its objects.
"""

import copy
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from torch import nn

from alphanet_pl.adapters.checkpoints.candidates import expand_binary_head
from alphanet_pl.adapters.models.linear_layers import read_arrays, read_linear
from alphanet_pl.core.head import Head
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

# The value of `inputs` in metrics.json for a head that is the last step of a Pipeline.
PIPELINE = "pipeline"

# The score of a label that is always predicted, as a logit.
_CERTAIN = 10.0

NamedSteps = list[tuple[str, Any]]


@dataclass(frozen=True, eq=False)
class LinearClassifier:
    """The coefficients of a scikit-learn classifier, in its own precision.

    As in scikit-learn, two classes have a single row: the second class's lead over the first.
    A multilabel classifier has a row for each label, and predicts those with a positive score.

    Attributes:
        has_sparse_output: its `predict` returns a sparse 0/1 matrix.
    """

    weight: Array
    bias: Array
    classes: Array
    feature_names: Array | None = None
    is_multilabel: bool = False
    has_sparse_output: bool = False

    @classmethod
    def from_rows(cls, weight: Array, bias: Array, model: Any) -> Self:
        """Build one from a row for each of a model's classes."""
        names = getattr(model, "feature_names_in_", None)
        return cls(weight, bias, model.classes_, names).with_rows(weight, bias, model.classes_)

    @classmethod
    def from_estimator(cls, model: Any) -> Self:
        """Read a fitted classifier that has `coef_`."""
        if hasattr(model, "support_vectors_") and len(model.classes_) > 2:
            raise InputError(
                f"The head, a {type(model).__name__}, has a row for each pair of classes and not "
                "for each class. Use LinearSVC or LogisticRegression."
            )
        weight = np.atleast_2d(as_array(model.coef_, "the head"))
        bias = np.broadcast_to(model.intercept_, len(weight))
        names = getattr(model, "feature_names_in_", None)
        # RidgeClassifier is the one linear classifier that takes several labels a sample itself.
        target = getattr(getattr(model, "_label_binarizer", None), "y_type_", "")
        return cls(weight, bias, np.asarray(model.classes_), names, target.startswith("multilabel"))

    def with_rows(self, weight: Array, bias: Array, classes: Array) -> Self:
        """Return a classifier of the same features that has these rows, one for each class."""
        weight, bias = np.asarray(weight, np.float64), np.asarray(bias, np.float64)
        if len(weight) == 2 and not self.is_multilabel:
            weight, bias = np.diff(weight, axis=0), np.diff(bias)
        return replace(self, weight=weight, bias=bias, classes=classes)

    def with_added_classes(self, labels: Sequence[int | str]) -> Self:
        """Add classes that are never predicted, as they score a little under the others' mean."""
        weight, bias = self.weight, self.bias
        if len(weight) == 1:
            weight, bias = np.vstack([0 * weight, weight]), np.append(0, bias)
        weight = np.vstack([weight, np.tile(weight.mean(axis=0), (len(labels), 1))])
        bias = np.append(bias, np.full(len(labels), bias.mean() - 1))
        classes = np.append(self.classes, labels)
        order = classes.argsort()
        return self.with_rows(weight[order], bias[order], classes[order])

    def scores(self, features: Any) -> Array:
        """Compute a score for each class, in the precision of the features and the weight."""
        scores = np.asarray(features @ self.weight.T) + self.bias
        return np.c_[0 * scores, scores] if len(self.weight) < len(self.classes) else scores

    def decide(self, scores: Array) -> Array:
        """Turn scores into predictions, as the classifier's `predict` gives them."""
        return scores > 0 if self.is_multilabel else self.classes[scores.argmax(axis=1)]

    def to_estimator(self) -> Any:
        """Build a fitted estimator that gives the same scores.

        It is a `LogisticRegression`, or for several labels a `OneVsRestClassifier` of them.
        """
        from sklearn.linear_model import LogisticRegression
        from sklearn.multiclass import OneVsRestClassifier
        from sklearn.preprocessing import LabelBinarizer

        if self.is_multilabel:
            model = OneVsRestClassifier(LogisticRegression())
            model.estimators_ = [
                LinearClassifier(w[None], b[None], np.arange(2), self.feature_names).to_estimator()
                for w, b in zip(self.weight, self.bias, strict=True)
            ]
            model.label_binarizer_ = LabelBinarizer(sparse_output=True)
            model.label_binarizer_.fit(np.eye(2, len(self.classes), dtype=int))
            model.label_binarizer_.sparse_input_ = self.has_sparse_output
        else:
            model = LogisticRegression()
            model.coef_, model.intercept_ = self.weight, self.bias
        model.classes_ = self.classes
        model.n_features_in_ = self.weight.shape[1]
        if self.feature_names is not None:
            model.feature_names_in_ = self.feature_names
        return model


def read_head(head: Any) -> Head:
    """Read an `nn.Linear`, a (weight, bias) pair or a scikit-learn classifier as a head."""
    head = split_pipeline(head)[1] if hasattr(head, "coef_") else head
    if isinstance(head, nn.Linear):
        linear = read_linear(head)
    elif isinstance(head, tuple | list) and len(head) == 2:
        linear = read_arrays(*head)
    elif isinstance(head, LinearClassifier):
        linear = read_arrays(head.weight, head.bias)
    else:
        raise InputError(
            f"The head is a {type(head).__name__}. Give an nn.Linear, a (weight, bias) pair, a "
            "fitted scikit-learn linear classifier or a Pipeline that ends in one, or None to "
            "have one fitted."
        )
    return expand_binary_head(linear)


def split_pipeline(model: Any) -> tuple[tuple[Any, ...], Any]:
    """Split a fitted scikit-learn model into its transformers and a `LinearClassifier`.

    Anything that is not such a model is returned as it is, with no transformers.
    """
    base = sys.modules.get("sklearn.base")
    if base is not None and isinstance(model, base.BaseEstimator):
        *steps, head = (step for _, step in _flatten(model, "classifier"))
        return tuple(steps), head
    if hasattr(model, "coef_") and hasattr(model, "classes_"):
        return (), LinearClassifier.from_estimator(model)
    return (), model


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


def replace_classifier(model: Any, classifier: Any) -> Any:
    """Put `classifier` after copies of `model`'s transformers, in a flat Pipeline if it has any."""
    from sklearn.pipeline import Pipeline

    *steps, (last_name, _) = _flatten(model, "classifier")
    if not steps:
        return classifier
    named: dict[str, Any] = {}
    for name, step in [*copy.deepcopy(steps), (last_name, classifier)]:
        named[f"{name}-{len(named)}" if name in named else name] = step
    return Pipeline(list(named.items()))


def _flatten(model: Any, name: str) -> NamedSteps:
    """List the steps that a new sample passes through. The last is a `LinearClassifier`."""
    from sklearn.feature_selection import RFE
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.multioutput import MultiOutputClassifier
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
    if isinstance(model, OneVsRestClassifier | MultiOutputClassifier):
        return [(name, _join_one_vs_rest(model))]
    if isinstance(model, MultinomialNB | ComplementNB):
        bias = model.class_log_prior_ * isinstance(model, MultinomialNB)
        return [(name, LinearClassifier.from_rows(model.feature_log_prob_, bias, model))]
    if hasattr(model, "coef_"):
        return [(name, LinearClassifier.from_estimator(model))]
    why = "it has no coef_"
    if getattr(model, "estimator", None) is not None or hasattr(model, "estimators"):
        why = "it votes, averages, calibrates or applies a threshold after its own estimators"
    raise InputError(
        f"The {kind} is not a linear classifier: {why}. Use one such as LogisticRegression, alone "
        "or in a OneVsRestClassifier, or give this model's predict_proba to correct_scores."
    )


def _join_one_vs_rest(model: Any) -> LinearClassifier:
    """Stack the rows of the binary classifiers in a one-vs-rest or multi-output classifier."""
    kind, binarizer = type(model).__name__, getattr(model, "label_binarizer_", None)
    is_multilabel = binarizer is None or model.multilabel_
    # If the first label is constant, scikit-learn compares the other labels' scores with 0.5.
    cut = 0.5 if binarizer is not None and _is_constant(model.estimators_[0]) else 0.0
    weights, biases = {}, np.zeros(len(model.estimators_))
    for row, binary in enumerate(model.estimators_):
        if _is_constant(binary):
            biases[row] = _CERTAIN if binary.y_.any() else -_CERTAIN
            continue
        steps, head = split_pipeline(binary)
        if steps:
            raise InputError(
                f"Each class of the {kind} has a {type(steps[0]).__name__} of its own, so they "
                "share no features. Put that step before it, in a Pipeline."
            )
        if head.classes.tolist() != [0, 1]:
            raise InputError(
                f"Output {row} of the {kind} has the classes {listed(head.classes.tolist())}. "
                "Only outputs that are 0 or 1 can be corrected together."
            )
        weights[row] = head.weight[0]
        biases[row] = head.bias[0] - cut * hasattr(binary, "decision_function")
    if not weights:
        raise InputError(f"Every label of the {kind} is constant. Fit it on labels that vary.")
    zeros = np.zeros_like(next(iter(weights.values())))
    weight = np.stack([weights.get(row, zeros) for row in range(len(biases))])
    if not is_multilabel:
        return LinearClassifier.from_rows(weight, biases, model)
    return LinearClassifier(
        weight,
        biases,
        np.arange(len(biases)) if binarizer is None else model.classes_,
        getattr(model, "feature_names_in_", None),
        is_multilabel=True,
        has_sparse_output=binarizer is not None and binarizer.sparse_input_,
    )


def _is_constant(binary: Any) -> bool:
    """Return True for scikit-learn's stand-in for a label that no training row has, or all do."""
    return type(binary).__name__ == "_ConstantPredictor"


def _transforms(step: Any) -> bool:
    """Return False for a step that new samples skip, such as an imbalanced-learn sampler."""
    return not (step is None or isinstance(step, str) or hasattr(step, "fit_resample"))
