"""Calibration and accuracy under other class distributions, against other implementations."""

import numpy as np
import pytest
import torch
from torchmetrics.functional.classification import multiclass_calibration_error

from alphanet_pl import correct
from alphanet_pl.evaluation.class_mixes import accuracy_by_mix
from tests.toy import COUNTS, Toy


@pytest.mark.parametrize(("seed", "method"), [(0, "stack"), (1, "shift"), (2, "tau_norm")])
def test_ece_and_nll_equal_those_of_torchmetrics_and_pytorch(seed, method):
    toy = Toy(seed)
    fixed = correct(toy.head, **toy.parts, method=method)
    features, labels = map(torch.from_numpy, toy.parts["test"])
    heads = {"baseline": map(torch.from_numpy, toy.head), "result": (fixed.weight, fixed.bias)}
    for side, head in heads.items():
        logits, found = torch.nn.functional.linear(features, *head), fixed.metrics[side]["test"]
        ece = multiclass_calibration_error(logits.softmax(dim=1), labels, 12, n_bins=15)
        assert found["ece"] == pytest.approx(100 * float(ece), abs=1e-3)
        nll = torch.nn.functional.cross_entropy(logits, labels)
        assert found["nll"] == pytest.approx(float(nll), rel=1e-5)
        assert sum(found["reliability"]["count"]) == len(labels)


def test_a_mix_is_the_accuracy_on_test_rows_weighted_to_that_distribution(toy):
    fixed = correct(toy.head, **toy.parts, method="shift")
    features, labels = toy.parts["test"]
    is_right, test = fixed.predict(features) == labels, fixed.metrics["result"]["test"]
    rank = np.argsort(np.argsort(-np.array(COUNTS)))[labels] / 11
    assert len(test["mixes"]) == 11
    assert test["mixes"]["uniform"] == pytest.approx(test["balanced_accuracy"]["overall"])
    for name, weights in (("forward50", 50**-rank), ("backward5", 5 ** (rank - 1))):
        assert test["mixes"][name] == pytest.approx(100 * np.average(is_right, weights=weights))


def test_a_class_without_test_samples_keeps_its_rank_and_has_no_weight():
    recall = torch.tensor([0.0, torch.nan, 100.0], dtype=torch.float64)
    mixes = accuracy_by_mix(recall, torch.tensor([1, 10, 100]))
    assert (mixes["uniform"], mixes["forward10"]) == pytest.approx((50, 100 / 1.1))
