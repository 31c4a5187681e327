"""A multilabel correction: its predictions, its printout, and the decisions that carry over."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import f1_score, recall_score

import alphanet_pl
from alphanet_pl import InputError
from alphanet_pl.decisions import evidence

NAMES = np.array([*"abcdefgh"])
SHARES = np.geomspace(0.4, 0.03, len(NAMES))
CENTRES = 0.9 * np.random.default_rng(0).normal(size=(len(NAMES), 16))
HEAD = CENTRES, 2 * np.log(SHARES) - np.square(CENTRES).sum(axis=1) / 2


def draw(size, seed):
    generator = np.random.default_rng(seed)
    labels = (generator.random((size, len(NAMES))) < SHARES).astype(int)
    return generator.normal(labels @ CENTRES).astype(np.float32), labels


TRAIN, VAL, (FEATURES, LABELS) = draw(300, 1), draw(400, 2), draw(500, 3)


def corrected(**options):
    options = {"method": "stack", "classes": NAMES} | options
    return alphanet_pl.correct(HEAD, TRAIN, VAL, (FEATURES, LABELS), **options)


@pytest.fixture(scope="module")
def fixed():
    return corrected(min_recall={"h": 1})


def test_the_layer_the_probabilities_and_the_printout_agree(fixed):
    predicted = fixed.predict(FEATURES)
    assert np.array_equal(predicted, fixed.linear()(torch.from_numpy(FEATURES)).sigmoid() > 0.5)
    assert np.array_equal(predicted, fixed.predict_proba(FEATURES) > fixed.thresholds)
    assert f"to {100 * f1_score(LABELS, predicted, average='macro'):.1f}%." in str(fixed)
    low, high = fixed.metrics["intervals"]["test"]["f1_micro"]["overall"]
    assert f"{low:+.1f} to {high:+.1f}" in str(fixed)
    assert "rare labels" in fixed._repr_html_()


def test_a_minimum_recall_lowers_one_threshold_and_leaves_the_probabilities(fixed, monkeypatch):
    monkeypatch.setattr(evidence, "_MAX_PROBABILITIES", 0)
    monkeypatch.setattr(evidence, "_CLASSES_KEPT", 6)
    plain = corrected()
    assert plain.predict_proba(FEATURES) == pytest.approx(fixed.predict_proba(FEATURES), abs=1e-5)
    assert (fixed.thresholds < plain.thresholds - 1e-6).tolist() == [False] * 7 + [True]
    probabilities, labels = fixed.held_out_proba()
    assert np.array_equal(labels, VAL[1])
    assert plain.held_out_proba()[0][labels > 0] == pytest.approx(
        probabilities[labels > 0], abs=1e-5
    )
    recalls = [
        recall_score(labels[:, 7], probabilities[:, 7] > factor * fixed.thresholds[7])
        for factor in (1, 1.01)
    ]
    assert recalls[0] == 1 > recalls[1]


def test_abstention_accepts_predicted_labels_and_the_command_agrees(cli, fixed):
    rule = fixed.abstain(0.95)
    predicted, accepted = rule.predict(FEATURES)
    assert 0 < accepted.sum() == predicted[accepted].sum() < predicted.sum()
    assert rule.metrics["precision"]["overall"] == pytest.approx(100 * LABELS[accepted].mean())
    rare = [fixed.classes.index(name) for name in "gh"]
    assert rule.metrics["accepted"]["few"] == pytest.approx(
        100 * accepted[:, rare].sum() / predicted[:, rare].sum()
    )
    fixed.save("run")
    np.save("new.npy", FEATURES)
    assert np.array_equal(alphanet_pl.load("run").thresholds, fixed.thresholds)
    for options in ((), ("--precision", 0.95)):
        table = pd.read_csv(io.StringIO(cli("predict", "run", "new.npy", *options).out))
        listed = [set(labels.dropna()) for _, labels in table.groupby("row").label]
        assert listed == [set(NAMES[row > 0]) for row in predicted]
    table = table.dropna()
    cells = table.row, np.searchsorted(NAMES, table.label)
    assert table.accepted.tolist() == accepted[cells].tolist()
    assert table.probability.tolist() == pytest.approx(
        fixed.predict_proba(FEATURES)[cells], abs=1e-5
    )
    assert "--top-k does not apply" in cli.refusal("predict", "run", "new.npy", "--top-k", 2)


def test_what_needs_exclusive_classes_is_refused(fixed):
    for call in (
        fixed.prediction_sets,
        lambda: fixed.suggest(FEATURES, 3),
        lambda: corrected(class_weight={"a": 2}),
        lambda: corrected(class_prior=SHARES),
    ):
        with pytest.raises(InputError, match="multilabel"):
            call()
