"""Class descriptions help where they can, and cost nothing where they cannot."""

import numpy as np
import pytest
import torch

from alphanet_pl import correct

CLASSES, WIDTH = 40, 24
COUNTS = np.array([30] * 4 + [3] * 12 + [1] * 24)
_generator = np.random.default_rng(0)
MEANS = _generator.normal(size=(CLASSES, WIDTH))
NAMES = MEANS + 0.6 * _generator.normal(size=MEANS.shape)


def draw(counts):
    labels = np.repeat(np.arange(CLASSES), counts)
    return MEANS[labels] + 1.2 * _generator.normal(size=(len(labels), WIDTH)), labels


TRAIN, VAL, TEST = draw(COUNTS), draw([8] * 4 + [2] * 12 + [1] * 24), draw(25)
_sums = np.stack([TRAIN[0][TRAIN[1] == label].sum(axis=0) for label in range(CLASSES)])
HEAD = _sums / (COUNTS[:, None] + 2), np.log(COUNTS)


def fit(names=None, method="stack", head=HEAD, train=TRAIN, val=VAL):
    return correct(head, train, val, TEST, method=method, description_features=names)


def accuracy(found):
    return found.metrics["result"]["test"]["balanced_accuracy"]["overall"]


def says(found, words):
    return any(words in note for note in found.metrics["notes"])


@pytest.fixture(scope="module")
def plain():
    return fit()


@pytest.fixture(scope="module")
def named():
    return fit(NAMES)


def test_they_help_and_the_note_gives_the_held_out_gain(plain, named):
    assert accuracy(named) > accuracy(plain) + 8
    before, after = (f.metrics["held_out"]["balanced_accuracy"]["overall"] for f in (plain, named))
    assert says(named, f"from {before:.1f} to {after:.1f}")
    assert named.metrics["support"] == plain.metrics["support"]


@pytest.mark.parametrize(
    "names",
    [np.roll(NAMES, 1, axis=0), 5 + np.random.default_rng(1).normal(size=NAMES.shape), NAMES**0],
    ids=["shuffled", "codes", "all the same"],
)
def test_useless_ones_change_no_bit(plain, names):
    found = fit(names)
    assert torch.equal(found.weight, plain.weight)
    assert torch.equal(found.bias, plain.bias)
    assert says(found, "descriptions were not used")


def test_another_encoders_offset_and_scale_do_not_matter(named):
    found = fit(0.01 * NAMES + np.linspace(-1, 1, WIDTH))
    torch.testing.assert_close(found.weight, named.weight, atol=0.05, rtol=0)


def test_wrong_ones_among_right_ones_are_left_out(plain):
    names = NAMES.copy()
    names[::3] = np.roll(names[::3], 1, axis=0)
    found = fit(names)
    assert says(found, "Descriptions left out")
    assert accuracy(found) > accuracy(plain) + 2


def test_words_that_a_classs_samples_lack_still_count():
    """Each class has two words. Its name is the second, which a third never use in training."""
    generator, classes, words = np.random.default_rng(0), np.arange(30), np.eye(60)

    def texts(labels, uses_name):
        noise = 0.05 * generator.normal(size=(len(labels), 60))
        return words[labels + 30 * uses_name] + noise, labels

    pairs, is_second = np.repeat(classes, 2), np.tile([False, True], 30)
    train = texts(pairs, is_second & (pairs >= 10))
    val, test = texts(pairs, is_second), texts(pairs, is_second)
    found = correct(None, train, val, test, method="stack", description_features=words[30:])
    assert not says(found, "Descriptions left out")
    assert accuracy(found) == 100


def test_some_classes_alone_may_have_one(plain):
    found = fit({label: NAMES[label] for label in range(28, 40)})
    theirs = TEST[1] >= 28
    recalls = [(f.predict(TEST[0][theirs]) == TEST[1][theirs]).mean() for f in (plain, found)]
    assert recalls[1] > recalls[0] + 0.1
    assert accuracy(found) > accuracy(plain)


@pytest.mark.parametrize("method", ["stack", "refit"])
def test_without_validation_data_training_folds_judge_them(method):
    without, found = (fit(names, method, val=None) for names in (None, NAMES))
    assert accuracy(found) > accuracy(without) + 8
    assert says(found, "held-out training samples")


@pytest.mark.parametrize("method", ["stack", "refit"])
@pytest.mark.parametrize("names", [NAMES, {39: NAMES[39]}], ids=["all", "that one"])
def test_a_class_with_a_description_and_no_sample_is_predicted(method, names):
    train, val = ((x[y != 39], y[y != 39]) for x, y in (TRAIN, VAL))
    weight, bias = (each.copy() for each in HEAD)
    weight[39], bias[39] = 0, -30
    found = fit(names, method, (weight, bias), train, val)
    said = found.predict(TEST[0]) == 39
    assert said[TEST[1] == 39].mean() > 0.3
    assert said.mean() < 3 / CLASSES
    assert says(found, "from their descriptions alone: 1")


def test_a_method_that_ignores_them_says_so():
    found = fit(NAMES, "logit_adjust")
    assert says(found, 'ignores the class descriptions. To use them, choose method="stack"')
    assert torch.equal(found.bias, fit(None, "logit_adjust").bias)
