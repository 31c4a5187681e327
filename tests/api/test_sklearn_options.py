"""LongTailClassifier's decision rules and changes of classes, on its own raw inputs."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from alphanet_pl.sklearn import LongTailClassifier
from tests.toy import Toy

NAMES = np.array(["ant", "bee", "cow", "doe", "eel"])
TOY = Toy(counts=(300, 200, 120, 60, 15), width=5, each=80)
TRAIN, VAL, TEST = (
    (pd.DataFrame(50 * x + 7).add_prefix("f"), NAMES[y]) for x, y in TOY.parts.values()
)
PIPELINE = make_pipeline(StandardScaler(), LogisticRegression())


def fit(estimator=PIPELINE, train=TRAIN, **options):
    return LongTailClassifier(estimator, **options).fit(*train, X_val=VAL[0], y_val=VAL[1])


@pytest.mark.parametrize(
    "option",
    [
        {"class_weight": {"cow": 30}},
        {"class_prior": [1, 1, 60, 1, 1]},
        {"min_recall": {"cow": 0.98}},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_decision_option_reaches_the_plain_estimator(option):
    plain, favoured = (
        fit(method="logit_adjust", **each).corrected_estimator_ for each in ({}, option)
    )
    assert np.array_equal(plain[-1].coef_, favoured[-1].coef_)
    assert (favoured.predict(TEST[0]) == "cow").sum() > (plain.predict(TEST[0]) == "cow").sum()


def test_rules_take_the_classifiers_own_inputs():
    fixed = fit()
    sets = fixed.prediction_sets(coverage=0.9).predict(TEST[0])
    assert sets[TEST[1][:, None] == fixed.classes_].mean() == pytest.approx(0.9, abs=0.05)
    labels, accepted = fixed.abstain(precision=0.85).predict(TEST[0])
    assert accepted.any()
    assert (labels == TEST[1])[accepted].mean() >= 0.85


def test_held_out_probabilities_say_which_rows_they_are():
    fixed = LongTailClassifier(PIPELINE, method="logit_adjust", method_params={"tau": 1})
    probabilities, labels = fixed.fit(*TRAIN).held_out_proba()
    assert np.array_equal(labels, TRAIN[1][fixed.held_out_rows_])
    expected = fixed.predict_proba(TRAIN[0].iloc[fixed.held_out_rows_])
    np.testing.assert_allclose(probabilities, expected, atol=2e-3)


@pytest.mark.parametrize("is_wide", [False, True], ids=["table", "wide sparse"])
def test_a_frozen_model_gains_and_loses_classes(is_wide, monkeypatch):
    monkeypatch.setattr("alphanet_pl.adapters.objects.projection.DIRECTIONS", 8)
    spread = sparse.eye(5, 5000, format="csr")
    (x, y), (x_val, y_val) = (
        (sparse.csr_matrix(table / 50) @ spread if is_wide else table, labels)
        for table, labels in (TRAIN, VAL)
    )
    known = y != "bee"
    model = (LogisticRegression() if is_wide else clone(PIPELINE)).fit(x[known], y[known])
    changes = {"new_classes": "add", "class_map": {"doe": "cow", "ant": None}}
    fixed = LongTailClassifier(FrozenEstimator(model), **changes)
    plain = fixed.fit(x, y, X_val=x_val, y_val=y_val).corrected_estimator_
    assert plain.classes_.tolist() == fixed.classes_.tolist() == ["cow", "eel", "bee"]
    kept, truth = y_val != "ant", np.where(y_val == "doe", "cow", y_val)
    printed = fixed.correction_.metrics["result"]["val"]["top1"]["overall"]
    assert printed == pytest.approx(100 * plain.score(x_val[kept], truth[kept]), abs=0.01)
    assert plain.score(x_val[y_val == "bee"], y_val[y_val == "bee"]) > 0.5


def test_keeping_two_classes_gives_a_binary_estimator():
    frozen = FrozenEstimator(clone(PIPELINE).fit(*TRAIN))
    plain = fit(frozen, keep_classes=["eel", "bee"]).corrected_estimator_
    assert (plain.classes_.tolist(), plain[-1].coef_.shape) == (["bee", "eel"], (1, 5))
    assert set(plain.predict(TEST[0])) == {"bee", "eel"}


def test_a_frozen_model_needs_no_training_rows():
    model = clone(PIPELINE).fit(*TRAIN)
    fixed = LongTailClassifier(FrozenEstimator(model), validation_fraction=1).fit(*VAL)
    assert fixed.correction_.metrics["counts"] == "estimated"
    assert fixed.score(*TEST) > model.score(*TEST)
