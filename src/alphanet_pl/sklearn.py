"""The correction as a scikit-learn meta-estimator."""

from numbers import Real
from typing import Any, Self

import numpy as np

from alphanet_pl.system.errors import install_hint

try:
    from scipy.special import log_softmax, softmax
    from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
    from sklearn.frozen import FrozenEstimator
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import Pipeline
    from sklearn.utils import check_random_state, get_tags, indexable
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        f"alphanet_pl.sklearn needs scikit-learn 1.6 or later. {install_hint('sklearn')}"
    ) from error

from alphanet_pl.api.calling import Method
from alphanet_pl.api.correction import correct
from alphanet_pl.bundle.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.heads.estimators import apply_steps, split_pipeline
from alphanet_pl.methods.selection.folds import held_out
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

__all__ = ["LongTailClassifier"]

_DEFAULT_FRACTION = 0.2


class LongTailClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):  # type: ignore[misc]
    """Fit a linear classifier, then correct it for its rare classes.

    Args:
        estimator: a linear classifier or a Pipeline that ends in one; by default a
            `LogisticRegression`. A clone is fitted, unless it is a `FrozenEstimator`.
        method, objective, budget, base_budget, few_below, many_above: as for `correct`.
        validation_fraction: the share of each class that `fit` holds out. "auto" is 0.2, but 0 for
            a frozen estimator, which may have seen the rows: state a share only if it has not.
        method_params: the method's own settings, such as `{"k": 3}`.
        random_state: decides the samples that are held out, and the method's seed.

    Attributes:
        estimator_: the fitted estimator, uncorrected.
        correction_: the `Correction`, with the validation figures and notes.
        classes_, n_features_in_, feature_names_in_: those of `estimator_`.

    Example:
        >>> from sklearn.datasets import make_blobs
        >>> X, y = make_blobs([300, 200, 10], cluster_std=3, random_state=0)
        >>> classifier = LongTailClassifier().fit(X, y)
        >>> rare = X[y == 2], y[y == 2]
        >>> classifier.score(*rare) > classifier.estimator_.score(*rare)
        True
    """

    def __init__(
        self,
        estimator: Any = None,
        method: Method = "stack",
        objective: Objective = "balanced_accuracy",
        *,
        budget: float | None = None,
        base_budget: float | None = None,
        validation_fraction: float | str = "auto",
        few_below: int = FEW_BELOW,
        many_above: int = MANY_ABOVE,
        method_params: dict[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.objective = objective
        self.budget = budget
        self.base_budget = base_budget
        self.validation_fraction = validation_fraction
        self.few_below = few_below
        self.many_above = many_above
        self.method_params = method_params
        self.random_state = random_state

    def fit(self, X: Any, y: Any, *, X_val: Any = None, y_val: Any = None) -> Self:
        """Fit the estimator and correct it.

        With `X_val` and `y_val`, which the estimator must not have seen, nothing is held out.
        """
        self._check_parameters()
        if (X_val is None) != (y_val is None):
            raise InputError("Give both X_val and y_val, or neither.")
        y = validate_data(self, y=y)
        check_classification_targets(y)
        X, y = indexable(X, y)
        generator = check_random_state(self.random_state)
        if X_val is None and (is_held := held_out(y, self._fraction(), generator)).any():
            held, kept = np.flatnonzero(is_held), np.flatnonzero(~is_held)
            X_val, y_val, X, y = _take_rows(X, held), y[held], _take_rows(X, kept), y[kept]

        estimator = clone(self._estimator()).fit(X, y)
        steps, head = split_pipeline(estimator)
        if not steps:
            X, X_val = (x if x is None else _features(estimator, x) for x in (X, X_val))
        self.correction_ = correct(
            estimator,
            (X, y),
            None if X_val is None else (X_val, y_val),
            method=self.method,
            objective=self.objective,
            budget=self.budget,
            base_budget=self.base_budget,
            few_below=self.few_below,
            many_above=self.many_above,
            seed=int(generator.randint(2**31 - 1)),
            **(self.method_params or {}),
        )
        self.estimator_, self.classes_ = estimator, head.classes_
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
            elif hasattr(self, name):
                delattr(self, name)
        return self

    def decision_function(self, X: Any) -> Array:
        """Compute a score for each class; of two classes, the second's lead over the first."""
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores

    def predict(self, X: Any) -> Array:
        """Predict each sample's label."""
        rows = self._scores(X).argmax(axis=1)
        return self.classes_[rows]

    def predict_proba(self, X: Any) -> Array:
        """Compute the softmax of the scores, with a column for each of `classes_`."""
        return softmax(self._scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> Array:
        """Compute the logarithm of `predict_proba`."""
        return log_softmax(self._scores(X), axis=1)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self._estimator()).input_tags
        tags.input_tags.sparse, tags.input_tags.allow_nan = inner.sparse, inner.allow_nan
        return tags

    def _check_parameters(self) -> None:
        """`correct` checks the others."""
        fraction = self.validation_fraction
        if fraction != "auto" and not (isinstance(fraction, Real) and 0 <= float(fraction) < 1):
            raise InputError(
                f'validation_fraction is {fraction!r}. Give "auto", or a share from 0 to under 1.'
            )
        if not isinstance(self.method_params, dict | None):
            raise InputError(f"method_params is {self.method_params!r}. Give a dict, or None.")
        if not hasattr(self._estimator(), "fit"):
            raise InputError(f"estimator is {self.estimator!r}. Give a scikit-learn classifier.")

    def _estimator(self) -> Any:
        return LogisticRegression(max_iter=1000) if self.estimator is None else self.estimator

    def _fraction(self) -> float:
        if self.validation_fraction != "auto":
            return float(self.validation_fraction)
        last = self.estimator
        while isinstance(last, Pipeline):
            last = last[-1]
        return 0.0 if isinstance(last, FrozenEstimator) else _DEFAULT_FRACTION

    def _scores(self, X: Any) -> Array:
        """In double precision, so that a sample's scores do not depend on its batch."""
        check_is_fitted(self, "correction_")
        weight, bias = self.correction_.weight.numpy(), self.correction_.bias.numpy()
        return _features(self.estimator_, X) @ weight.T.astype(np.float64) + bias


def _features(estimator: Any, X: Any) -> Any:
    steps, head = split_pipeline(estimator)
    return validate_data(head, apply_steps(steps, X, "X"), reset=False, accept_sparse="csr")


def _take_rows(X: Any, rows: Array) -> Any:
    if hasattr(X, "iloc") or hasattr(X, "num_rows") or hasattr(X, "to_pylist"):
        return X.take(rows)
    return X[rows] if hasattr(X, "shape") else [X[row] for row in rows]
