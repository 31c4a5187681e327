import pytest
import torch
from sklearn.metrics import log_loss

from alphanet_pl import correct
from alphanet_pl.core.head import Head
from alphanet_pl.methods.blend import directions, training_statistics
from alphanet_pl.methods.built_in import BlendSettings, LogitAdjustSettings
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Fit
from alphanet_pl.methods.selection.out_of_fold import refit_without_each_fold
from benchmarks.bundles import real_bundle
from tests.toy import FEW, Toy, all_rows


def test_left_out_scores_equal_those_of_leaving_the_sample_out(toy):
    problem = toy.problem()
    statistics = training_statistics(problem)
    pooled = problem.val.subset(problem.splits.masks["few"][problem.val.labels].nonzero()[:, 0])
    without_first = directions(problem, statistics, pooled.subset(torch.arange(1, len(pooled))))
    first, place = all_rows(pooled)[:1] - statistics.centre, FEW.index(int(pooled.labels[0]))
    pairs = zip(directions(problem, statistics, pooled), without_first, strict=True)
    checked = [
        (a.left_out[0], b.scores(first)[0, place])
        for a, b in pairs
        if a.left_out is not None and a.rows is not None
    ]
    assert len(checked) == 2
    torch.testing.assert_close(*map(torch.stack, zip(*checked, strict=True)), atol=1e-4, rtol=1e-4)


def test_neither_the_seed_nor_the_heads_scale_matters(toy):
    usual = correct(toy.head, **toy.parts, method="blend")
    small = correct((toy.weight / 128, toy.bias / 128), **toy.parts, method="blend", seed=3)
    torch.testing.assert_close(128 * small.weight, usual.weight, atol=0.01, rtol=0)


def test_a_budget_turns_pooling_off(toy):
    budgeted = correct(toy.head, **toy.parts, method="blend", budget=5)
    unpooled = correct(toy.head, **toy.parts, method="blend", pool_val=False)
    pooled = correct(toy.head, **toy.parts, method="blend")
    assert torch.equal(budgeted.weight, unpooled.weight)
    assert not torch.equal(budgeted.weight, pooled.weight)
    assert "optimistic" in pooled.metrics["notes"][0]


@pytest.mark.parametrize("name", ["demo", "demo_crt"])
def test_it_beats_rare_logit_adjustment_on_the_demos_validation_folds(name):
    _, problem = real_bundle(name)
    blend, control = (
        problem.evaluate(refit_without_each_fold(problem, settings), problem.val).accuracy["top1"]
        for settings in (BlendSettings(), LogitAdjustSettings(rare_only=True))
    )
    assert blend["overall"] > control["overall"] + 0.5


def test_sampled_negatives_give_the_fit_that_all_classes_give(monkeypatch):
    toy = Toy(counts=[60] * 10 + [2] * 300, width=16, each=3)
    toy.bias[10:] -= 10

    def loss():
        found = correct(toy.head, **toy.parts, method="blend", pool_val=False)
        return log_loss(toy.parts["val"][1], found.predict_proba(toy.parts["val"][0]))

    drawn = loss()
    monkeypatch.setattr("alphanet_pl.methods.linear.sampled_softmax.SAMPLED_CLASSES", 300)
    assert drawn == pytest.approx(loss(), rel=0.03)


def test_on_onet_small_it_does_no_harm(shared):
    bundle, problem = real_bundle("onet_small")
    found = problem.evaluate(fit_method(problem, BlendSettings()).head, bundle.test).accuracy
    assert found["top1"]["overall"] >= 35.5
    assert found["balanced_accuracy"]["overall"] >= 41


def test_each_validation_sample_is_judged_by_a_fit_that_never_saw_it(toy, monkeypatch):
    problem, seen = toy.problem(), []

    def fit(fold, settings):
        """A head that always predicts the number of its fold."""
        seen.append(fold.val.features.selection.tolist())
        return Fit(Head(torch.zeros(12, 8), torch.eye(12)[len(seen) - 1]))

    monkeypatch.setattr("alphanet_pl.methods.selection.out_of_fold.fit_method", fit)
    heads = refit_without_each_fold(problem, BlendSettings())
    folds = problem.evaluate(heads, problem.val).predictions.tolist()
    assert all([row not in rows for rows in seen].index(True) == folds[row] for row in range(180))
