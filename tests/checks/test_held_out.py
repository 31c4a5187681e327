"""Held-out rows stay held out, and rows that repeat naturally raise no alarm."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.tree import DecisionTreeClassifier

from alphanet_pl import InputError, correct, correct_scores
from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.labels import matching
from alphanet_pl.adapters.labels.groups import find_groups
from alphanet_pl.adapters.objects.arrays import given_objects
from alphanet_pl.adapters.scores import given_scores
from alphanet_pl.checks.copies import join_groups
from alphanet_pl.sklearn import LongTailClassifier
from alphanet_pl.system.errors import of_kind
from tests.checks.ordinary import bag_of_words, categorical_table, draw, mixed_table
from tests.toy import COUNTS, Toy


def bundled(head, parts, **more):
    return assemble(given_objects(head, parts, **more), DataSettings(), None)


def warnings_of(bundle):
    """Join the warnings about rows. Many heads here are dummies, and rightly near chance."""
    return " ".join(each for each in of_kind(bundle.notes, "warning") if "chance" not in each)


def joined(*pairs):
    return tuple(map(np.concatenate, zip(*pairs, strict=True)))


def rows(pair, chosen):
    return pair[0][chosen], pair[1][chosen]


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_training_rows_are_left_out_of_validation(noise):
    toy = Toy(width=32)
    x, y = rows(toy.parts["train"], slice(40))
    x = x * (1 + noise * np.random.default_rng(0).normal(size=x.shape))
    bundle = bundled(toy.head, toy.parts | {"val": joined((x, y), toy.parts["val"])})
    assert bundle.fingerprint == toy.bundle().fingerprint
    assert "40 of 220 validation rows are also training rows" in warnings_of(bundle)


def test_validation_data_that_is_training_data_gives_the_result_without_any(toy):
    train, test = toy.parts["train"], toy.parts["test"]
    leaked = correct(toy.head, train, rows(train, slice(200)), test, method="logit_adjust")
    assert torch.equal(leaked.bias, correct(toy.head, train, method="logit_adjust").bias)
    assert "That leaves no validation data" in leaked.metrics["warnings"][0]


@pytest.mark.parametrize(("other", "name"), [("train", "training"), ("val", "validation")])
def test_test_rows_are_warned_of_and_change_nothing(toy, other, name):
    test = joined(rows(toy.parts[other], slice(30)), toy.parts["test"])
    bundle = bundled(toy.head, toy.parts | {"test": test})
    assert f"30 of 210 test rows are also {name} rows" in warnings_of(bundle)
    assert (len(bundle.test), bundle.val.digest) == (210, toy.bundle().val.digest)


def test_an_overlap_that_no_figure_could_show_changes_nothing():
    toy = Toy(each=200)
    toy.parts["val"] = joined(
        rows(toy.parts["train"], [0]), toy.parts["val"], rows(toy.parts["val"], [0])
    )
    bundle = toy.bundle()
    assert (len(bundle.val), bundle.val.groups, bundle.notes) == (2402, None, ())


def test_copies_share_a_group_within_each_part(toy):
    bundle = bundled(toy.head, {part: joined(pair, pair) for part, pair in toy.parts.items()})
    for samples in bundle.parts.values():
        assert samples.groups.tolist() == 2 * list(range(len(samples) // 2))
    assert "180 of 360 validation rows are copies" in " ".join(bundle.notes)
    assert warnings_of(bundle).startswith("560 of 1,120 training rows are copies of others")


def test_validation_from_test_takes_whole_groups_and_no_training_row(toy):
    train, test = toy.parts["train"], toy.parts["test"]
    parts = {"train": train, "test": joined(rows(train, slice(90)), test, test)}
    bundle = bundled(toy.head, parts).with_val_from_test(0.5)
    assert bundle.val.features.selection.min() >= 90
    assert set(bundle.val.groups.unique(return_counts=True)[1].tolist()) == {2}


def subjects(seed, counts, noise=0.15):
    centres = 0.35 * np.random.default_rng(0).normal(size=(len(counts), 64))
    generator = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(counts)), counts)
    ids = np.repeat(np.arange(len(labels)), 6)
    own = centres[labels] + generator.normal(size=(len(labels), 64))
    return (
        (centres, None),
        (own[ids] + noise * generator.normal(size=(len(ids), 64)), labels[ids]),
        ids,
    )


def test_near_copies_are_warned_of_and_groups_leave_them_out():
    head, pair, ids = subjects(1, [120, 60, 30, 10, 3, 3])
    is_val = np.arange(len(ids)) % 6 == 0
    parts = {"train": rows(pair, ~is_val), "val": rows(pair, is_val)}
    assert "suspiciously near" in warnings_of(bundled(head, parts))
    _, fresh, new_ids = subjects(2, [5] * 6)
    assert not warnings_of(bundled(head, parts | {"val": fresh}))
    groups = {"train": ids[~is_val].astype(float), "val": [*ids[is_val], *(new_ids + 1000)]}
    bundle = bundled(head, parts | {"val": joined(parts["val"], fresh)}, groups=groups)
    assert "226 of 406 validation rows" in warnings_of(bundle)
    assert bundle.val.groups.tolist() == new_ids.tolist()


def test_tight_clusters_within_classes_get_a_note_and_no_warning():
    n_noted = 0
    for seed in range(21):
        generator = np.random.default_rng(seed)
        centres = generator.normal(size=(3, 40, 32)) + 3 * np.eye(3, 32)[:, None]
        labels = generator.integers(3, size=400)
        spread = generator.choice([0.01, 1], (400, 1))
        noise = spread * generator.normal(size=(400, 32))
        pair = centres[labels, generator.integers(40, size=400)] + noise, labels
        parts = {"train": rows(pair, slice(300)), "val": rows(pair, slice(300, None))}
        bundle = bundled((np.eye(3, 32), None), parts)
        assert not warnings_of(bundle)
        n_noted += "augmentation or SMOTE" in " ".join(bundle.notes)
    assert n_noted > 15


@pytest.mark.parametrize("width", [8, 64])
def test_smote_before_the_split_is_warned_of(width):
    toy, generator = Toy(width=width), np.random.default_rng(0)
    pair = toy.parts["train"]
    for label in range(12):
        own = toy.parts["train"][0][toy.parts["train"][1] == label]
        nearest = np.linalg.norm(own[:, None] - own, axis=2).argsort()[:, 1:6]
        first = generator.integers(len(own), size=130 - len(own))
        second = nearest[first, generator.integers(nearest.shape[1], size=len(first))]
        made = own[first] + generator.random((len(first), 1)) * (own[second] - own[first])
        pair = joined(pair, (made.astype(np.float32), np.full(len(made), label)))
    order = generator.permutation(len(pair[1]))
    parts = {"train": rows(pair, order[300:]), "val": rows(pair, order[:300])}
    assert "SMOTE" in warnings_of(bundled(toy.head, parts))


def test_a_few_training_rows_in_half_precision_are_warned_of():
    toy = Toy(width=32)
    x, y = rows(toy.parts["train"], slice(20))
    rounded = torch.from_numpy(x).bfloat16().float().numpy()
    bundle = bundled(toy.head, toy.parts | {"val": joined((rounded, y), toy.parts["val"])})
    assert "About 10% of the validation rows lie suspiciously near" in warnings_of(bundle)


@pytest.mark.parametrize("width", [1, 2, 3, 64])
def test_rows_that_lie_densely_are_not_near_copies(width):
    generator = np.random.default_rng(0)
    lift = generator.normal(size=(min(width, 2), width))

    def draw(count):
        labels = generator.integers(2, size=count)
        return np.tanh((generator.normal(size=(count, len(lift))) + labels[:, None]) @ lift), labels

    bundle = bundled((np.ones((2, width)), None), {"train": draw(8000), "val": draw(2000)})
    assert (len(bundle.val), warnings_of(bundle)) == (2000, "")


def test_clusters_that_classes_share_are_not_near_copies():
    generator = np.random.default_rng(0)
    centres = 10 * generator.normal(size=(12, 32))

    def draw(count):
        labels, noise = generator.integers(3, size=count), generator.normal(size=(count, 32))
        return centres[generator.integers(12, size=count)] + noise + np.eye(32)[labels], labels

    assert not warnings_of(bundled((np.eye(3, 32), None), {"train": draw(300), "val": draw(60)}))


def test_rows_that_the_estimator_holds_out_are_not_searched_for_an_offset(monkeypatch, toy):
    searched = []
    monkeypatch.setattr(matching, "find_offset", lambda part, _: searched.append(part.name))
    LongTailClassifier(method="shift").fit(*toy.parts["train"])
    x_val, y_val = toy.parts["val"]
    LongTailClassifier(method="shift").fit(*toy.parts["train"], X_val=x_val, y_val=y_val)
    assert searched == ["train", "train", "val"]


def test_groups_of_validation_rows_follow_the_rows_that_are_kept(toy):
    x, y = toy.parts["val"]
    ids = [None, None, *(f"patient {row // 2}" for row in range(2, 180))]
    parts = toy.parts | {"val": (x, np.where(np.arange(180) == 2, -1, y))}
    assert bundled(toy.head, parts, groups=ids).val.groups[:5].tolist() == [0, 1, 2, 3, 3]
    assert bundled(toy.head, toy.parts, groups=ids).fingerprint != toy.bundle().fingerprint
    assert "2 validation rows have no group id" in bundled(toy.head, toy.parts, groups=ids).notes[0]
    assert "only 1 group," in warnings_of(bundled(toy.head, toy.parts, groups=np.zeros(180)))
    for groups, cause in ((ids[1:], "179 ids for the 180 rows of val"), ({"dev": ids}, "'dev'")):
        with pytest.raises(InputError, match=cause):
            correct(toy.head, **toy.parts, groups=groups)


def categorical(generator, count, columns, levels, noise):
    values = generator.integers(levels, size=(count, columns))
    labels = (values[:, :3].sum(axis=1) + noise * generator.normal(size=count)) > 2 * (levels - 1)
    return np.eye(levels)[values].reshape(count, -1), labels.astype(int)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(("columns", "levels"), [(3, 3), (5, 4), (8, 4), (14, 2)])
def test_categorical_rows_repeat_naturally_but_a_leak_among_them_is_found(columns, levels, noise):
    generator = np.random.default_rng(0)
    sizes = {"train": 2000, "val": 500, "test": 500}
    parts = {k: categorical(generator, n, columns, levels, noise) for k, n in sizes.items()}
    head = np.zeros((2, columns * levels)), None
    bundle = bundled(head, parts)
    assert (len(bundle.val), bundle.val.groups, warnings_of(bundle)) == (500, None, "")
    assert find_groups(*parts["train"]) is None
    if columns > 5:
        assert bundled(head, parts | {"val": rows(parts["train"], slice(500))}).val is None


@pytest.mark.parametrize(
    "model", [DecisionTreeClassifier(max_depth=6), RandomForestClassifier(5, random_state=0)]
)
def test_scores_of_trees_repeat_naturally(toy, model):
    model.fit(*toy.parts["train"])
    parts = {part: (model.predict_proba(x), y) for part, (x, y) in toy.parts.items()}
    assert not warnings_of(bundled((np.eye(12), None), parts))
    metrics = correct_scores(parts["val"], COUNTS, parts["test"]).metrics
    assert not any(" rows " in text for text in metrics["notes"] + metrics["warnings"])


def test_scores_that_are_all_given_twice_are_copies(toy):
    x, y = joined(toy.parts["val"], toy.parts["val"])
    given, _ = given_scores({"val": (x @ toy.weight.T, y)}, COUNTS, "logits", None, None)
    assert assemble(given, DataSettings(), None).val.groups.max() == 179


RAW = {
    "array": lambda x: x,
    "two columns": lambda x: x[:, :2],
    "lists": lambda x: x.tolist(),
    "missing values": lambda x: np.where(x > 1, np.nan, x),
    "sparse": scipy.sparse.csr_matrix,
    "table": lambda x: pd.DataFrame(x).assign(town=np.where(x[:, 0] > 0, "a", None)),
    "texts": lambda x: [f"text {row[0]}" for row in x],
    "column of texts": lambda x: pd.Series([f"text {row[0]}" for row in x]),
    "dicts": lambda x: [{"size": row[0]} for row in x],
}


@pytest.mark.parametrize("form", RAW)
def test_an_oversamplers_copies_are_found_in_what_an_estimator_takes(toy, form):
    x, y = toy.parts["train"]
    extra = np.random.default_rng(0).choice(np.flatnonzero(y == 7), 127)
    drawn = np.r_[np.arange(len(y)), extra]
    assert find_groups(RAW[form](x), y) is None
    assert find_groups(RAW[form](x[drawn]), y[drawn]).tolist() == drawn.tolist()


def test_groups_join_through_chains():
    order = np.random.default_rng(0).permutation(1000)
    assert not join_groups(order // 2, (order + 1) // 2).any()
    found = find_groups(["a", "b", "b", "c", "d"], np.zeros(5), groups=[7, 7, 8, 8, 9])
    assert found.tolist() == [0, 0, 0, 0, 1]


def test_many_frames_of_one_subject_are_near_copies():
    generator = np.random.default_rng(0)
    labels = np.repeat([0, 1], 15 * 40)
    features = generator.normal(size=(30, 32)).repeat(40, axis=0) + labels[:, None]
    pair = features + 0.1 * generator.normal(size=features.shape), labels
    is_val = np.arange(len(labels)) % 5 == 0
    parts = {"train": rows(pair, ~is_val), "val": rows(pair, is_val)}
    assert "suspiciously near" in warnings_of(bundled((np.outer([0, 1], np.ones(32)), None), parts))


@pytest.mark.parametrize("kind", [categorical_table, mixed_table, bag_of_words])
def test_a_leak_in_discrete_data_is_found(kind):
    n_tried = 0
    for seed in range(8):
        head, parts = draw(kind, seed)
        _, sizes = np.unique(parts["train"][0], axis=0, return_counts=True)
        # Where most rows have a twin anyway, a leak cannot be seen and changes little.
        if (sizes == 1).sum() > 0.7 * sizes.sum():
            parts["val"] = joined(rows(parts["train"], slice(100)), parts["val"])
            assert "also training rows" in warnings_of(bundled(head, parts))
            n_tried += 1
    assert n_tried >= 3


def test_rows_of_zeros_do_not_hide_a_leak():
    toy = Toy(width=32)
    toy.parts["train"][0][-20:] = toy.parts["val"][0][:6] = 0
    assert not warnings_of(toy.bundle())
    toy.parts["val"] = joined(rows(toy.parts["train"], slice(10)), toy.parts["val"])
    assert "10 of 190 validation rows are also training rows" in warnings_of(toy.bundle())


def test_test_rows_do_not_decide_which_validation_rows_are_kept():
    toy = Toy(width=32)
    leaked = rows(toy.parts["train"], slice(3))
    parts = {"train": toy.parts["train"], "val": joined(leaked, toy.parts["val"])}
    # With these, a leaked row would have many copies with different labels, as an empty input has.
    test = joined((leaked[0][[0] * 6], np.arange(6)), toy.parts["test"])
    with_test = bundled(toy.head, parts | {"test": test})
    assert with_test.val.digest == bundled(toy.head, parts).val.digest == toy.bundle().val.digest


def test_test_rows_do_not_link_a_validation_row_to_a_training_row():
    toy = Toy(width=32)
    x, y = rows(toy.parts["train"], [0])
    parts = {"train": toy.parts["train"], "val": joined((x + 0.001, y), toy.parts["val"])}
    # Each of these is a copy of the next up to rounding, and they lead from one row to the other.
    chain = x + np.linspace(0, 0.001, 2000)[:, None], y.repeat(2000)
    assert len(bundled(toy.head, parts | {"test": chain}).val) == len(parts["val"][1])
