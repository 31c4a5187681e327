"""Stack, refit and the shared threshold, when a sample has any number of labels."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from torch.nn import functional

from alphanet_pl import InputError, correct
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.head import Head
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.core.thresholds import Thresholds
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Problem, Resources
from alphanet_pl.methods.linear.cross_fitting import CrossFitData, refit_head
from alphanet_pl.methods.linear.sampled_softmax import sample_negative_pairs
from alphanet_pl.methods.linear.solver import DesignMatrix
from tests.toy import all_rows

SHARES = 0.35 / np.arange(1, 17) ** 1.2
DIRECTIONS = 0.6 * np.random.default_rng(0).normal(size=(16, 20))
# This head ranks well, but is too cautious, the more so the rarer a label is.
WEIGHT, BIAS = 0.6 * DIRECTIONS, 1.5 * np.log(SHARES) - 0.3 * (DIRECTIONS**2).sum(axis=1)
HEAD = Head(torch.tensor(WEIGHT).float(), torch.tensor(BIAS).float())


def draw(size, seed):
    generator = np.random.default_rng(seed)
    labels = generator.random((size, len(SHARES))) < SHARES
    features = labels @ DIRECTIONS + generator.normal(size=(size, DIRECTIONS.shape[1]))
    return features.astype(np.float32), labels.astype(int)


def samples(features, labels):
    sets = LabelSets.from_dense(torch.from_numpy(labels))
    return Samples.multilabel(Features([Shard(features, "x")]), sets)


TRAIN, VAL, TEST = draw(700, 1), draw(400, 2), draw(3000, 3)


def problem_of(train=TRAIN, val=VAL, head=HEAD, **options):
    train = samples(*train)
    groups = ClassGroups.from_counts(train.sets.counts, Thresholds())
    return Problem(train, val and samples(*val), head, groups, 0, Resources(), **options)


def f1(head, average):
    predictions = (head.scores(torch.from_numpy(TEST[0])) > 0).numpy()
    return 100 * f1_score(TEST[1], predictions, average=average, zero_division=0)


@pytest.mark.parametrize("method", ["stack", "refit", "threshold"])
@pytest.mark.parametrize("val", [VAL, None], ids=["tuned", "untuned"])
def test_positive_scores_give_a_better_macro_f1(method, val):
    fit = fit_method(problem_of(val=val), METHODS[method]())
    assert f1(fit.head, "macro") > f1(HEAD, "macro") + 10
    assert (fit.held_out is None) == (val is None)


def test_stack_is_calibrated_and_serves_each_objective():
    macro, micro = (
        fit_method(problem_of(objective=objective), METHODS["stack"]())
        for objective in ("f1_macro", "f1_micro")
    )
    assert micro.thresholds[0] == pytest.approx(f1(micro.head, "micro") / 200, abs=0.03)
    assert len(micro.thresholds.unique()) == 1
    assert macro.thresholds[-4:].mean() < macro.thresholds[:4].mean()
    logits = macro.head.scores(torch.from_numpy(TEST[0])) + macro.thresholds.logit()
    probabilities = logits.sigmoid().numpy()
    for low, high in ((0.02, 0.2), (0.2, 0.6), (0.6, 1)):
        inside = (probabilities > low) & (probabilities <= high)
        assert TEST[1][inside].mean() == pytest.approx(probabilities[inside].mean(), abs=0.05)


@pytest.mark.parametrize("objective", ["f1_macro", "f1_micro"])
def test_the_shared_threshold_is_near_the_best_at_any_scale(objective):
    scores, average = VAL[0] @ WEIGHT.T + BIAS, objective.removeprefix("f1_")

    def value(predictions):
        return f1_score(VAL[1], predictions, average=average, zero_division=0)

    usual, small = (
        fit_method(problem_of(head=head, objective=objective), METHODS["threshold"]())
        .head.scores(torch.from_numpy(VAL[0]))
        .numpy()
        > 0
        for head in (HEAD, Head(HEAD.weight / 30, HEAD.bias / 30))
    )
    assert value(usual) > max(value(scores > cut) for cut in np.linspace(-6, 0, 13)) - 0.02
    assert np.array_equal(usual, small)


@pytest.mark.parametrize("method", ["stack", "refit"])
def test_out_of_fold_scores_know_nothing_about_noise(method):
    generator = np.random.default_rng(0)
    train, val = ((generator.normal(size=(150, 200)), y[:150]) for _, y in (TRAIN, VAL))
    problem = problem_of(train, val, Head(torch.zeros(16, 200), HEAD.bias))
    fit = fit_method(problem, METHODS[method](penalty=0.1))
    assert problem.evaluate(fit.held_out, problem.val).accuracy["f1_macro"]["overall"] < 20


def test_stack_needs_no_training_data():
    problem = problem_of()
    problem = replace(problem, train=Samples.empty(20, "train"), true_counts=problem.counts)
    assert f1(fit_method(problem, METHODS["stack"]()).head, "macro") > f1(HEAD, "macro") + 10


def test_the_solver_reaches_scikit_learns_optimum():
    data = CrossFitData(problem_of())
    features = data.scaler.transform(all_rows(data.problem.train))
    found = refit_head(data, data.train_only, cap=1000, penalty=0.1).scores(features).sigmoid()
    for label in (0, 15):
        theirs = LogisticRegression(C=10, tol=1e-8).fit(features.double(), TRAIN[1][:, label])
        np.testing.assert_allclose(found[:, label], theirs.predict_proba(features)[:, 1], atol=0.03)


def test_capped_rows_are_weighted_to_keep_the_labels_counts():
    data = CrossFitData(problem_of())
    design = DesignMatrix.build(data.problem.train, data.scaler, data.train_only.means, cap=30)
    assert len(design.labels) < 400
    assert float(design.weights.sum()) == pytest.approx(700)
    np.testing.assert_allclose(design.counts, TRAIN[1].sum(axis=0), rtol=0.25)


def test_sampled_pairs_stand_for_all_pairs_even_under_other_scores():
    generator = torch.Generator().manual_seed(0)
    scores, others = 2 * torch.randn(2, 400, 1000, generator=generator) - 5
    is_positive = torch.rand(400, 1000, generator=generator) < 0.003
    rows, labels, weights = sample_negative_pairs(scores, is_positive, generator)
    assert len(rows) < 400 * 80
    assert is_positive[rows, labels].sum() == is_positive.sum()
    losses = functional.softplus(others)
    assert float(losses[rows, labels] @ weights) == pytest.approx(float(losses.sum()), rel=0.1)


@pytest.mark.parametrize("method", ["stack", "threshold"])
def test_a_label_that_the_head_lacks_can_be_added(method):
    head = WEIGHT[:15], BIAS[:15]
    train, val = ([x, [np.flatnonzero(row).tolist() for row in y]] for x, y in (TRAIN, VAL))
    fixed = correct(head, tuple(train), tuple(val), method=method, new_classes="add")
    assert f1_score(TEST[1][:, 15], fixed.predict(TEST[0])[:, 15]) > 0.15


def test_methods_refuse_the_other_task(toy):
    with pytest.raises(InputError, match=r"logit_adjust .* softmax.*stack.*threshold"):
        fit_method(problem_of(), METHODS["logit_adjust"]())
    with pytest.raises(InputError, match="threshold is for multilabel data"):
        fit_method(toy.problem(), METHODS["threshold"]())
