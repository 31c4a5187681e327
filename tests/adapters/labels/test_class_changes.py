"""Classes are added, merged, renamed and retired, and a bundle can do without training data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from alphanet_pl import InputError, correct
from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.loading import load_bundle
from alphanet_pl.adapters.given import ClassList, Given, GivenHead
from alphanet_pl.adapters.labels.matching import match_without_features
from alphanet_pl.adapters.labels.reading import LabelledShard, read_labels
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Shard
from alphanet_pl.system.errors import of_kind
from tests.adapters.labels.test_class_names import NAMES, class_means
from tests.toy import COUNTS, Toy, all_rows

WORDS = np.array(NAMES)


def changed(toy, rows=range(12), spell=None, names=None, given=None, **settings):
    """Assemble the toy with some of the head's rows. `spell` has each class's label in the data."""
    rows = list(rows)
    spelt = np.arange(12) if spell is None else np.asarray(spell)
    parts = {
        split: [LabelledShard(Shard(x, split), read_labels(spelt[y], split, names))]
        for split, (x, y) in toy.parts.items()
    }
    labels = WORDS[rows].tolist() if spelt.dtype.kind == "U" else None
    head = Head.from_arrays(toy.weight[rows], toy.bias[rows], "head")
    own = GivenHead(head, "the head", labels, names and WORDS[rows].tolist())
    stated = replace(Given(parts, own), **given or {})
    return assemble(stated, DataSettings.parse(settings, "data."), class_means)


def test_added_classes_come_after_the_old_ones_and_are_not_predicted_yet(toy):
    old = [0, 2, 3, 5, 6, 7, 8, 9, 10, 11]
    bundle = changed(toy, old, WORDS, new_classes="add")
    order = [*old, 1, 4]
    assert bundle.classes.labels == WORDS[order].tolist()
    assert bundle.counts.tolist() == [COUNTS[row] for row in order]
    assert bundle.changes.is_new.tolist() == [False] * 10 + [True] * 2
    assert np.array_equal(np.array(order)[bundle.test.labels], toy.parts["test"][1])
    features = bundle.test.features
    assert torch.equal(
        bundle.head.predictions(features), bundle.changes.original.predictions(features)
    )
    assert not of_kind(bundle.notes, "warning")


def test_most_of_the_rows_may_be_of_new_classes():
    toy = Toy(counts=[20] * 4 + [60] * 8, width=16)
    with pytest.raises(InputError, match=r"If these are new classes, set data.new_classes=add"):
        changed(toy, range(4))
    assert changed(toy, range(4), new_classes="add").classes.labels == list(range(12))


def test_a_new_name_among_numbered_classes_gets_the_next_number(toy):
    bundle = changed(toy, range(1, 12), names=NAMES, new_classes="add")
    assert (bundle.classes.labels, bundle.classes.names) == (
        list(range(12)),
        [*NAMES[1:], NAMES[0]],
    )
    assert bundle.counts.tolist() == [*COUNTS[1:], COUNTS[0]]


@pytest.mark.parametrize(("first", "old"), [(250, [*range(5), *range(6, 12)]), (990, range(8))])
def test_a_new_class_is_not_taken_for_unlabelled_because_it_is_255_or_999(toy, first, old):
    classes = ClassList([first + row for row in old], "classes")
    spell = first + np.arange(12)
    bundle = changed(toy, old, spell, given={"classes": classes}, new_classes="add")
    assert sorted(bundle.classes.labels) == spell.tolist()
    assert len(changed(toy, old, spell, given={"classes": classes}).unknown_test) == 15 * (
        12 - len(old)
    )


def test_a_word_that_often_means_unlabelled_is_added_if_it_is_mapped_to_itself(toy):
    spell = [*NAMES[:11], "none"]
    assert changed(toy, range(11), spell, new_classes="add").changes is None
    bundle = changed(toy, range(11), spell, new_classes="add", class_map={"none": "none"})
    assert bundle.classes.labels == spell


def test_a_label_that_only_the_test_data_has_is_not_added(toy):
    for split in ("train", "val"):
        x, y = toy.parts[split]
        toy.parts[split] = x[y < 11], y[y < 11]
    bundle = changed(toy, range(11), new_classes="add")
    assert (bundle.changes, len(bundle.unknown_test)) == (None, 15)
    assert "Only labels of the training or validation data" in " ".join(bundle.notes)


def test_adding_classes_does_not_hide_a_mismatch(toy):
    with pytest.raises(InputError, match="count from 1"):
        changed(toy, spell=np.arange(1, 13), new_classes="add")
    with pytest.raises(InputError, match="spelt differently"):
        changed(toy, spell=["Kind_a", *NAMES[1:]], new_classes="add")


@pytest.mark.parametrize("is_relabelled", [False, True])
def test_classes_are_merged_renamed_and_retired_whichever_labels_the_data_uses(toy, is_relabelled):
    class_map = {"kind a": "kind c", "kind b": "pair", "kind e": "pair", "kind d": None}
    spell = [class_map.get(name) or name for name in NAMES] if is_relabelled else NAMES
    bundle = changed(toy, spell=spell, class_map=class_map)
    assert bundle.classes.labels == ["pair", "kind c", *NAMES[5:]]
    assert bundle.changes.target.tolist() == [1, 0, 1, -1, 0, *range(2, 9)]
    assert bundle.counts.tolist() == [18, 240, *COUNTS[5:]]
    assert (len(bundle.test), bundle.unknown_test) == (165, None)
    assert torch.equal(bundle.head.weight[2:], torch.from_numpy(toy.weight[5:]))
    assert not of_kind(bundle.notes, "warning")


def test_a_merged_row_predicts_much_as_its_members_did():
    toy = Toy(counts=[40] * 12, width=32, each=40)
    bundle = changed(toy, class_map={1: 0, 2: 0, 5: 4})
    members = bundle.changes.target[bundle.changes.original.predictions(bundle.test.features)]
    assert (bundle.head.predictions(bundle.test.features) == members).float().mean() > 0.95


def test_reused_numbers_are_old_labels_and_are_refused_where_that_is_unclear(toy):
    coarse = {row: row // 4 for row in range(12)}
    bundle = changed(toy, class_map=coarse)
    assert bundle.classes.labels == [0, 1, 2]
    assert np.array_equal(bundle.val.labels, toy.parts["val"][1] // 4)
    with pytest.raises(InputError, match="both as an old label and as a new one"):
        changed(toy, spell=np.arange(12) // 4, class_map=coarse)
    words = changed(toy, class_map={row: "xyz"[row // 4] for row in range(12)})
    assert (words.classes.labels, words.val.digest) == (["x", "y", "z"], bundle.val.digest)


def test_a_label_that_only_the_data_has_can_be_mapped(toy):
    bundle = changed(toy, range(10), class_map={10: 0, "11": None})
    assert (bundle.changes, bundle.counts[0]) == (None, COUNTS[0] + COUNTS[10])
    assert not of_kind(bundle.notes, "warning")


def test_only_the_kept_classes_remain_in_the_heads_order(toy):
    features = np.arange(12 * 8, dtype=np.float32).reshape(12, 8) + 1
    bundle = changed(toy, keep_classes=[7, 0, "4"], given={"description_features": features})
    assert (bundle.classes.labels, bundle.splits.few.tolist()) == ([0, 4, 7], [1, 2])
    assert torch.equal(bundle.head.bias, torch.from_numpy(toy.bias[[0, 4, 7]]))
    assert np.array_equal(all_rows(bundle.descriptions), features[[0, 4, 7]])
    with_new = changed(toy, range(10), keep_classes=[0, 1, 11], new_classes="add")
    assert (with_new.classes.labels, with_new.unknown_test) == ([0, 1, 11], None)


def test_a_fitted_head_has_the_changed_classes(toy):
    bundle = changed(toy, given={"head": None}, class_map={1: 0, 2: None})
    assert (bundle.classes.labels, bundle.head.classes) == ([0, *range(3, 12)], 10)
    assert bundle.changes is None


def test_the_classes_of_a_bundle_folder_are_changed_by_name():
    whole = load_bundle(DataSettings(features="pkg://demo"), None)
    first, second, last = (whole.classes.names[row] for row in (0, 1, -1))
    settings = DataSettings(features="pkg://demo", class_map={last: first, second: None})
    bundle = load_bundle(settings, None)
    assert bundle.counts.tolist() == [whole.counts[0] + whole.counts[-1], *whole.counts[2:-1]]
    assert bundle.splits.groups[1:] == list(whole.splits.groups[2:-1])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"class_map": {"walrus": 0}}, "'walrus', which is neither a class"),
        ({"class_map": [0, 1]}, "give a mapping"),
        ({"class_map": {0: [1, 2]}}, "not one label"),
        ({"keep_classes": "kind a"}, "give a list"),
        ({"keep_classes": [0, 99]}, "99, which is not a class"),
        ({"keep_classes": [0, 1], "class_map": {1: None}}, "1, which is retired"),
        ({"keep_classes": [3]}, "fewer than two classes"),
        ({"new_classes": "yes"}, "must be 'add'"),
        ({"new_classes": True}, "must be 'add'"),
        ({"class_map": {2: None}, "given": {"few": [2]}}, "few has 2, which is retired"),
        ({"class_map": {2: 3}, "given": {"few": [2]}}, "few has 2, which is now 3"),
        ({"counts": [1, 2]}, "counts has 2 numbers"),
        ({"counts": {"walrus": 3}}, "'walrus' is out of range"),
        ({"counts": [0.5] * 12}, "whole numbers"),
    ],
)
def test_impossible_changes_are_refused(toy, settings, cause):
    with pytest.raises(InputError, match=cause):
        changed(toy, **settings)


def test_unknown_names_can_be_kept_before_there_are_features():
    head = GivenHead(Head(torch.eye(2), torch.zeros(2)), "the model", ["b", "d"])
    labels = {"train": read_labels([*"bdcd"], "train"), "test": read_labels([*"ab", None], "test")}
    with pytest.raises(InputError, match="'c' in row 2 is out of range"):
        match_without_features(labels, head)
    match = match_without_features(labels, head, keep_unknown=True)
    assert match.classes.labels == [*"bdac"]
    assert [rows.tolist() for rows in match.rows.values()] == [[0, 1, 3, 1], [2, 0, -1]]


def test_the_settings_can_be_hashed_and_read_back():
    settings = DataSettings(
        class_map={np.int64(1): "a", "b": None}, keep_classes={"a", 2}, counts={"a": 3, "b": 1}
    )
    assert {DataSettings.parse(settings.model_dump(mode="json"))} == {settings}


def test_one_old_class_among_new_ones_is_not_called_near_chance(toy):
    bundle = changed(toy, rows=range(11), new_classes="add", keep_classes=[0, 11])
    assert not of_kind(bundle.notes, "warning")


def test_with_test_data_alone_only_the_rows_that_move_to_validation_are_learnt_from(toy):
    features, labels = toy.parts["test"]
    toy.parts = {"test": (features, labels)}
    settings = {"val_from_test": 0.5, "class_map": {1: 2}}
    bundle = changed(toy, **settings).with_val_from_test(0.5)
    others = features.copy()
    others[bundle.test.features.selection] *= -3
    first, second = (
        correct(toy.head, None, None, (each, labels), method="logit_adjust", **settings)
        for each in (features, others)
    )
    assert torch.equal(first.weight, second.weight)
    assert torch.equal(first.bias, second.bias)


def test_without_training_data_the_counts_are_stated_or_estimated(toy):
    by_label = pd.Series(WORDS[toy.parts.pop("train")[1]]).value_counts()
    for counts in (by_label, np.array(COUNTS)):
        bundle = changed(toy, spell=WORDS, counts=counts, class_map={"kind b": "kind a"})
        assert bundle.counts.tolist() == [136, *COUNTS[2:]]
        assert (len(bundle.train), bundle.counts_are_estimated) == (0, False)
    estimated = changed(toy)
    assert estimated.counts_are_estimated
    assert np.corrcoef(estimated.counts, COUNTS)[0, 1] > 0.5
    for lacking in ({"head": None}, {"head": None, "classes": ClassList(range(12), "classes")}):
        with pytest.raises(InputError, match="needs both a head and validation data"):
            changed(toy, given=lacking)
