"""Methods on a head that gains classes, or whose training data is gone."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from alphanet_pl import InputError, correct
from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import estimate_counts
from alphanet_pl.core.samples import Samples
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.stack.frequencies import estimate_frequencies
from tests.methods.names import SINGLE_LABEL_METHODS
from tests.toy import Toy

COUNTS = (150, 90, 60, 40, 25, 12, 8, 6, 5, 4, 5, 5)
QUICK = {"alphanet": {"epochs": 5, "k": 2}, "lws": {"steps": 30}, "marc": {"steps": 5}}


def only(split, kept):
    return split[0][kept], split[1][kept]


def recall(fixed, split, classes):
    features, labels = only(split, np.isin(split[1], classes))
    return (fixed.predict(features) == labels).mean()


@pytest.fixture(scope="module")
def toy():
    toy = Toy(counts=COUNTS, width=16)
    toy.bias -= 0.5 * np.log(COUNTS, dtype=np.float32)
    return toy


@pytest.mark.parametrize("method", SINGLE_LABEL_METHODS)
def test_every_method_predicts_classes_that_only_the_training_data_has(toy, method):
    train, val, test = toy.parts.values()
    head, options = (toy.weight[:10], toy.bias[:10]), QUICK.get(method, {})
    fixed = correct(
        head, train, only(val, val[1] < 10), method=method, new_classes="add", **options
    )
    assert recall(fixed, test, [10, 11]) > 0.5
    assert recall(fixed, test, range(10)) > 0.7


def test_new_rows_follow_the_scale_and_the_shared_part_of_the_old_ones(toy):
    def fit(weight, bias):
        options = {"method": "logit_adjust", "tau": 0, "new_classes": "add"}
        return correct((weight, bias), toy.parts["train"], **options)

    usual = fit(toy.weight[:10], toy.bias[:10])
    moved = fit(toy.weight[:10] / 30 + 1, toy.bias[:10] / 30 - 4)
    assert np.array_equal(usual.weight[:10], toy.weight[:10])
    assert np.array_equal(*(each.predict(toy.parts["test"][0]) for each in (usual, moved)))


def test_a_class_that_only_the_validation_data_has(toy):
    train, val, test = toy.parts.values()
    arguments = (toy.weight[:11], toy.bias[:11]), only(train, train[1] < 11), val
    assert recall(correct(*arguments, method="stack", new_classes="add"), test, [11]) > 0.6
    adjusted = correct(*arguments, method="logit_adjust", new_classes="add")
    assert any("never predicts the 1 " in warning for warning in adjusted.metrics["warnings"])


def test_stack_keeps_a_head_that_knows_more_than_the_training_rows():
    toy = Toy(counts=[25, 25] + [2] * 28, width=100, each=4)
    generator = np.random.default_rng(0)
    for features, _ in toy.parts.values():
        features += 3 * generator.normal(size=features.shape).astype(np.float32)
    train, val, test = toy.parts.values()
    head = toy.weight[:29], -(toy.weight[:29] ** 2).sum(axis=1) / 2
    kept = correct(head, train, val, method="stack", new_classes="add")
    fresh = correct(None, train, val, method="stack")
    assert recall(kept, test, range(29)) > recall(fresh, test, range(29)) + 0.15


def without_training(problem):
    empty = Samples.empty(problem.head.width, "train")
    counts = estimate_counts(problem.head, problem.val)
    return replace(problem, train=empty, true_counts=counts, counts_are_estimated=True)


def test_the_heads_prior_follows_its_training_counts_at_any_scale():
    problem = Toy(counts=COUNTS, width=3, each=COUNTS).problem()
    small = Head(problem.head.weight / 32, problem.head.bias / 32)
    for estimate in (estimate_counts, estimate_frequencies):
        counts = estimate(problem.head, problem.val)
        assert np.corrcoef(counts.log(), np.log(COUNTS))[0, 1] > 0.9
        torch.testing.assert_close(estimate(small, problem.val), counts, atol=1, rtol=0.01)


@pytest.mark.parametrize("method", ["stack", "logit_adjust", "shift"])
@pytest.mark.parametrize("each", [np.array(COUNTS), 25], ids=["skewed", "balanced"])
def test_validation_rows_alone_lift_the_rare_classes(method, each):
    toy = Toy(counts=COUNTS, width=4, each=each)
    toy.bias += np.log(COUNTS, dtype=np.float32)
    problem, test = without_training(toy.problem()), toy.bundle().test
    before, after = (
        problem.evaluate(head, test).accuracy["balanced_accuracy"]["overall"]
        for head in (problem.head, fit_method(problem, METHODS[method]()).head)
    )
    assert after > before + 5


def test_without_training_data_out_of_fold_results_are_at_chance_on_noise():
    toy = Toy(counts=[30] * 2 + [2] * 18, width=200, each=6)
    features, labels = toy.parts["val"]
    toy.parts["val"] = np.random.default_rng(1).normal(size=features.shape), labels
    problem = without_training(toy.problem())
    fit = fit_method(problem, METHODS["stack"]())
    assert problem.evaluate(fit.held_out, problem.val).accuracy["top1"]["overall"] < 15


def test_a_method_that_needs_training_data_names_those_that_do_not(toy):
    with pytest.raises(InputError, match=r"refit needs the training samples.*stack.*logit_adjust"):
        fit_method(without_training(toy.problem()), METHODS["refit"]())
