from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from alphanet_pl import InputError
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.loading import load_bundle
from alphanet_pl.api.calling import as_library, read_objects
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.thresholds import Thresholds
from alphanet_pl.methods.interface import Resources
from alphanet_pl.system.errors import of_kind
from tests.toy import COUNTS, FEW, Toy, all_rows

WORDS = np.array([f"kind {letter}" for letter in "abcdefghijkl"])


def bundled(head, parts, classes=None, few=None, **thresholds):
    pairs = tuple(parts.get(part) for part in ("train", "val", "test"))
    with as_library():
        return read_objects(head, pairs, classes, few, DataSettings(**thresholds), Resources())[0]


def loaded(toy, folder, **settings):
    toy.save(folder)
    stated = {"features": str(folder), "classifier": str(folder / "head.npz"), **settings}
    return load_bundle(DataSettings(**stated), None)


def notes(bundle):
    return " ".join(bundle.notes)


def without(pair, *labels):
    kept = ~np.isin(pair[1], labels)
    return pair[0][kept], pair[1][kept]


def relabelled(toy, labels):
    return {part: (x, np.asarray(labels)[y]) for part, (x, y) in toy.parts.items()}


def with_extra_rows(pair, labels):
    """Seven rows more, with features that must not be looked at."""
    return np.concatenate([np.full((7, 8), np.nan), pair[0]]), labels(pair[1].tolist())


def test_tidy_data_has_no_notes(toy):
    assert not toy.bundle().notes


def test_classes_without_samples_stay_in_the_head_and_are_few(toy):
    toy.parts["train"] = without(toy.parts["train"], 3)
    toy.parts["val"] = without(toy.parts["val"], 1, 2)
    bundle = bundled(toy.head, toy.parts, few=FEW)
    assert bundle.counts.tolist() == [*COUNTS[:3], 0, *COUNTS[4:]]
    assert bundle.splits.few.tolist() == sorted([3, *FEW])
    assert "No training samples for 1 class (3)" in notes(bundle)
    assert "No validation samples for 2 classes (1, 2), among them 1 of the 5" in notes(bundle)


def test_a_fitted_head_has_the_classes_of_every_part(toy):
    parts = relabelled(toy, WORDS)
    parts["train"] = without(parts["train"], WORDS[4])
    bundle = bundled(None, parts)
    assert bundle.classes.labels == WORDS.tolist()
    assert len(bundle.test) == len(toy.parts["test"][1])
    predictions = bundle.head.predictions(bundle.test.features)
    assert 4 not in predictions
    assert (predictions == bundle.test.labels).float().mean() > 0.5


def test_single_samples_and_validation_taken_from_test():
    toy = Toy(counts=(40, 30, 1))
    x, y = toy.parts["test"]
    kept = (y != 2) | (np.arange(len(y)) == np.argmax(y == 2))
    bundle = bundled(toy.head, {"train": toy.parts["train"], "test": (x[kept], y[kept])})
    said = notes(bundle.with_val_from_test(0.5))
    assert "Only one training sample for 1 class (2)" in said
    assert "No validation samples for 1 class (2)" in said


@pytest.mark.parametrize("part", ["train", "val", "test"])
def test_rows_whose_label_the_head_lacks_are_left_out(toy, part):
    expected = toy.bundle().fingerprint
    toy.parts[part] = with_extra_rows(toy.parts[part], lambda y: [12] * 4 + [40] * 3 + y)
    bundle = toy.bundle()
    assert replace(bundle, unknown_test=None).fingerprint == expected
    (warning,) = of_kind(bundle.notes, "warning")
    assert ("7 of 187 test rows count as errors" if part == "test" else "Left out 7 of") in warning
    assert "no class for their label (12, 40). To add such classes" in warning
    assert "data.new_classes=add" in warning
    if part == "test":
        assert bundle.unknown_test.labels.tolist() == [12] * 4 + [13] * 3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x, y: (x, y + 1), "count from 1"),
        (lambda x, y: without((x, y + 1), 12), "count from 1"),
        (lambda x, y: (x, y + (y >= 6)), "not row numbers"),
        (lambda x, y: (x, y - 1), "count from -1"),
        (lambda x, y: (x, np.where(np.arange(len(y)) % 9, y + 1, 0)), "count from 1"),
        (lambda x, y: (x, WORDS[y]), "labels are text"),
        (lambda x, y: (x, y + 100), "No label is one of"),
        (lambda x, y: (x, np.where(y < 3, y, y * 20 + np.arange(len(y)) % 2)), "for other data"),
    ],
)
def test_a_mismatch_that_runs_through_the_labels_is_an_error(toy, change, cause):
    with pytest.raises(InputError, match=cause):
        bundled(toy.head, {part: change(*pair) for part, pair in toy.parts.items()})


