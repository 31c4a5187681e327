"""Python callers get real warnings, at their own line, from every entry point."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

import alphanet_pl
from alphanet_pl import CorrectionWarning
from alphanet_pl.sklearn import LongTailClassifier

HARMFUL = {"method": "shift", "amount": 30}


def through_correct(toy):
    return alphanet_pl.correct(toy.head, **toy.parts, **HARMFUL)


def through_scores(toy):
    features, labels = toy.parts["val"]
    counts = np.bincount(toy.parts["train"][1])
    scores = features @ toy.weight.T + toy.bias
    return alphanet_pl.correct_scores((scores, labels), counts, **HARMFUL)


def through_a_model(toy):
    layer = alphanet_pl.Correction(*map(torch.as_tensor, toy.head), [], {}).linear()
    return alphanet_pl.correct_model(torch.nn.Sequential(layer), **toy.parts, **HARMFUL)[1]


def through_the_estimator(toy):
    classifier = LongTailClassifier(method="shift", method_params={"amount": 30})
    return classifier.fit(*toy.parts["train"]).correction_


@pytest.mark.parametrize(
    "call", [through_correct, through_scores, through_a_model, through_the_estimator]
)
def test_harm_is_a_warning_at_the_callers_line_and_is_printed(toy, call):
    with pytest.warns(CorrectionWarning, match="worse than the baseline") as caught:
        fixed = call(toy)
    assert {each.filename for each in caught} == {__file__}
    assert [str(each.message) for each in caught] == fixed.metrics["warnings"]
    assert all(f"Warning: {each.message}" in str(fixed) for each in caught)


def test_a_comparison_warns_once_and_only_of_what_it_recommends(toy):
    toy.parts["test"] = toy.parts["val"]
    with pytest.warns(CorrectionWarning, match="validation") as caught:
        comparison = alphanet_pl.compare(toy.head, **toy.parts, **HARMFUL)
    assert "worse than" in " ".join(comparison.corrections["shift"].metrics["warnings"])
    assert [str(each.message) for each in caught] == comparison.correction.metrics["warnings"]
    assert {each.filename for each in caught} == {__file__}
    assert all(f"Warning: {each.message}" in str(comparison) for each in caught)


def test_a_sound_correction_is_silent(toy):
    with warnings.catch_warnings(action="error"):
        alphanet_pl.correct(toy.head, **toy.parts, method="stack")


def test_a_head_is_near_chance_only_if_it_is_so_without_its_prior():
    generator = np.random.default_rng(0)

    def draw(counts):
        labels = np.repeat([0, 1], counts)
        return generator.normal(labels[:, None] * [1.1, 0.0]), labels

    train, val = draw([3000, 45]), draw([1500, 100])
    sound = LogisticRegression().fit(*train)
    assert not sound.predict(val[0]).any()
    fixed = alphanet_pl.correct(sound, train, val, method="shift")
    assert "chance" not in str(fixed)
    unrelated = sound.coef_[:, ::-1].copy(), sound.intercept_
    with pytest.warns(CorrectionWarning, match="different models"):
        alphanet_pl.correct(unrelated, train, val, method="shift")
