"""Searches do not end at an edge in silence, and folds keep groups together."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from alphanet_pl import correct, correct_scores
from alphanet_pl.core.folds import assign_folds
from alphanet_pl.core.samples import Features, Samples, Shard, ranks_in_class
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.selection.cross_validation import training_folds
from alphanet_pl.methods.selection.grid_search import Grid, search_grid
from alphanet_pl.methods.selection.out_of_fold import refit_without_each_fold
from tests.toy import COUNTS, FEW, Toy

GRID = Grid("x", [0, 1, 2], lower=[-1, -2, -3, -4], upper=[3, 4, 5, 6], step=2)


@pytest.mark.parametrize("peak", range(-6, 9))
def test_a_search_reaches_the_peak_or_says_that_it_ended_at_an_edge(peak):
    choice = search_grid(GRID, lambda values: [-abs(value - peak) for value in values])
    assert choice.value == min(max(peak, -4), 6)
    assert bool(choice.notes) == (not -4 < peak < 6)


def test_a_flat_score_and_a_natural_bound_are_no_edge():
    flat = search_grid(GRID, lambda values: [0] * len(values))
    assert (flat.value, flat.notes) == (0, [])
    assert not search_grid(replace(GRID, minimum=-4), lambda values: [-v for v in values]).notes


def test_a_class_weighted_models_scores_get_a_negative_tau():
    generator = np.random.default_rng(0)

    def draw(counts):
        labels = np.repeat([0, 1], counts)
        margins = generator.normal(2 * labels - 1, 1) * 2
        return np.c_[0 * margins, margins], labels

    found = correct_scores(draw([900, 30]), [1500, 50], draw([3000, 100]), objective="f1_macro")
    assert found.metrics["chosen"]["tau"] < -0.3
    before, after = (
        found.metrics[s]["test"]["f1_macro"]["overall"] for s in ("baseline", "result")
    )
    assert after > before + 8


@pytest.mark.parametrize(("deficit", "tau"), [(7.95, 8), (20, 15)])
def test_tau_goes_past_three_and_says_where_it_stops(deficit, tau):
    # The rare class's samples need from none to `deficit` times the gap in log counts.
    margins = -np.log(100) * np.r_[np.full(50, 30), np.linspace(0.05, deficit, 400)]
    val = np.c_[0 * margins, margins], np.repeat([0, 1], [50, 400])
    train = np.zeros((1010, 2)), np.repeat([0, 1], [1000, 10])
    metrics = correct((np.eye(2), None), train, val, method="logit_adjust").metrics
    assert metrics["chosen"]["tau"] == tau
    assert any("tau, 15, was at the edge" in note for note in metrics["notes"]) == (tau == 15)


@pytest.mark.parametrize("method", ["logit_adjust", "shift"])
@pytest.mark.parametrize("has_rare_samples", [True, False])
def test_the_scale_of_scores_changes_no_prediction(toy, method, has_rare_samples):
    (val, labels), (test, _) = (
        (features @ toy.weight.T + toy.bias, labels)
        for features, labels in (toy.parts["val"], toy.parts["test"])
    )
    kept = has_rare_samples | ~np.isin(labels, FEW)
    usual, small = (
        correct_scores((val[kept] / by, labels[kept]), COUNTS, method=method).predict(test / by)
        for by in (1, 30)
    )
    assert np.array_equal(usual, small)
    assert np.isin(usual, FEW).sum() > np.isin(test.argmax(axis=1), FEW).sum() + 10


def test_logit_adjustment_gains_as_much_on_a_head_with_small_scores(toy):
    usual, small = (
        correct((toy.weight / by, toy.bias / by), **toy.parts, method="logit_adjust").metrics
        for by in (1, 300)
    )
    assert (
        small["result"]["val"]["top1"]["overall"] >= usual["result"]["val"]["top1"]["overall"] - 1
    )


def test_stack_favours_rare_classes_further_where_they_are_the_frequent_ones():
    toy = Toy(each=3000 // np.array(COUNTS) // 5)
    found = correct(toy.head, **toy.parts, method="stack", objective="accuracy")
    assert found.metrics["chosen"]["prior"] < -0.5


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 20)), min_size=1, max_size=60))
def test_a_group_is_in_one_fold_and_folds_have_as_many_groups(rows):
    labels, groups = torch.tensor(rows).T
    fold = assign_folds(Samples(Features([Shard(np.ones((len(rows), 1)), "x")]), labels, groups))
    pairs = torch.stack([groups, fold]).unique(dim=1)
    assert pairs.shape[1] == len(groups.unique())
    assert np.ptp(pairs[1].bincount(minlength=3).numpy()) <= 1


@pytest.mark.parametrize("name", ["stack", "refit"])
def test_near_copies_in_groups_leave_held_out_figures_at_chance(name):
    generator = np.random.default_rng(0)
    train = generator.normal(size=(80, 60)), np.repeat(np.arange(10), [28, 28] + [3] * 8)
    subjects = np.repeat(np.arange(30), 4)
    rows = generator.normal(size=(30, 60))[subjects] + 0.1 * generator.normal(size=(120, 60))
    head, val = (generator.normal(size=(10, 60)), None), (rows, subjects % 10)
    leaking, grouped = (
        correct(head, train, val, method=name, groups=groups).metrics["held_out"]["top1"]["overall"]
        for groups in (None, subjects)
    )
    assert leaking > 60
    assert grouped < 30


def test_validation_data_of_one_group_is_judged_by_a_fit_without_it(toy):
    problem = toy.problem()
    val = replace(problem.val, groups=torch.zeros_like(problem.val.labels))
    settings = METHODS["logit_adjust"]()
    without = fit_method(replace(problem, val=None), settings).head
    found = problem.evaluate(
        refit_without_each_fold(replace(problem, val=val), settings), val
    ).predictions
    assert torch.equal(found, without.predictions(val.features))
    assert fit_method(replace(problem, val=val), METHODS["stack"]()).head.weight.isfinite().all()


def test_training_folds_keep_groups_apart_and_every_class_trained(toy):
    problem = toy.problem()
    labels = problem.train.labels
    train = replace(problem.train, groups=labels * 100 + ranks_in_class(labels) // 4)
    folds = training_folds(replace(problem, train=train, val=None))
    assert len(folds) == 5
    for smaller, held in folds:
        assert not torch.isin(held.groups, smaller.train.groups).any()
        assert smaller.counts.all()


@pytest.mark.parametrize("name", ["stack", "refit", "logit_adjust"])
def test_capped_rows_with_true_counts_give_the_prior_of_all_rows(name):
    counts = np.array([4000, 60, 40, 15, 10])
    toy = Toy(counts=counts, width=2, each=counts)
    whole = replace(toy.problem(), objective="accuracy", val=None)
    kept = whole.train.subset((ranks_in_class(whole.train.labels) < 100).nonzero()[:, 0])
    rare_shares = [
        float((head.predictions(toy.problem().val.features) > 0).float().mean())
        for problem in (
            whole,
            replace(whole, train=kept, true_counts=whole.counts),
            replace(whole, train=kept),
        )
        for head in [fit_method(problem, METHODS[name]()).head]
    ]
    exact, capped, uninformed = rare_shares
    assert abs(capped - exact) < abs(uninformed - exact) / 4
