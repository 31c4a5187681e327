"""Labels with two readings: names come first, checked against the head's scores."""

import numpy as np
import pytest
import torch

from alphanet_pl import InputError
from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.given import ClassList, Given, GivenHead
from alphanet_pl.adapters.labels.matching import match_without_features
from alphanet_pl.adapters.labels.reading import LabelledShard, read_labels
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Shard
from alphanet_pl.system.errors import of_kind
from tests.toy import Toy

NAMES = ["oak", "elm", "ash", "yew", "fir"]
ROWS = np.arange(5)


@pytest.fixture
def toy():
    return Toy(counts=(90, 50, 30, 8, 5), width=16, each=8)


def read(toy, spelt, table=None, names=NAMES, classes=None, shown=None):
    """`spelt` has the label that the data uses for each row of the head, or has that by split."""
    parts = {}
    for split, (x, y) in toy.parts.items():
        labels = np.asarray(spelt[split] if isinstance(spelt, dict) else spelt)[y]
        parts[split] = [LabelledShard(Shard(x, split), read_labels(labels, split, table))]
    head = GivenHead(Head.from_arrays(*toy.head, "head"), "the head", names=names)
    stated = classes and ClassList(classes, "classes")
    shown = shown and ClassList(shown, "names.txt", for_display=True)
    return assemble(Given(parts, head, stated, shown), DataSettings(), None)


# Each of these orders is its own inverse. The first swaps only the two rare classes.
@pytest.mark.parametrize("order", [[0, 1, 2, 4, 3], [1, 0, 2, 3, 4], [4, 3, 2, 1, 0]])
def test_the_head_decides_whether_a_list_of_names_is_out_of_date(toy, order):
    table = [NAMES[row] for row in order]
    sound, stale = read(toy, order, table), read(toy, ROWS, table)
    assert sound.fingerprint == stale.fingerprint == toy.bundle().fingerprint
    assert stale.classes.names == NAMES
    assert not of_kind(sound.notes, "warning")
    (warning,) = of_kind(stale.notes, "warning")
    assert "read as the head's row numbers, and not by name" in warning
    assert "matched by name" not in " ".join(stale.notes)


@pytest.mark.parametrize("stale", ["train", "val", "test"])
def test_splits_that_conflict_are_refused(toy, stale):
    spelt = dict.fromkeys(toy.parts, ROWS[::-1]) | {stale: ROWS}
    with pytest.raises(InputError, match="The evidence of the head's scores conflicts"):
        read(toy, spelt, NAMES[::-1])


def test_unclear_evidence_is_refused_until_the_user_chooses(toy):
    toy.weight[4] = toy.weight[3]
    order = [0, 1, 2, 4, 3]
    table = [NAMES[row] for row in order]
    with pytest.raises(InputError, match=r"is not clear.*data.classes=FILE"):
        read(toy, order, table)
    assert read(toy, order, table, classes=NAMES).fingerprint == toy.bundle().fingerprint
    assert read(toy, ROWS, table, classes=[*range(5)]).fingerprint == toy.bundle().fingerprint


def test_listed_names_that_the_head_contradicts_are_refused(toy):
    with pytest.raises(InputError, match="conflicts"):
        read(toy, ROWS, NAMES[::-1], classes=NAMES)


@pytest.mark.parametrize("has_file", [False, True])
@pytest.mark.parametrize("names", [[*"xy012"], [*"21zy0"], [*"43210"], [*"12345"], [*"10234"]])
def test_classes_whose_names_are_digits(toy, names, has_file):
    sources = {"names": None, "shown": names} if has_file else {"names": names}
    forms = [names, ROWS]
    if "".join(names).isdigit():
        forms.append([*map(int, names)])
    for spelt in forms:
        bundle = read(toy, spelt, **sources)
        assert bundle.fingerprint == toy.bundle().fingerprint
        assert [*map(str, bundle.classes.labels)] == [*map(str, spelt)]
        assert not of_kind(bundle.notes, "warning")


def test_an_extraction_can_ask_the_head_once_it_has_features(toy):
    x, y = toy.parts["train"]
    head = GivenHead(Head.from_arrays(*toy.head, "head"), "the model", names=NAMES)
    labels = {"train": read_labels(y, "train", NAMES[::-1])}
    assert torch.equal(match_without_features(labels, head).rows["train"], 4 - torch.tensor(y))
    features = {"train": Features([Shard(x, "train")])}
    assert np.array_equal(match_without_features(labels, head, features=features).rows["train"], y)
