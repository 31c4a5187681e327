import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from alphanet_pl import correct
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.methods.linear.cross_fitting import CrossFitData
from alphanet_pl.methods.linear.feature_statistics import column_units
from alphanet_pl.methods.linear.sampled_softmax import SAMPLED_CLASSES, sample_negative_classes
from alphanet_pl.methods.linear.solver import DesignMatrix, class_cap
from alphanet_pl.methods.logistic import fit_first_head
from alphanet_pl.methods.selection.tuning import predict_with_offsets
from tests.toy import Toy


@pytest.mark.parametrize(
    ("arguments", "penalty", "class_weight"),
    [({"method": "crt", "penalty": 0.01}, 0.01, "balanced"), ({"tau": 0}, 0.001, None)],
    ids=["crt", "the first head"],
)
def test_it_reaches_scikit_learns_optimum(toy, arguments, penalty, class_weight):
    features, labels = toy.parts["train"]
    found = correct(None, **toy.parts, **{"method": "logit_adjust", **arguments})
    centre = np.mean([features[labels == c].mean(axis=0) for c in range(12)], axis=0)
    inverse = 12 / penalty / len(labels) / ((features - centre) ** 2).sum(axis=1).mean()
    theirs = LogisticRegression(C=inverse, class_weight=class_weight, tol=1e-8, max_iter=5000)
    test = toy.parts["test"][0]
    expected = theirs.fit(features.astype(float), labels).predict_proba(test)
    np.testing.assert_allclose(found.predict_proba(test), expected, atol=0.02)


@pytest.mark.parametrize("method", ["stack", "crt"])
def test_the_units_of_the_columns_do_not_matter(toy, method):
    def fit(units):
        parts = {name: ((x + 3) * units, y) for name, (x, y) in toy.parts.items()}
        found = correct(None, **parts, method=method)
        return [found.metrics[side]["test"]["top1"]["overall"] for side in ("baseline", "result")]

    spread_out = fit(np.logspace(-3, 4, 8))
    assert fit(np.r_[1e-4, np.ones(7)]) == pytest.approx(spread_out, abs=0.6)
    assert fit(np.ones(8)) == pytest.approx(spread_out, abs=3)


def test_dead_and_sparse_columns_are_not_mistaken_for_other_units():
    generator = np.random.default_rng(0)
    features = generator.normal(size=(400, 100)).astype(np.float32)
    features[:, 0] *= 1e-6
    features[5:, 1:20] = 0
    labels = torch.zeros(400, dtype=torch.long)
    assert column_units(Samples(Features([Shard(features, "x")]), labels)) is None


def test_principal_components_are_not_standardised():
    toy = Toy(width=40)
    for features, _ in toy.parts.values():
        features[:, 6:] = 0.02 * np.random.default_rng(0).normal(size=(len(features), 34))
    problem = toy.problem()
    assert column_units(problem.train) is not None
    assert column_units(problem.train, fit_first_head(problem.train, 12, problem.resources)) is None


@given(st.lists(st.integers(0, 50), min_size=1, max_size=12), st.integers(0, 300))
def test_the_cap_is_the_largest_that_fits(counts, rows):
    fitting = [cap for cap in range(max(counts) + 1) if np.minimum(counts, cap).sum() <= rows]
    assert class_cap(torch.tensor(counts), 1, rows) == max(fitting)


def test_capped_rows_keep_their_classes_means(toy):
    data = CrossFitData(toy.problem())
    design = DesignMatrix.build(data.train_only.samples, data.scaler, data.train_only.means, cap=10)
    assert design.counts.tolist() == data.train_only.counts.clamp(max=10).tolist()
    means = [design.features[design.labels == c, :-1].mean(dim=0) for c in range(12)]
    torch.testing.assert_close(torch.stack(means), data.train_only.means)


def test_negatives_stand_for_all_classes_even_under_other_scores():
    generator = torch.Generator().manual_seed(0)
    scores, others = torch.randn(2, 1, 500, generator=generator).expand(-1, 2000, -1)
    negatives, log_weights = sample_negative_classes(2 * scores, torch.full((2000,), 7), generator)
    assert negatives.shape == (2000, SAMPLED_CLASSES)
    assert (negatives[:, 0] == 7).all()
    estimates = (others.gather(1, negatives) + log_weights).exp().sum(dim=1)
    assert float(estimates.mean()) == pytest.approx(float(others[0].exp().sum()), rel=0.04)


@given(st.integers(0, 1000), st.integers(1, 12))
def test_best_classes_equal_an_argmax_for_each_amount(seed, count):
    generator = torch.Generator().manual_seed(seed)
    scores = torch.randint(6, (40, 9), generator=generator).float()
    offsets, amounts = (
        torch.randint(3, (9,), generator=generator).float(),
        list(range(-3, count - 3)),
    )
    expected = torch.stack([(scores + amount * offsets).argmax(dim=1) for amount in amounts])
    assert torch.equal(predict_with_offsets(scores, offsets, amounts), expected)
