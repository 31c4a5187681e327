"""Several labels a sample, in every form, and the rule that tells them from one label a sample."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from sklearn.metrics import f1_score

from alphanet_pl import CorrectionWarning, InputError, correct
from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.given import ClassList, Given, GivenHead
from alphanet_pl.adapters.labels.matching import match_without_features
from alphanet_pl.adapters.labels.reading import LabelledShard, read_labels
from alphanet_pl.adapters.labels.tasks import resolve_task
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Shard
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL
from alphanet_pl.system.errors import of_kind

TAGS = ["art", "it's", "food, drink", "café", "law", "sea life"]
_GENERATOR = np.random.default_rng(0)
WEIGHT = _GENERATOR.normal(size=(6, 16)).astype(np.float32)
BIAS = np.linspace(-1, -7, 6, dtype=np.float32)
FEATURES = {
    k: _GENERATOR.normal(size=(n, 16)) for k, n in (("train", 300), ("val", 99), ("test", 99))
}
MATRICES = {split: (x @ WEIGHT.T + BIAS > 0).astype(np.int8) for split, x in FEATURES.items()}


def numbers(matrix):
    return [np.flatnonzero(row).tolist() for row in matrix]


def words(matrix):
    return [[TAGS[index] for index in row] for row in numbers(matrix)]


def zero_head(train, n_labels):
    assert train.class_counts(n_labels).all()
    return Head(torch.zeros(n_labels, 16), torch.zeros(n_labels))


def tagged(form=np.asarray, rows=range(6), names=TAGS, splits=MATRICES, classes=None, **settings):
    parts = {
        split: [LabelledShard(Shard(FEATURES[split], split), read_labels(form(matrix), split))]
        for split, matrix in splits.items()
    }
    head = None
    if rows:
        linear = Head.from_arrays(WEIGHT[list(rows)], BIAS[list(rows)], "head")
        head = GivenHead(linear, "the head", names=names and [names[row] for row in rows])
    return assemble(Given(parts, head, classes), DataSettings(**settings), zero_head)


def as_matrix(samples):
    return samples.sets.to_scipy().toarray()


FORMS = {
    "matrix": np.asarray,
    "floats": lambda m: torch.tensor(m).float(),
    "nested lists": lambda m: m.tolist(),
    "column of rows": lambda m: pd.Series(list(m.astype(np.float32))),
    "csr": scipy.sparse.csr_matrix,
    "csc": scipy.sparse.csc_array,
    "sparse tensor": lambda m: torch.tensor(m).to_sparse(),
    "table": lambda m: pd.DataFrame(m == 1, columns=TAGS).iloc[:, ::-1],
    "mixed table": lambda m: pd.DataFrame(m, columns=TAGS).astype({"art": bool}),
    "sparse table": lambda m: pd.DataFrame(m, columns=TAGS).astype(pd.SparseDtype(int, 0)),
    "lists of numbers": numbers,
    "tensors of numbers": lambda m: [torch.tensor(row) for row in numbers(m)],
    "padded lists": lambda m: [(row + [-1] * 6)[:6] for row in numbers(m)],
    "lists of names": words,
    "sets": lambda m: [set(row) or None for row in words(m)],
    "series": lambda m: pd.Series([row or np.nan for row in words(m)]),
    "arrow": lambda m: pa.array(words(m)),
    "bars": lambda m: ["|".join(row) for row in words(m)],
    "bars and spaces": lambda m: pd.Series([" | ".join(row) or None for row in words(m)]),
    "bars of numbers": lambda m: ["|".join(map(str, row)) for row in numbers(m)],
    "json": lambda m: [json.dumps(row) for row in words(m)],
    "json rows": lambda m: [json.dumps(row) for row in m.tolist()],
    "printed lists": lambda m: [str(row) for row in words(m)],
    "printed arrays": lambda m: [str(np.array(row)) for row in words(m)],
    "printed rows": lambda m: [str(row) for row in m.astype(float)],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_label_sets(form):
    bundle = tagged(FORMS[form])
    assert (bundle.task, list(bundle.classes.names)) == (MULTILABEL, TAGS)
    for split, samples in bundle.parts.items():
        assert np.array_equal(as_matrix(samples), MATRICES[split])
    assert not of_kind(bundle.notes, "warning")


@pytest.mark.parametrize("form", ["matrix", "table", "lists of names", "bars", "json"])
def test_a_fitted_head_has_the_labels_of_the_data(form):
    bundle = tagged(FORMS[form], rows=None)
    columns = range(6) if form == "matrix" else [TAGS.index(k) for k in bundle.classes.names]
    assert np.array_equal(as_matrix(bundle.test), MATRICES["test"][:, columns])


def test_a_label_without_training_samples_is_never_predicted_by_a_fitted_head():
    bundle = tagged(rows=None, splits=MATRICES | {"train": MATRICES["train"] * (np.arange(6) != 2)})
    assert (bundle.head.bias < 0).tolist() == [False, False, True, False, False, False]


@pytest.mark.parametrize(
    ("values", "known", "task"),
    [
        ([[1, 0], [0, 1], [0, 0]], (), SINGLE_LABEL),
        (scipy.sparse.eye(3), (), SINGLE_LABEL),
        ([["a"], ["b"]], (), SINGLE_LABEL),
        (["animal|cat", "animal|dog", "animal", "plant|fig"], (), SINGLE_LABEL),
        (["a|b", "a", "b"], ("a", "b", "a|b"), SINGLE_LABEL),
        (["[CLS]", "[unk]"], (), SINGLE_LABEL),
        (["[0, 5]", "[5, 9]"], ("[0, 5]", "[5, 9]"), SINGLE_LABEL),
        (["a, b", "a", "b"], (), SINGLE_LABEL),
        (["a|b", "a", "b"], (), MULTILABEL),
        (["a|b", "a"], ("a", "b"), MULTILABEL),
        ([["a"], []], (), MULTILABEL),
        ([[0, 1], [1, 2]], (), MULTILABEL),
    ],
)
def test_the_task_is_inferred_only_where_it_is_clear(values, known, task):
    assert resolve_task({"train": [read_labels(values, "train")]}, None, known).task is task


def test_a_stated_task_decides():
    def resolved(values, task):
        return resolve_task({"train": [read_labels(values, "train")]}, task)

    for values in (np.eye(3, 2), ["a", "b", None], ["x|a", "x|b", ""], ["a;b", "b", ""]):
        (labels,) = resolved(values, "multilabel").labels["train"]
        assert (len(labels), np.diff(labels.offsets)[-1]) == (3, 0)
        assert not any(mark in str(label) for label in labels.counts for mark in "|;")
    assert len(resolved(["a|b", "a", "b"], "multiclass").labels["train"][0].counts) == 3
    assert "set data.task=multilabel" in resolved(["x|a", "x|b"], None).notes[0]
    with pytest.raises(InputError, match=r"row 1 has several labels.*data.task=multilabel"):
        resolved([[1, 0], [1, 1]], "multiclass")


def test_test_labels_do_not_decide_the_task():
    one_hot = {split: np.eye(6)[(x @ WEIGHT.T).argmax(1)] for split, x in FEATURES.items()}
    with pytest.raises(InputError, match=r"test: row \d+ has several labels"):
        tagged(splits=one_hot | {"test": MATRICES["test"]})
    assert tagged(splits=MATRICES | {"val": one_hot["val"]}).val.sets.sizes.eq(1).all()


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (lambda m: 0.1 + 0.8 * m, "Soft labels cannot be used"),
        (lambda m: (0.1 + 0.8 * m).tolist(), "soft labels cannot be used"),
        (lambda m: (2 * m).tolist(), "often repeat a value"),
        (lambda m: m[:, :5], "5 columns of labels, but the head has 6"),
        (lambda m: np.c_[m, m[:, 0]], "If the last columns are new labels"),
        (lambda m: [[k + 1 for k in row] for row in numbers(m)], "count from 1"),
        (lambda m: [[k.replace("law", "Law") for k in row] for row in words(m)], "spelt"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(form, cause):
    with pytest.raises(InputError, match=cause):
        tagged(form)


@pytest.mark.parametrize("form", ["matrix", "table", "lists of numbers", "bars"])
def test_new_labels_are_added(form):
    bundle = tagged(FORMS[form], rows=range(4), new_classes="add")
    assert bundle.changes.is_new.tolist() == [False] * 4 + [True] * 2
    assert np.array_equal(as_matrix(bundle.train), MATRICES["train"])
    assert (bundle.head.scores(torch.randn(50, 16))[:, 4:] < 0).all()


def test_labels_that_the_head_lacks_get_a_warning_and_their_rows_stay():
    bundle = tagged(words, rows=range(5))
    assert np.array_equal(as_matrix(bundle.test), MATRICES["test"][:, :5])
    assert all("data.new_classes=add" in each for each in of_kind(bundle.notes, "warning"))
    assert len(of_kind(bundle.notes, "warning")) == 3


def test_test_labels_that_the_head_lacks_count_as_misses_unless_they_are_retired():
    splits = {split: (x, numbers(MATRICES[split])) for split, x in FEATURES.items()}
    with pytest.warns(CorrectionWarning) as caught:
        fixed = correct((WEIGHT[:5], BIAS[:5]), **splits, method="threshold")
    assert any("test labels count as misses" in str(each.message) for each in caught)
    predicted = np.c_[np.asarray(fixed.predict(FEATURES["test"])), np.zeros(99, int)]
    for average in ("micro", "macro"):
        served = 100 * f1_score(MATRICES["test"], predicted, average=average, zero_division=0)
        assert fixed.metrics["result"]["test"][f"f1_{average}"]["overall"] == pytest.approx(served)
    for changes in ({"class_map": {"sea life": None}}, {"keep_classes": TAGS[:3]}):
        assert tagged(words, rows=range(5), **changes).unknown_labels is None


@pytest.mark.parametrize("form", [np.asarray, numbers])
def test_one_label_is_refused_as_a_multilabel_task(form):
    splits = {split: (x, form(MATRICES[split][:, :1])) for split, x in FEATURES.items()}
    with pytest.raises(InputError, match="One label is a binary problem"):
        correct((WEIGHT[:1], BIAS[:1]), **splits, task="multilabel")


def test_the_headings_of_a_table_are_the_labels_of_a_fitted_head():
    bundle = tagged(lambda m: m if len(m) < 100 else pd.DataFrame(m, columns=TAGS), rows=None)
    assert list(bundle.classes.labels) == TAGS
    assert np.array_equal(as_matrix(bundle.test), MATRICES["test"])


def test_validation_data_can_come_from_test_data_alone():
    bundle = tagged(splits={"test": MATRICES["test"]}, val_from_test=0.5)
    assert bundle.with_val_from_test(0.5).task is MULTILABEL


def test_labels_are_merged_and_retired():
    bundle = tagged(class_map={"it's": "art", "law": None})
    matrix = MATRICES["val"]
    expected = np.c_[matrix[:, 0] | matrix[:, 1], matrix[:, [2, 3, 5]]]
    assert np.array_equal(as_matrix(bundle.val), expected)
    predicted = bundle.head.scores(torch.tensor(FEATURES["val"]).float()).numpy() > 0
    assert np.array_equal(predicted[:, 1:], expected[:, 1:])
    assert (predicted[:, 0] == expected[:, 0]).mean() > 0.75


def test_a_multilabel_bundle_can_lack_training_data_and_cannot_be_made_imbalanced():
    bundle = tagged(splits={"val": MATRICES["val"]})
    assert (bundle.task, len(bundle.train), bundle.counts_are_estimated) == (MULTILABEL, 0, True)
    with pytest.raises(InputError, match="one label for each input"):
        tagged(imbalance=10)


def test_the_columns_take_the_listed_classes_and_need_no_features():
    assert tagged(names=None, classes=ClassList(TAGS, "classes")).classes.labels == TAGS
    head = GivenHead(Head.from_arrays(WEIGHT, BIAS, "head"), "the model", names=TAGS)
    labels = read_labels(FORMS["bars"](MATRICES["val"]), "val")
    sets = match_without_features({"train": labels}, head).label_sets["train"]
    assert np.array_equal(sets.to_scipy().toarray(), MATRICES["val"])


def test_rows_of_label_sets_can_be_selected():
    labels = read_labels([["a", "b"], [], ["c"], ["b", "c"]], "table").only(np.array([3, 1, 0]))
    assert (labels.offsets.tolist(), labels.codes.tolist()) == ([0, 2, 2, 4], [1, 2, 0, 1])
    assert labels.first_row("c") == 3


def test_sparse_labels_are_never_made_dense():
    n_rows, n_labels = 20_000, 5000
    generator = np.random.default_rng(0)
    pairs = np.arange(n_rows).repeat(2), generator.permutation(2 * n_rows) % n_labels
    matrix = scipy.sparse.csr_array((np.ones(2 * n_rows, bool), pairs))
    features = Shard(generator.normal(size=(n_rows, 4)), "train")
    head = GivenHead(Head(torch.zeros(n_labels, 4), torch.zeros(n_labels)), "the head")
    tracemalloc.start()
    given = Given({"train": [LabelledShard(features, read_labels(matrix, "train"))]}, head)
    bundle = assemble(given, DataSettings(), None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert int(bundle.counts.sum()) == matrix.nnz
    assert peak < n_rows * n_labels / 3
