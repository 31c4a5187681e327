"""A head that has seen the validation rows, or is for other data, is told from a sound one."""

import numpy as np
import pytest

from alphanet_pl import CorrectionWarning, correct
from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.objects.arrays import given_objects
from alphanet_pl.system.errors import of_kind
from tests.checks.ordinary import discriminant
from tests.checks.test_held_out import bundled, joined

COUNTS = np.geomspace(60, 3, 40).astype(int)


class World:
    """Gaussian classes, from which any number of rows can be drawn."""

    def __init__(self, seed, distance=3.5, n_features=96):
        self.generator = np.random.default_rng(seed)
        self.means = (
            self.generator.normal(size=(len(COUNTS), n_features)) * distance / n_features**0.5
        )

    def draw(self, counts):
        labels = np.repeat(np.arange(len(COUNTS)), counts)
        return self.generator.normal(self.means[labels]), labels

    def splits(self):
        return {"train": self.draw(COUNTS), "val": self.draw(COUNTS // 3 + 1)}


def warnings_of(bundle):
    return of_kind(bundle.notes, "warning")


@pytest.mark.parametrize("seed", range(3))
def test_a_head_that_was_trained_on_the_validation_rows_is_found(seed):
    splits = World(seed).splits()
    seen = bundled(discriminant(*joined(*splits.values())), splits)
    assert seen.head_saw_val
    assert "fitted on the validation rows already" in warnings_of(seen)[0]
    assert not warnings_of(bundled(discriminant(*splits["train"]), splits))


def test_a_second_correction_on_the_same_rows_is_not_called_held_out():
    splits = World(0).splits()
    once = correct(discriminant(*splits["train"]), **splits, method="stack")
    with pytest.warns(CorrectionWarning, match="fitted on the validation rows already"):
        twice = correct(once.linear(), **splits, method="stack")
    assert once.metrics["held_out"]
    assert (twice.metrics["val_seen"], twice.metrics.get("held_out")) == (True, None)


@pytest.mark.parametrize("distance", [2.5, 4, 6])
def test_a_head_that_is_strong_from_other_data_has_not_seen_the_validation_rows(distance):
    for seed in range(4):
        world = World(seed, distance)
        splits = world.splits()
        larger = discriminant(*joined(splits["train"], world.draw(5 * COUNTS)))
        best = world.means, -(world.means**2).sum(axis=1) / 2
        for head in (larger, best):
            assert not bundled(head, splits).head_saw_val
            assert not bundled(head, {"val": splits["val"]}).head_saw_val


@pytest.mark.parametrize("n_features", [16, 64])
def test_the_best_possible_head_has_not_seen_classes_of_two_or_three_rows(n_features):
    for seed in range(8):
        world = World(seed, distance=3 + seed / 2, n_features=n_features)
        splits = {"train": world.draw(1 + seed % 2), "val": world.draw(1)}
        assert not bundled((world.means, -(world.means**2).sum(axis=1) / 2), splits).head_saw_val


def test_a_head_for_other_features_is_told_from_a_weak_one():
    hard, easy = World(0, distance=0.9, n_features=16), World(1, n_features=16)
    weak, splits = discriminant(*hard.draw(300)), {"train": hard.draw(20), "val": hard.draw(20)}
    accuracy = ((splits["val"][0] @ weak[0].T + weak[1]).argmax(axis=1) == splits["val"][1]).mean()
    assert accuracy < 0.09 + 1 / len(COUNTS)
    assert not warnings_of(bundled(weak, splits))
    (warning,) = warnings_of(bundled(weak, easy.splits()))
    assert "chance is 2.5%" in warning
    features, labels = hard.draw(50)
    shuffled = {"train": splits["train"], "val": (features, hard.generator.permutation(labels))}
    assert "rows are in another order" in warnings_of(bundled(weak, shuffled))[0]


def test_a_few_unseen_rows_that_are_passed_as_training_data_get_a_pointer():
    for seed in range(3):
        world = World(seed, distance=2.5)
        head, (features, labels) = discriminant(*world.draw(10 * COUNTS)), world.draw(COUNTS)
        rows = world.generator.choice(len(labels), 100, replace=False)
        (warning,) = warnings_of(bundled(head, {"train": (features[rows], labels[rows])}))
        assert "give them as validation data instead, with data.use_train=false" in warning
        assert not warnings_of(bundled(head, {"val": (features[rows], labels[rows])}))


def test_a_part_of_the_heads_training_data_is_asked_for_the_full_counts():
    world = World(0, distance=2.5)
    features, labels = world.draw(10 * COUNTS)
    rows = world.generator.choice(len(labels), 100, replace=False)
    given = given_objects(discriminant(features, labels), {"train": (features[rows], labels[rows])})
    (warning,) = warnings_of(assemble(given, DataSettings(), None))
    assert "a part of its training data, give the full counts with data.counts" in warning
    assert not warnings_of(assemble(given, DataSettings(counts=10 * COUNTS), None))


@pytest.mark.parametrize("shrinkage", [0.01, 1, 100])
def test_a_small_training_set_that_the_head_has_seen_gets_no_pointer(shrinkage):
    for seed in range(7):
        world = World(seed, distance=1.5 + seed / 2, n_features=[8, 96][seed % 2])
        # Some classes have no training rows at all, as in a natural long tail.
        train = world.draw(np.r_[world.generator.poisson(COUNTS[:-1] / 4), 1])
        assert not warnings_of(bundled(discriminant(*train, shrinkage), {"train": train}))
