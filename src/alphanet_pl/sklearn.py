"""The correction as a scikit-learn meta-estimator."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Literal, Self

import numpy as np

from alphanet_pl.system.errors import install_hint

try:
    from scipy.sparse import csr_array, issparse
    from scipy.special import log_expit, log_softmax, logit
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
    from sklearn.frozen import FrozenEstimator
    from sklearn.linear_model import LogisticRegression, SGDClassifier
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.pipeline import Pipeline
    from sklearn.svm import LinearSVC
    from sklearn.utils import check_random_state, get_tags, indexable
    from sklearn.utils.metadata_routing import get_routing_for_object
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.multiclass import is_multilabel as is_indicator_matrix
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        f"alphanet_pl.sklearn needs scikit-learn 1.6 or later. {install_hint('sklearn')}"
    ) from error

from alphanet_pl.adapters.labels.groups import find_groups
from alphanet_pl.adapters.labels.reading import refuse_ids_as_labels
from alphanet_pl.adapters.objects import agreement
from alphanet_pl.adapters.objects.arrays import SplitOff, sample_features
from alphanet_pl.adapters.objects.estimators import (
    LinearClassifier,
    apply_steps,
    replace_classifier,
    split_pipeline,
)
from alphanet_pl.adapters.objects.pipelines import append_descriptions, holds_texts
from alphanet_pl.api.calling import Labels, Method
from alphanet_pl.api.correction import correct
from alphanet_pl.api.rules import AbstentionRule, SetRule
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.decisions.evidence import Average
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.formats.arrays import as_array, take_rows
from alphanet_pl.methods.selection.folds import held_out
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed, python_wording
from alphanet_pl.system.global_state import ignoring_warnings
from alphanet_pl.system.warning import warn_caller

__all__ = ["LongTailClassifier"]

_DEFAULT_FRACTION = 0.2
_PASSED_ON = (
    "method", "objective", "budget", "base_budget", "class_prior", "class_weight", "min_recall",
    "new_classes", "class_map", "keep_classes", "few_below", "many_above", "descriptions",
)  # fmt: skip


class LongTailClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):  # type: ignore[misc]
    """Fit a linear classifier, then correct it for its rare classes.

    Args:
        estimator: a linear classifier, also one-vs-rest, or a Pipeline that ends in one; by default
            a `LogisticRegression`. A clone is fitted, unless it is a `FrozenEstimator`. If `y` is
            a 0/1 matrix, use a `OneVsRestClassifier`, which is then the default.
        method, objective, budget, base_budget, few_below, many_above: as for `correct`. With
            several labels a sample, the default objective stands for f1_macro.
        class_prior, class_weight, min_recall: as for `correct`. They end up in the intercepts.
        new_classes, class_map, keep_classes: as for `correct`. They change the classes of a fitted
            model, which you wrap in a `FrozenEstimator`.
        validation_fraction: the share of each class that `fit` holds out. "auto" is 0.2, but 0 for
            a frozen estimator, which may have seen the rows: state a share only if it has not.
            With 1, all the rows are validation data for a frozen estimator, and none are training.
        method_params: the method's own settings, such as `{"k": 3}`.
        random_state: decides the samples that are held out, and the method's seed.
        descriptions: for a Pipeline that takes texts: "names" to run each class's name through it,
            or a dict from label to text. A label without samples becomes a class too.

    Attributes:
        estimator_: the fitted estimator, uncorrected.
        correction_: the `Correction`, with the validation metrics and notes.
        classes_: the labels, in the order of the scores. Added classes come after the others, so
            they may not be sorted, as metrics such as `log_loss` assume.
        n_features_in_: copied from `estimator_`, as is `feature_names_in_`.

    Example:
        >>> from sklearn.datasets import make_blobs
        >>> X, y = make_blobs([300, 200, 10], cluster_std=3, random_state=0)
        >>> classifier = LongTailClassifier().fit(X, y)
        >>> rare = X[y == 2], y[y == 2]
        >>> classifier.score(*rare) > classifier.estimator_.score(*rare)
        True
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}
    # Defaults for a classifier that was pickled before it had these parameters.
    class_prior: Any = None
    class_weight: Any = None
    min_recall: Mapping[Any, float] | None = None
    new_classes: Literal["add"] | None = None
    class_map: Mapping[Any, Any] | None = None
    keep_classes: Labels | None = None
    descriptions: str | Mapping[Any, str] | None = None
    # What was subtracted from each feature before the correction, if anything was.
    _offsets: Array | None = None
    # The rows of `X` that `fit` held out, if it did.
    _validation_rows: Array | None = None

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
        descriptions: str | Mapping[Any, str] | None = None,
        class_prior: Any = None,
        class_weight: Any = None,
        min_recall: Mapping[Any, float] | None = None,
        new_classes: Literal["add"] | None = None,
        class_map: Mapping[Any, Any] | None = None,
        keep_classes: Labels | None = None,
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
        self.descriptions = descriptions
        self.class_prior = class_prior
        self.class_weight = class_weight
        self.min_recall = min_recall
        self.new_classes = new_classes
        self.class_map = class_map
        self.keep_classes = keep_classes

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        X_val: Any = None,
        y_val: Any = None,
        groups: Any = None,
        groups_val: Any = None,
    ) -> Self:
        """Fit the estimator, and correct it.

        Args:
            X: the samples, as the estimator takes them.
            y: a label for each, or a dense or sparse 0/1 matrix of samples × labels.
            X_val: validation samples that the estimator has not seen. Nothing is then held out.
            y_val: their labels.
            groups: an id for each row of `X`, such as its patient. Rows with one id are held out
                together, as copies of a row always are. With metadata routing, they are requested
                by default.
            groups_val: the same for `X_val`.

        Returns:
            The classifier itself.
        """
        self._check_parameters()
        if (X_val is None) != (y_val is None) or (X_val is None and groups_val is not None):
            raise InputError("Give both X_val and y_val, or neither of them and no groups_val.")
        y = y.to_pylist() if hasattr(y, "to_pylist") else y
        if _holds_label_lists(y):
            raise InputError("y has lists of labels. Make a 0/1 matrix with MultiLabelBinarizer.")
        is_multilabel = is_indicator_matrix(y)
        y = validate_data(self, y=y, multi_output=is_multilabel)
        check_classification_targets(y)
        strata = _rarest_labels(y) if is_multilabel else y
        if is_multilabel and hasattr(y_val, "columns"):
            y_val = np.asarray(y_val)
        refuse_ids_as_labels(len(np.unique(strata)), len(strata), "y")
        X, y, groups = indexable(X, y, groups)
        generator, fraction = check_random_state(self.random_state), self._fraction()
        as_split = SplitOff if X_val is None else tuple
        self._validation_rows = None
        has_train = X_val is not None or fraction < 1
        if not has_train:
            X_val, y_val, groups_val, groups, as_split = X, y, groups, None, tuple
        elif X_val is None:
            is_held = _hold_out(
                strata, find_groups(X, strata, groups) if fraction else None, fraction, generator
            )
            if is_held.any():
                self._validation_rows = np.flatnonzero(is_held)
                X_val, y_val, groups_val = _take_rows(self._validation_rows, X, y, groups)
                X, y, groups = _take_rows(np.flatnonzero(~is_held), X, y, groups)

        estimator = self._fit_estimator(X, y, groups)
        steps, head = split_pipeline(estimator)
        if is_multilabel != head.is_multilabel:
            raise InputError(
                f"y has {'several labels' if is_multilabel else 'one label'} a sample, but the "
                "estimator was fitted on the other kind. Give y as the estimator took it."
            )
        if not steps:
            X, X_val = (x if x is None else _check_features(estimator, x) for x in (X, X_val))
        stated = {"train": groups, "val": groups_val}
        self._offsets = _find_offsets(steps, head, X)
        measured = estimator if self._offsets is None else _centre(steps, head, self._offsets)
        self.correction_ = correct(
            measured,
            (X, y) if has_train else None,
            None if X_val is None else as_split((X_val, y_val)),
            seed=int(generator.randint(2**31 - 1)),
            groups={split: ids for split, ids in stated.items() if ids is not None} or None,
            **self._options(is_multilabel),
            **(self.method_params or {}),
        )
        self.estimator_ = estimator
        self.classes_ = _as_classes(self.correction_.classes, head.classes)
        if not is_multilabel and (self.classes_ != np.sort(self.classes_)).any():
            warn_caller(
                "classes_ is not sorted, because classes were added or renamed. Scorers that read "
                "probabilities, such as log_loss and roc_auc_score, assume that it is: reorder the "
                "columns with np.argsort(classes_) for them."
            )
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
            elif hasattr(self, name):
                delattr(self, name)
        if self._offsets is not None:
            self.correction_.metrics["notes"].append(_describe_offsets(self._offsets))
            _require_same(head, X, estimator, measured, steps)
        samples = X if X_val is None else X_val
        _require_same(self._corrected_classifier(), samples, self, self.correction_, steps)
        return self

    @property
    def corrected_estimator_(self) -> Any:
        """The corrected model as plain scikit-learn, which unpickles without this package.

        It is a `LogisticRegression` that holds the corrected head, at the end of a `Pipeline` of
        the fitted transformers if there are any. Each access builds a new one.

        For several labels a sample, it is a `OneVsRestClassifier` of them. The thresholds are in
        its intercepts, so its `predict` is this classifier's, and its `predict_proba` crosses 0.5
        where this classifier's calibrated probability crosses the label's threshold.
        """
        classifier = self._corrected_head()
        return replace_classifier(self.estimator_, classifier)

    def decision_function(self, X: Any) -> Array:
        """Compute a score for each class; for two classes, the second's minus the first's."""
        return self._corrected_head().decision_function(self._features(X))

    def predict(self, X: Any) -> Array:
        """Predict each sample's label, or a 0/1 matrix of labels as the estimator would."""
        return self._corrected_head().predict(self._features(X))

    def predict_proba(self, X: Any) -> Array:
        """Compute a probability for each of `classes_`.

        It is the softmax of the scores or, for several labels a sample, each label's calibrated
        probability, to be compared with `correction_.thresholds`.
        """
        if self._corrected_classifier().is_multilabel:
            return np.exp(self.predict_log_proba(X))
        return self._corrected_head().predict_proba(self._features(X))

    def predict_log_proba(self, X: Any) -> Array:
        """Compute the logarithm of `predict_proba`, which stays finite where that is zero."""
        scores = self.decision_function(X)
        if (thresholds := self.correction_.thresholds) is not None:
            return log_expit(scores + logit(thresholds))
        return log_softmax(np.c_[0 * scores, scores] if scores.ndim == 1 else scores, axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the accuracy, after mapping `y` to the new classes as `fit` does.

        Samples of retired classes are left out. Other scorers need labels that are already mapped.
        """
        if np.ndim(y) > 1 or (self.class_map is None and self.keep_classes is None):
            return super().score(X, y, sample_weight)
        mapped = [(self.class_map or {}).get(label, label) for label in np.asarray(y).tolist()]
        is_kept = [
            label is not None and (self.keep_classes is None or label in self.classes_)
            for label in mapped
        ]
        weights = np.multiply(is_kept, 1.0 if sample_weight is None else sample_weight)
        return float(np.average(self.predict(X) == np.array(mapped, object), weights=weights))

    def held_out_proba(self) -> tuple[Array, Array]:
        """Return out-of-fold probabilities of the validation samples, and their labels.

        The samples are those of `X_val`, or those that `fit` held out. `held_out_rows_` says which.
        """
        check_is_fitted(self, "correction_")
        return self.correction_.held_out_proba()

    @property
    def held_out_rows_(self) -> Array:
        """The indices of the samples of `held_out_proba`: in `X_val` if given, and else in `X`."""
        check_is_fitted(self, "correction_")
        rows = self.correction_.held_out_rows
        return rows if self._validation_rows is None else self._validation_rows[rows]

    def prediction_sets(self, coverage: float = 0.9, average: Average = "macro") -> SetRule:
        """Make a rule for short lists of classes, as `Correction.prediction_sets` does.

        The rule's `predict` takes the same samples as this classifier's.
        """
        check_is_fitted(self, "correction_")
        return self.correction_.prediction_sets(coverage, average)

    def abstain(self, precision: float = 0.9, confidence: float = 0.9) -> AbstentionRule:
        """Make a rule that accepts only the surest answers, as `Correction.abstain` does.

        The rule's `predict` takes the same samples as this classifier's.
        """
        check_is_fitted(self, "correction_")
        return self.correction_.abstain(precision, confidence)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self._estimator()).input_tags
        tags.input_tags.sparse, tags.input_tags.allow_nan = inner.sparse, inner.allow_nan
        own = get_tags(self._estimator()).classifier_tags
        tags.classifier_tags.multi_label = self.estimator is None or bool(own and own.multi_label)
        return tags

    def _check_parameters(self) -> None:
        """Check the parameters that `correct` does not."""
        fraction = self.validation_fraction
        is_share = isinstance(fraction, Real) and 0 <= float(fraction) <= 1
        if fraction != "auto" and not (is_share and (fraction != 1 or self._is_frozen())):
            raise InputError(
                f'validation_fraction is {fraction!r}. Give "auto", or a share from 0 to under 1. '
                "It may be 1 only for a FrozenEstimator."
            )
        if not isinstance(self.method_params, dict | None):
            raise InputError(f"method_params is {self.method_params!r}. Give a dict, or None.")
        if not hasattr(self._estimator(), "fit"):
            raise InputError(f"estimator is {self.estimator!r}. Give a scikit-learn classifier.")

    def _options(self, is_multilabel: bool) -> dict[str, Any]:
        """Return the parameters that are passed on to `correct`."""
        options = {name: getattr(self, name) for name in _PASSED_ON}
        if is_multilabel and self.objective == "balanced_accuracy":
            options["objective"] = None
        return options

    def _estimator(self) -> Any:
        return LogisticRegression(max_iter=1000) if self.estimator is None else self.estimator

    def _fit_estimator(self, X: Any, y: Array, groups: Any) -> Any:
        estimator = clone(self._estimator())
        if self.estimator is None and y.ndim == 2:
            estimator = OneVsRestClassifier(estimator)
        final = estimator[-1] if isinstance(estimator, Pipeline) else estimator
        if y.ndim == 2 and isinstance(final, LogisticRegression | LinearSVC | SGDClassifier):
            raise InputError(
                "y has several labels a sample, and the estimator takes one. Wrap its classifier "
                "in a OneVsRestClassifier."
            )
        is_plain = type(estimator) is Pipeline and len(estimator) > 1
        if self.descriptions is None or y.ndim == 2 or not (is_plain and holds_texts(X)):
            return estimator.fit(X, y, **_groups_for(estimator, groups))
        # The descriptions' words join the vocabulary. The classifier sees only real samples.
        with python_wording():
            transformers = estimator[:-1].fit(*append_descriptions(X, y, self.descriptions))
        estimator.steps[:-1] = transformers.steps
        estimator[-1].fit(transformers.transform(X), y, **_groups_for(estimator[-1], groups))
        return estimator

    def _fraction(self) -> float:
        if self.validation_fraction != "auto":
            return float(self.validation_fraction)
        return 0.0 if self._is_frozen() else _DEFAULT_FRACTION

    def _is_frozen(self) -> bool:
        last = self.estimator
        while isinstance(last, Pipeline):
            last = last[-1]
        return isinstance(last, FrozenEstimator)

    def _corrected_classifier(self) -> LinearClassifier:
        """Return the corrected head in double precision, so that batching changes no score."""
        check_is_fitted(self, "correction_")
        weight, bias = (
            each.double().numpy() for each in (self.correction_.weight, self.correction_.bias)
        )
        if self._offsets is not None:
            bias = bias - weight @ self._offsets
        return split_pipeline(self.estimator_)[1].with_rows(weight, bias, self.classes_)

    def _corrected_head(self) -> Any:
        return self._corrected_classifier().to_estimator()

    def _features(self, X: Any) -> Any:
        return apply_steps(split_pipeline(self.estimator_)[0], X, "X")


class _Centring:
    """A Pipeline step that subtracts offsets. Pickles of a `LongTailClassifier` name this class."""

    def __init__(self, offsets: Array, feature_names: Array | None) -> None:
        self.offsets = offsets
        if feature_names is not None:
            self.feature_names_in_ = feature_names

    def transform(self, X: Any) -> Any:
        if issparse(X):
            return csr_array(X) - csr_array(np.ones((X.shape[0], 1))) @ csr_array([self.offsets])
        return np.asarray(X, np.float64) - self.offsets


def _sample(steps: tuple[Any, ...], head: LinearClassifier, X: Any) -> tuple[Any, Any]:
    """Return a small sample of `X`, and its features in double precision or None."""
    n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
    samples = take_rows(X, agreement.choose_rows(X, n_rows, bool(steps)))
    features, rows = sample_features(head, samples, apply_steps(steps, samples, "X"), False)
    return (take_rows(samples, rows), features) if len(rows) else (samples, None)


def _find_offsets(steps: tuple[Any, ...], head: LinearClassifier, X: Any) -> Array | None:
    """Find the columns to centre, which the correction's single precision would otherwise blur."""
    _, features = _sample(steps, head, X)
    offsets = None if features is None else agreement.find_large_offsets(head, features)
    return offsets if offsets is not None and offsets.any() else None


def _centre(steps: tuple[Any, ...], head: LinearClassifier, offsets: Array) -> Any:
    """Build a Pipeline with the same predictions, whose classifier takes centred features."""
    bias = head.bias + head.weight @ offsets
    # Adding one number to all the scores changes nothing, and a large one would cost precision.
    weight = head.weight
    if len(bias) > 1 and not head.is_multilabel:
        weight, bias = weight - weight.mean(axis=0), bias - bias.mean()
    classifier = replace(head, weight=weight, bias=bias, feature_names=None).to_estimator()
    every = (*steps, _Centring(offsets, head.feature_names), classifier)
    return Pipeline([(f"step{index}", step) for index, step in enumerate(every)])


def _describe_offsets(offsets: Array) -> str:
    shown = listed(f"{offsets[i]:.17g} from feature {i}" for i in np.flatnonzero(offsets))
    return (
        f"To keep its precision, the correction subtracts {shown}. Its own weight and bias are for "
        "those centred features. `predict` and `corrected_estimator_` take the original ones."
    )


def _require_same(
    head: LinearClassifier, X: Any, served: Any, measured: Any, steps: tuple[Any, ...]
) -> None:
    """Check on a sample of `X` that the served model predicts what the measured one does."""
    samples, features = _sample(steps, head, X)
    if features is not None:
        with ignoring_warnings():
            both = [as_array(model.predict(samples), "predict") for model in (served, measured)]
        scored = agreement.ScoredSample(features, *both)
        agreement.require_agreement(head, [scored], f"The {type(served).__name__}")


def _as_classes(labels: list[int | str], original: Array) -> Array:
    """Convert the corrected head's labels to `classes_`, keeping the estimator's own type."""
    if labels == original.tolist():
        return original
    keeps_type = original.dtype.kind == "O" or (
        original.dtype.kind == "f" and type(labels[0]) is int
    )
    return np.array(labels, original.dtype if keeps_type else None)


def _holds_label_lists(y: Any) -> bool:
    """Return whether the rows of `y` are sets or lists of different lengths."""
    is_column = isinstance(y, list | tuple) or getattr(y, "ndim", 0) == 1
    rows = [row for row in y if isinstance(row, list | tuple | set)] if is_column else []
    return len({len(row) for row in rows}) > 1 or any(isinstance(row, set) for row in rows)


def _check_features(estimator: Any, X: Any) -> Any:
    return validate_data(estimator, X, reset=False, accept_sparse="csr")


def _rarest_labels(y: Any) -> Array:
    """Return each row's rarest label, to stratify a 0/1 matrix by."""
    return LabelSets.from_pairs(*y.nonzero(), *y.shape).rarest().numpy()


def _hold_out(
    labels: Array, groups: Array | None, share: float, generator: np.random.RandomState
) -> Array:
    """Choose about `share` of the rows for validation, keeping groups whole and no class empty.

    Groups are stratified by their rarest class.
    """
    if groups is None:
        return held_out(labels, share, generator)
    classes = np.unique(labels, return_inverse=True)[1]
    pairs = np.unique(np.c_[groups, classes], axis=0)
    spread = np.bincount(pairs[:, 1])
    pairs = pairs[np.lexsort((spread[pairs[:, 1]], pairs[:, 0]))]
    strata = pairs[np.unique(pairs[:, 0], return_index=True)[1], 1]
    # A group that is alone in its stratum may still go, if other groups have its classes.
    strata = np.where((np.bincount(strata)[strata] == 1) & (spread[strata] > 1), -1, strata)
    is_held = held_out(strata, share, generator)
    for label in np.setdiff1d(classes, classes[~is_held[groups]]):
        if is_held[own := groups[classes == label]].all():
            is_held[own[0]] = False
    return is_held[groups]


def _groups_for(estimator: Any, groups: Any) -> dict[str, Any]:
    """Return `groups` as a fit argument if the estimator takes it, as a grid search may."""
    is_search = hasattr(estimator, "cv") and hasattr(estimator, "estimator")
    if groups is None or not (is_search or get_config()["enable_metadata_routing"]):
        return {}
    is_wanted = get_routing_for_object(estimator).consumes("fit", {"groups"})
    return {"groups": groups} if is_wanted else {}


def _take_rows(rows: Array, *arrays: Any) -> Iterator[Any]:
    return (None if array is None else take_rows(array, rows) for array in arrays)