@pytest.mark.parametrize("labels", [[-1, 0, 1], [0, 255]])
def test_a_class_of_the_head_is_not_left_out_as_unlabelled(labels):
    toy = Toy(counts=(40, 9, 30)[: len(labels)])
    with pytest.raises(InputError, match=r"(not row numbers|count from -1).*classes=\[...\]"):
        bundled(toy.head, relabelled(toy, labels))


@pytest.mark.parametrize(("absent", "marker"), [(0, -1), (5, -1), (11, -1), (11, 255)])
def test_a_marker_is_not_taken_for_a_class_without_samples(toy, absent, marker):
    x, y = without(toy.parts["train"], absent)
    bundle = bundled(toy.head, {"train": (x, np.where(np.arange(len(y)) % 9, y, marker))})
    assert bundle.counts[absent] == 0


def test_a_class_that_only_the_head_or_only_the_numbering_has():
    toy = Toy(counts=[20] * 16, width=24)
    renumbered = {"train": without(toy.parts["train"], 9)}
    renumbered["train"][1][renumbered["train"][1] > 9] -= 1
    with pytest.raises(InputError, match=r"label 9 on.*labels were numbered without"):
        bundled(toy.head, renumbered)
    with pytest.raises(InputError, match="head was trained without"):
        bundled([np.delete(each, 9, axis=0) for each in toy.head], toy.parts)
    assert "(14, 15)" in notes(bundled([each[:14] for each in toy.head], toy.parts))


def test_one_part_that_counts_otherwise_than_the_stated_classes(toy):
    parts = relabelled(toy, np.arange(1, 13)) | {"val": toy.parts["val"]}
    with pytest.raises(InputError, match="count from 0, and the head's classes from 1"):
        bundled(toy.head, parts, range(1, 13))


def test_a_first_class_without_samples_is_not_taken_for_labels_from_one(toy):
    parts = {part: without(pair, 0) for part, pair in toy.parts.items()}
    parts["train"] = with_extra_rows(parts["train"], lambda y: [12] * 7 + y)
    parts["train"][0][:7] = 0
    assert bundled(toy.head, parts).counts.tolist() == [0, *COUNTS[1:]]


@pytest.mark.parametrize("rows", [10, 100])
def test_a_head_for_other_data_is_an_error(toy, rows):
    weight = np.random.default_rng(5).normal(size=(rows, 8))
    with pytest.raises(InputError, match="seems to be for other data"):
        bundled((weight, None), toy.parts)


def test_parts_that_are_labelled_in_two_ways_are_an_error(toy):
    x, y = toy.parts["val"]
    with pytest.raises(InputError, match="count from 1, and the training labels from 0"):
        bundled(None, toy.parts | {"val": (x, y + 1)})
    parts = relabelled(toy, WORDS)
    parts["val"][1][0] = "Kind_a"
    with pytest.raises(InputError, match="could be the class 'kind a'"):
        bundled(toy.head, parts, WORDS)


MARKED = {
    "-1": lambda y: np.array([-1] * 7 + y),
    "-100": lambda y: torch.tensor([-100] * 7 + y),
    "255": lambda y: np.array([255] * 7 + y, np.uint8),
    "nan": lambda y: np.array([np.nan] * 7 + y),
    "None": lambda y: [None] * 7 + y,
    "pd.NA": lambda y: pd.Series([None] * 7 + y, dtype="Int64"),
    "masked": lambda y: np.ma.masked_array([3] * 7 + y, [True] * 7 + [False] * len(y)),
    "word among numbers": lambda y: ["unlabeled"] * 7 + y,
    "empty": lambda y: ["", " "] * 3 + [""] + WORDS[y].tolist(),
    "word": lambda y: np.array(["Unlabelled"] * 7 + WORDS[y].tolist()),
    "-1 among words": lambda y: np.array([-1] * 7 + WORDS[y].tolist(), object),
    "nan among words": lambda y: [np.nan] * 7 + WORDS[y].tolist(),
    "category": lambda y: pd.Series([None] * 7 + WORDS[y].tolist(), dtype="category"),
}


@pytest.mark.parametrize("marker", MARKED)
def test_unlabelled_rows_are_left_out_and_counted(toy, marker):
    pair = with_extra_rows(toy.parts["train"], MARKED[marker])
    classes = WORDS if "kind" in str(list(pair[1])[-1]) else None
    clean = toy.bundle()
    for bundle in (bundled(toy.head, {"train": pair}, classes), bundled(None, {"train": pair})):
        assert bundle.train.digest == clean.train.digest
        assert len(bundle.classes) == len(COUNTS)
        assert f"Left out 7 of {sum(COUNTS) + 7} training rows as unlabelled" in notes(bundle)


