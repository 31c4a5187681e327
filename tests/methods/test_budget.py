import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alphanet_pl import InputError, correct
from tests.toy import FEW, Toy


@given(
    seed=st.integers(0, 1000),
    budget=st.sampled_from([0, 0.5, 1, 5, 100]),
    method=st.sampled_from(["shift", "blend", "logit_adjust"]),
)
def test_no_shift_gives_more_rare_accuracy_within_the_budget(seed, budget, method):
    toy = Toy(seed)
    found = correct(toy.head, **toy.parts, method=method, budget=budget)
    features, labels = toy.parts["val"]
    least = ((features @ toy.weight.T + toy.bias).argmax(axis=1) == labels).sum() - budget * len(
        labels
    ) / 100
    scores = (features @ found.weight.numpy().T + found.bias.numpy()).astype(float)
    is_few = np.isin(np.arange(12), FEW)

    def right(shift):
        hits = (scores + shift * is_few).argmax(axis=1) == labels
        return hits.sum(), hits[is_few[labels]].sum()

    margins = scores[:, ~is_few].max(axis=1) - scores[:, is_few].max(axis=1)
    assert right(0)[0] >= least
    # The step can jump a gap narrower than itself, so the exact search may do better still.
    assert right(0)[1] >= max(
        few for overall, few in map(right, margins + 1e-4) if overall >= least
    )


def test_a_budget_that_cannot_be_met_names_the_one_that_can(toy):
    arguments = {"method": "logit_adjust", "tau": 30, **toy.parts}
    with pytest.raises(InputError, match="cannot be met") as refusal:
        correct(toy.head, budget=1, **arguments)
    least = float(str(refusal.value).split("Use budget=")[1].split()[0])
    assert correct(toy.head, budget=least, **arguments).metrics["settings"]["budget"] == least
    with pytest.raises(InputError, match="cannot be met"):
        correct(toy.head, budget=least - 0.02, **arguments)


@given(
    seed=st.integers(0, 1000),
    budget=st.sampled_from([None, 0, 2]),
    base_budget=st.sampled_from([0, 1, 5]),
    objective=st.sampled_from([None, "f1_macro"]),
)
def test_a_base_budget_is_kept(seed, budget, base_budget, objective):
    toy = Toy(seed)
    stated = {"method": "shift", "objective": objective, **toy.parts}
    found = correct(toy.head, budget=budget, base_budget=base_budget, **stated)
    before, after = (found.metrics[side]["val"]["top1"] for side in ("baseline", "result"))
    assert after["base"] >= before["base"] - base_budget - 1e-9
    assert budget is None or after["overall"] >= before["overall"] - budget - 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_with_an_objective_a_budget_is_only_a_limit(seed):
    toy = Toy(seed)
    stated = {"method": "shift", "objective": "f1_macro", **toy.parts}
    loose = correct(toy.head, base_budget=100, **stated)
    assert np.array_equal(loose.bias, correct(toy.head, **stated).bias)


@pytest.mark.parametrize("method", ["stack", "refit"])
@pytest.mark.parametrize(("key", "split"), [("budget", "overall"), ("base_budget", "base")])
def test_methods_that_learn_from_validation_data_keep_budgets_held_out(method, key, split):
    counts = (300, 200, 100, 10, 5, 5)
    toy = Toy(counts=counts, width=3, each=counts)

    def loss(**budget):
        metrics = correct(toy.head, **toy.parts, method=method, **budget).metrics
        return metrics["baseline"]["val"]["top1"][split] - metrics["held_out"]["top1"][split]

    assert loss() > 3
    assert -1 < loss(**{key: 1}) <= 1


def test_val_from_test_is_stratified_and_disjoint(toy):
    del toy.parts["val"]
    bundle = toy.bundle().with_val_from_test(0.2)
    assert bundle.val.labels.bincount().tolist() == [3] * 12
    rows = [*bundle.val.features.selection.tolist(), *bundle.test.features.selection.tolist()]
    assert sorted(rows) == list(range(180))
    with pytest.raises(InputError, match="already"):
        bundle.with_val_from_test(0.2)
