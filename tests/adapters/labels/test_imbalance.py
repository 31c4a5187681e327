"""`data.imbalance` draws the long-tailed training split that papers use."""

import pytest

from alphanet_pl import InputError
from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.objects.arrays import given_objects
from alphanet_pl.system.errors import of_kind
from tests.adapters.labels.test_class_names import class_means
from tests.toy import Toy


def drawn(toy, ratio, head=None, **settings):
    given = given_objects(head, toy.parts)
    return assemble(given, DataSettings(imbalance=ratio, **settings), class_means)


def test_the_sizes_are_those_of_cifar_10_lt():
    bundle = drawn(Toy(counts=[5000] * 10, width=3), 100)
    assert bundle.counts.tolist() == [5000, 2997, 1796, 1077, 645, 387, 232, 139, 83, 50]
    assert (len(bundle.val), len(bundle.test)) == (150, 150)
    assert not of_kind(bundle.notes, "warning")


def test_the_draw_is_repeatable_and_nested_and_decides_the_rare_classes():
    toy = Toy(counts=[100] * 5)
    mild, again, steep = (drawn(toy, ratio) for ratio in (10, 10, 1000))
    assert mild.fingerprint == again.fingerprint
    assert {*steep.train.features.selection.tolist()} < {*mild.train.features.selection.tolist()}
    assert (mild.splits.few.tolist(), steep.counts.tolist()) == ([3, 4], [100, 17, 3, 1, 1])


def test_a_class_with_too_few_rows_keeps_them():
    bundle = drawn(Toy(counts=[90, 5, 90]), 9)
    assert bundle.counts.tolist() == [90, 5, 10]
    assert "1 of 3 classes have fewer training rows" in " ".join(bundle.notes)


def test_data_that_is_already_steeper_gets_a_warning_with_its_ratio():
    (warning,) = of_kind(drawn(Toy(counts=[100, 10, 2]), 10).notes, "warning")
    assert "removed nothing" in warning
    assert "50 times the size" in warning


def test_a_given_head_has_seen_the_removed_rows():
    toy = Toy(counts=[100] * 3)
    (warning,) = of_kind(drawn(toy, 4, toy.head).notes, "warning")
    assert "trained on the 125 rows that data.imbalance removed" in warning
    assert not of_kind(drawn(toy, 1, toy.head).notes, "warning")


def test_a_ratio_under_one_is_refused():
    with pytest.raises(InputError, match=r"data.imbalance=0.01 is not possible"):
        DataSettings.parse({"imbalance": 0.01}, "data.")