@pytest.mark.parametrize(
    "labels",
    [
        [-1, 1],
        [0, 255],
        [-1, 0, 1],
        [-2, -1, 0, 1, 2],
        [17, 255, 4000],
        ["a", "b", "none"],
        ["+", "-", "?", "a"],
    ],
)
def test_real_classes_that_look_like_markers(labels):
    toy = Toy(counts=(40, 9, 30, 25, 8)[: len(labels)])
    parts = relabelled(toy, labels)
    for bundle in (bundled(None, parts), bundled(toy.head, parts, labels)):
        assert bundle.classes.labels == labels
        assert bundle.train.digest == toy.bundle().train.digest


def test_signs_stand_for_the_rows_of_a_binary_head():
    toy = Toy(counts=(40, 9))
    bundle = bundled(toy.head, relabelled(toy, [-1, 1]))
    assert (bundle.fingerprint, bundle.classes.labels) == (toy.bundle().fingerprint, [-1, 1])


def test_an_unlabelled_part_is_said_to_be_so_and_left_out(toy, tmp_path):
    for part, name in (("test", "test"), ("val", "validation")):
        toy.parts[part] = toy.parts[part][0], np.full(180, -1)
        bundle = loaded(toy, tmp_path)
        assert part not in bundle.parts
        assert f"The {name} data is unlabelled" in notes(bundle)
    toy.parts["train"] = toy.parts["test"]
    with pytest.raises(InputError, match="every training label is -1"):
        toy.bundle()


def test_a_placeholder_in_test_data_is_no_class_of_a_fitted_head(toy):
    bundle = bundled(
        None, relabelled(toy, WORDS) | {"test": (toy.parts["test"][0], ["unknown"] * 180)}
    )
    assert (bundle.test, bundle.classes.labels) == (None, WORDS.tolist())


def test_a_part_that_is_skipped_is_not_read(toy, tmp_path):
    toy.parts["test"] = np.zeros(3), np.zeros(2)
    assert list(loaded(toy, tmp_path, use_test=False).parts) == ["train", "val"]


def test_axes_of_length_one_are_dropped(toy, tmp_path):
    clean = toy.bundle()
    toy.parts = {p: (x[:, None, :, None], y[:, None, None]) for p, (x, y) in toy.parts.items()}
    assert loaded(toy, tmp_path).fingerprint == toy.bundle().fingerprint == clean.fingerprint
    assert torch.equal(all_rows(toy.bundle().val), all_rows(clean.val))


@pytest.mark.parametrize(
    ("counts", "groups", "said"),
    [
        ([3000, 2000, 900, 300, 40, 30], "many many many medium few few", "few is under 140"),
        ([19, 8, 3, 2, 1], "many many medium few few", "Every class has under 20"),
        ([900, 90], "many few", "No class has under 20"),
        ([900, 0, 90], "many few few", "No class with training samples"),
        ([5, 5], "medium medium", "none of them is rare"),
    ],
)
def test_splits_are_chosen_from_the_counts_where_thresholds_cannot_work(counts, groups, said):
    splits, (note,) = ClassGroups.chosen(torch.tensor(counts), Thresholds())
    assert splits.groups == groups.split()
    assert said in note


@given(st.lists(st.integers(1, 30) | st.integers(1, 10**6), min_size=2), st.integers(1, 101))
def test_unequal_counts_always_give_rare_and_base_classes(counts, few_below):
    counts, thresholds = torch.tensor(counts), Thresholds(few_below=few_below)
    splits, said = ClassGroups.chosen(counts, thresholds)
    assert len(splits.base)
    if counts.min() < counts.max():
        assert counts[splits.few].max() < counts[splits.base].min()
    if counts.min() < few_below <= counts.max():
        assert (splits.groups, said) == (ClassGroups.from_counts(counts, thresholds).groups, [])


@pytest.mark.parametrize("name", ["few.txt", "rare classes.txt"])
def test_one_file_lists_the_rare_classes_as_they_look(toy, tmp_path, name):
    (tmp_path / "names").write_text("\n".join(WORDS).replace("d a", "d\u202fa"))
    (tmp_path / name).write_text("kind a\nkind\u00a0c\nki\u00adnd  d\n")
    bundle = loaded(toy, tmp_path, names=str(tmp_path / "names"), splits=str(tmp_path / name))
    assert bundle.splits.few.tolist() == [0, 2, 3]


def test_inspect_and_convert_show_the_notes(cli, toy):
    toy.parts["train"][1][:5] = -1
    source = toy.save("data")
    for finished in (cli("inspect", *source), cli("convert", *source, "--out", "bundle")):
        assert "Left out 5 of 560 training rows" in finished.out
    assert len(np.load(Path("bundle/train_features.npy"))) == 555
    assert "Left out 5 of 560" in cli.run("run", *source, "method=shift")["notes"][0]
