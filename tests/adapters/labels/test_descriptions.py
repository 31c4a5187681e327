from dataclasses import replace

import numpy as np
import pytest
import torch

from alphanet_pl import CachedFeatures, InputError, correct
from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.bundle_folder import write_bundle
from alphanet_pl.adapters.files.loading import input_files, load_bundle
from alphanet_pl.adapters.labels.descriptions import (
    description_texts,
    suggest_descriptions,
    tidy_name,
)
from alphanet_pl.adapters.objects.arrays import given_objects
from alphanet_pl.core.classes import Classes
from tests.toy import COUNTS, ROOT, all_rows


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *[(name, "lost card") for name in ("lost_card", "LostCard", "lost-card", "LOST_CARD")],
        ("ATMWithdrawal", "ATM withdrawal"),
        ("alt.atheism", "alt atheism"),
        ("Sci/Tech", "sci tech"),
        ("Chief Executives, non-profit", "Chief Executives, non-profit"),
        ("top_up_by_card_2", "top up by card 2"),
        ("cat", "cat"),
        ("cat_food", "cat food"),
        ("ox", "ox"),
        ("猫", "猫"),
        *[
            (code, None)
            for code in ("LABEL_3", "class 12", "Class_A", "11-1011.00", "n01440764", "C0027497")
        ],
        *[(code, None) for code in ("7", "B", "9f86d0cafe", "", "+")],
    ],
)
def test_names_become_words_and_codes_nothing(name, text):
    assert tidy_name(name) == text


def test_texts_come_from_names_or_from_the_user():
    classes = Classes([4, 5, 6], ["lost_card", "LABEL_1", "TopUp"])
    texts, (note,) = description_texts("names", classes)
    assert texts == {0: "lost card", 2: "top up"}
    assert "1 class (LABEL_1) are codes" in note
    own = {"TopUp": "Add_Money", np.int64(5): "a refund", 4: " "}
    assert description_texts(own, classes) == ({1: "a refund", 2: "Add_Money"}, [])
    for wrong, cause in (("name", "'name'"), ({7: "a"}, "key 7"), ({4: ["a"]}, "is a list")):
        with pytest.raises(InputError, match=cause):
            description_texts(wrong, classes)
    assert "'lost card'" in next(suggest_descriptions(classes))
    assert not [*suggest_descriptions(Classes.of(["LABEL_0", "LABEL_1"], ""))]


def described(toy, features, **more):
    given = given_objects(toy.head, toy.parts, description_features=features)
    return assemble(replace(given, **more), DataSettings(), None)


def some(toy):
    features = toy.weight.copy()
    features[0], features[2] = np.nan, 0
    return features


def test_descriptions_belong_to_no_part_and_no_count(toy):
    bundle, plain = described(toy, some(toy)), toy.bundle()
    rows = [1, *range(3, 12)]
    assert bundle.descriptions.labels.tolist() == rows
    assert np.array_equal(all_rows(bundle.descriptions), toy.weight[rows])
    assert (bundle.counts.tolist(), bundle.val.digest) == (list(COUNTS), plain.val.digest)
    by_label = described(toy, {row: torch.tensor(toy.weight[row]) for row in reversed(rows)})
    assert by_label.fingerprint == bundle.fingerprint != plain.fingerprint
    fixed = correct(toy.head, **toy.parts, method="shift", description_features=some(toy))
    assert fixed.metrics["fingerprint"] == bundle.fingerprint


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda features: features[1:], r"shape \(11, 8\).*12 classes of width 8"),
        (lambda features: features.T, r"shape \(8, 12\)"),
        (lambda features: np.where(np.arange(8) == 3, np.inf, features), "column 3 is inf"),
        (lambda features: {1: features[1, :5]}, "5 values"),
        (lambda features: ["a text"] * 12, "row of features for each class"),
    ],
)
def test_features_that_do_not_fit_the_head_are_refused(toy, change, cause):
    with pytest.raises(InputError, match=cause):
        CachedFeatures(toy.head, **toy.parts, description_features=change(toy.weight))


def test_a_file_of_descriptions_is_part_of_the_input(toy, tmp_path):
    toy.save(tmp_path)
    np.save(path := tmp_path / "description_features.npy", some(toy))
    files = {"features": str(tmp_path), "classifier": str(tmp_path / "head.npz")}
    settings = DataSettings(**files, description_features=str(path))
    assert load_bundle(settings, None).fingerprint == described(toy, some(toy)).fingerprint
    assert path in input_files(settings)


def with_everything(toy):
    groups = {"train": np.arange(560) // 2, "val": 270 + np.arange(180) // 3}
    return described(toy, some(toy), counts=np.array([9000, *COUNTS[1:]]), groups=groups)


def test_a_bundle_folder_keeps_descriptions_counts_and_groups(toy, tmp_path):
    write_bundle(bundle := with_everything(toy), tmp_path / "new")
    for folder in (tmp_path / "new", ROOT / "tests/fixtures/bundle_format_2"):
        stored = load_bundle(DataSettings(features=str(folder)), None)
        assert stored.counts[:2].tolist() == [9000, 6]
        assert stored.val.groups.tolist() == (np.arange(150) // 3).tolist()
        assert stored.descriptions.labels.tolist() == [1, *range(3, 12)]
        assert stored.fingerprint == bundle.fingerprint


def test_counts_below_the_training_rows_are_refused(toy):
    with pytest.raises(InputError, match=r"counts of 1 class \(0\) are lower"):
        described(toy, None, counts=np.array([1, *COUNTS[1:]]))
