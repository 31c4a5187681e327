"""`class_prior`, `class_weight` and `min_recall`, and the printout of who pays."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binomtest
from sklearn.metrics import accuracy_score, f1_score, recall_score

import alphanet_pl
from alphanet_pl import InputError, correct
from tests.toy import COUNTS, Toy

TOY = Toy(each=[count // 2 + 20 for count in COUNTS])
FEATURES, LABELS = TOY.parts["test"]
PRIOR = 1 / np.array(COUNTS)


def corrected(method="logit_adjust", **options):
    return correct(TOY.head, **TOY.parts, method=method, **options)


def held_out_recalls(fixed, lower=0.0):
    probabilities, labels = fixed.held_out_proba()
    return recall_score(labels, (np.log(probabilities) - lower).argmax(axis=1), average=None)


@pytest.mark.parametrize("method", ["stack", "shift", "ncm"])
def test_a_prior_changes_only_biases_and_is_measured_as_scikit_learn_would(method):
    plain, fixed = corrected(method), corrected(method, class_prior=PRIOR)
    assert torch.equal(fixed.weight, plain.weight)
    weights = (PRIOR / np.bincount(LABELS))[LABELS]
    before, after = (
        100 * accuracy_score(LABELS, each.predict(FEATURES), sample_weight=weights)
        for each in (plain, fixed)
    )
    found = fixed.metrics["under_prior"]["test"]["result"]
    assert found["top1"]["overall"] == pytest.approx(after)
    assert after > before + 2
    f1 = f1_score(LABELS, fixed.predict(FEATURES), average="macro", sample_weight=weights)
    assert found["f1_macro"]["overall"] == pytest.approx(100 * f1)
    assert f"to {after:.1f}%." in str(fixed).splitlines()[1]


def test_a_prior_gives_the_bayes_rule_whatever_the_heads_scale_and_own_prior():
    generator = np.random.default_rng(0)
    counts, shares = np.array([900, 300, 100, 30]), np.array([0.1, 0.2, 0.3, 0.4])
    labels = generator.choice(4, 3000, p=counts / counts.sum())
    likelihoods = 1.5 * generator.normal(1.5 * np.eye(4)[labels])
    val = 5 * (likelihoods + 2 * np.log(counts)), labels
    fixed = alphanet_pl.correct_scores(val, counts, kind="logits", class_prior=shares)
    assert (fixed.predict(val[0]) == (likelihoods + np.log(shares)).argmax(axis=1)).mean() > 0.95


def test_every_form_of_weights_gives_the_same_head_and_ones_change_nothing(cli):
    plain, weights = corrected(), np.where(np.arange(12) == 4, 10.0, 1.0)
    assert torch.equal(corrected(class_weight=[3] * 12).bias, plain.bias)
    fixed = corrected(class_weight={4: 10})
    for form in (torch.tensor(weights), pd.Series(weights)[::-1], {np.int64(4): np.float32(10)}):
        assert torch.equal(corrected(class_weight=form).bias, fixed.bias)
    cli.run("run", *TOY.save("data"), "method=logit_adjust", "class_weight={4:10}")
    assert torch.equal(alphanet_pl.load("run").bias, fixed.bias)
    before, after = (
        recall_score(LABELS, f.predict(FEATURES), average=None) for f in (plain, fixed)
    )
    assert after[4] > before[4]
    weighted = fixed.metrics["weighted"]["test"]["result"]["top1"]["overall"]
    assert weighted == pytest.approx(100 * np.average(after, weights=weights))
    assert 0 not in corrected(class_weight={0: 0}).predict(FEATURES)


@pytest.mark.parametrize("method", ["stack", "logit_adjust"])
def test_minimum_recalls_are_met_by_the_smallest_raises(method):
    targets = {1: 0.95, 2: 0.9, 5: 0.1}
    plain, fixed = corrected(method), corrected(method, min_recall=targets)
    assert (fixed.bias != plain.bias).nonzero().flatten().tolist() == [1, 2]
    assert all(held_out_recalls(fixed)[row] >= target for row, target in targets.items())
    for row in (1, 2):
        assert held_out_recalls(fixed, 0.02 * np.eye(12)[row])[row] < targets[row]
    found, is_right = (
        fixed.metrics["min_recall"][0]["test"],
        fixed.predict(FEATURES[LABELS == 1]) == 1,
    )
    interval = binomtest(int(is_right.sum()), len(is_right)).proportion_ci()
    assert found["interval"] == pytest.approx([100 * interval.low, 100 * interval.high])
    assert f"{100 * is_right.mean():.1f}% on {len(is_right)} test samples" in str(fixed)


def test_budgets_hold_beside_preferences_or_the_request_is_refused():
    for wish in ({"min_recall": {1: 0.95}}, {"class_weight": {1: 5, 4: 5}}):
        fixed = corrected(base_budget=2, **wish)
        before, after = fixed.metrics["baseline"]["val"], fixed.metrics["held_out"]
        assert after["top1"]["base"] >= before["top1"]["base"] - 2
        assert held_out_recalls(fixed)[1] >= wish.get("min_recall", {}).get(1, 0)
    with pytest.raises(InputError, match=r"min_recall would lose more .* base_budget=0 allows"):
        corrected("shift", base_budget=0, min_recall={4: 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_recall": dict.fromkeys(range(12), 0.99)}, "compete for the same"),
        ({"min_recall": {1: 90}}, "min_recall is 90 for class 1"),
        ({"min_recall": 0.9}, "Give a mapping"),
        ({"min_recall": {1: 0.9}, "val": None}, "there is none"),
        ({"min_recall": {1: 0.9}, "val": (FEATURES[LABELS > 1], LABELS[LABELS > 1])}, "lacks"),
        ({"class_weight": {12: 2}}, "'12', which is not one of the classes"),
        ({"class_weight": "balanced"}, "Give a mapping"),
        ({"class_weight": [np.nan] * 12}, "nan for class 0"),
        ({"class_prior": {0: 1}}, "no share for 11 classes"),
        ({"class_prior": [0.5, 0.5]}, "2 numbers, but the corrected head has 12"),
        ({"class_prior": [0] * 12}, "0 for every class"),
    ],
)
def test_impossible_requests_are_named(options, message):
    with pytest.raises(InputError, match=message):
        correct(TOY.head, **TOY.parts | options, method="ncm")


def test_a_prior_also_works_without_validation_data():
    options = {"train": TOY.parts["train"], "test": TOY.parts["test"], "class_prior": PRIOR}
    heads = [correct(TOY.head, method="refit", objective=o, **options) for o in (None, "accuracy")]
    assert torch.allclose(heads[0].bias, heads[1].bias, atol=1e-4)
    assert "no unseen validation data" in str(heads[0])


def test_naming_rare_classes_to_a_method_that_ignores_them_points_to_the_options():
    assert "use class_weight or min_recall" in str(corrected("refit", few=[1, 4]))
    for fixed in (corrected("refit"), corrected("shift", few=[1, 4])):
        assert "class_weight" not in str(fixed)


def test_the_printout_names_who_pays_and_to_whom():
    weights = np.eye(4, dtype=np.float32), np.zeros(4, np.float32)
    names, labels = (
        np.array(["cat", "dog", "lynx", "wolf"]),
        np.repeat([0, 1, 2, 3], [40, 40, 4, 4]),
    )
    features = np.random.default_rng(0).normal(2 * np.eye(4)[labels], 0.01, size=(2, 88, 4))
    features[1, 40:70, 3] += 1.5
    train, test = ((each, names[labels]) for each in features)
    fixed = correct(weights, train, None, test, classes=names, method="shift", amount=1)
    assert "Recall fell most for the class dog (100 → 25%, now taken for wolf)." in str(fixed)
