"""Several labels a sample, in users' files, in bundle folders and in scikit-learn."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import f1_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MultiLabelBinarizer

from alphanet_pl import InputError, correct
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.bundle_folder import write_bundle
from alphanet_pl.adapters.files.loading import load_bundle
from alphanet_pl.adapters.tables.texts import read_text_parts
from alphanet_pl.sklearn import LongTailClassifier
from tests.toy import ROOT

NAMES = np.array(["card", "fee", "lost pin", "top-up"])
WEIGHT, BIAS = 3 * np.eye(4, 5, dtype=np.float32), np.float32([-3, -4, -5, -7])


def tagged(seed, size=120):
    generator = np.random.default_rng(seed)
    y = (generator.random((size, 4)) < [0.5, 0.3, 0.2, 0.08]).astype(int)
    y[[0, -1]] = 0
    return generator.normal(2.5 * y @ np.eye(4, 5)).astype(np.float32), y


SPLITS = {"train": tagged(0), "val": tagged(1)}


def numbers(y):
    return [np.flatnonzero(row).tolist() for row in y]


def names(y):
    return [NAMES[row > 0].tolist() for row in y]


def joined(lists):
    return ["|".join(map(str, each)) for each in lists]


def table(x, **columns):
    return pd.DataFrame(x).add_prefix("f").assign(**columns)


def in_table(suffix, cells):
    def write(path, x, y):
        frame, file = table(x, labels=cells(y)), f"{path}.{suffix}"
        if suffix == "jsonl":
            Path(file).write_text("\n".join(map(json.dumps, frame.to_dict("records"))))
        else:
            getattr(frame, f"to_{suffix}")(file)

    return write


def apart(write_labels):
    def write(path, x, y):
        np.save(f"{path}_features.npy", x)
        write_labels(f"{path}_labels", y)

    return write


def with_class_labels(path, x, y):
    feature = {"_type": "List", "feature": {"_type": "ClassLabel", "names": [*NAMES[::-1]]}}
    metadata = {"huggingface": json.dumps({"info": {"features": {"labels": feature}}})}
    columns = {"embedding": x.tolist(), "labels": numbers(y[:, ::-1])}
    pq.write_table(pa.table(columns, metadata=metadata), f"{path}.parquet")


def with_prefix(path, x, y):
    matrix = sparse.csr_array(y)
    arrays = {f"y_{key}": getattr(matrix, key) for key in ("data", "indices", "indptr", "shape")}
    np.savez(path, x=x, **arrays)


def all_sparse(path, x, y):
    sparse.save_npz(f"{path}_x.npz", sparse.csr_matrix(x))
    sparse.save_npz(f"{path}_y.npz", sparse.coo_array(y))


WRITERS = {
    "npz": lambda path, x, y: np.savez(path, features=x, labels=y),
    "npy": apart(lambda path, y: np.save(path, y.astype(bool))),
    "csc": apart(lambda path, y: sparse.save_npz(path, sparse.csc_matrix(y))),
    "csr with a prefix": with_prefix,
    "sparse features too": all_sparse,
    "lines": apart(lambda p, y: Path(f"{p}.txt").write_text("\n".join(joined(names(y))) + "\n")),
    "one column": apart(
        lambda p, y: pd.DataFrame({"labels": joined(numbers(y))}).to_csv(f"{p}.csv", index=False)
    ),
    "one column and an index": apart(
        lambda p, y: pd.DataFrame({"labels": joined(numbers(y))}).to_csv(f"{p}.csv")
    ),
    "a table of 0 and 1": apart(
        lambda p, y: pd.DataFrame(y, columns=NAMES).iloc[:, ::-1].to_csv(f"{p}.csv")
    ),
    "savetxt": apart(lambda path, y: np.savetxt(f"{path}.csv", y, "%d", ",")),
    "class labels": with_class_labels,
    **{
        f"{suffix} with {kind}": in_table(suffix, cells)
        for suffix in ("csv", "parquet", "jsonl")
        for kind, cells in {
            "numbers": numbers,
            "names": names,
            "bars": lambda y: joined(names(y)),
            "numbers and bars": lambda y: joined(numbers(y)),
            "json": lambda y: [*map(json.dumps, names(y))],
            "numbers as json": lambda y: [*map(json.dumps, numbers(y))],
            "rows of 0 and 1": np.ndarray.tolist,
        }.items()
    },
}


@pytest.fixture
def load(tmp_path):
    np.savez(tmp_path / "head.npz", weight=WEIGHT, bias=BIAS, class_names=NAMES)

    def load(write=None, **settings):
        for split, pair in SPLITS.items() if write else ():
            write(tmp_path / split, *pair)
        stated = {"features": str(tmp_path), "classifier": str(tmp_path / "head.npz"), **settings}
        return load_bundle(DataSettings(**stated), None)

    return load


def assert_same_labels(bundle):
    assert list(bundle.classes.names) == NAMES.tolist()
    for split, (_, y) in SPLITS.items():
        assert np.array_equal(bundle.parts[split].sets.to_scipy().toarray(), y)


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_gives_the_same_labels(load, name):
    assert_same_labels(load(WRITERS[name]))


def test_a_column_for_each_label_and_a_split_without_them(load, tmp_path):
    def write(path, x, y):
        cells = np.where(y, 1, np.nan)
        table(x, **{f"tag_{i}": column for i, column in enumerate(cells.T)}).to_csv(f"{path}.csv")

    table(tagged(2)[0]).to_csv(tmp_path / "test.csv")
    bundle = load(write, labels_key="tag_*")
    assert_same_labels(bundle)
    assert bundle.test is None
    with pytest.raises(InputError, match="row 0: the label column 'f4' holds"):
        load(labels_key="tag_*,f4")


def test_a_damaged_sparse_matrix_is_refused(load, tmp_path):
    np.savez(tmp_path / "train_y.npz", data=[1], indices=[9], indptr=[0, 1], shape=[1, 4])
    with pytest.raises(InputError, match="not a whole sparse matrix"):
        load()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_texts_keep_their_cells_of_labels(tmp_path, suffix):
    cells = ["a|b", None, "b"] if suffix == "csv" else [[0, 1], [], [1]]
    frame = pd.DataFrame({"text": ["one", "two", "three"], "labels": cells})
    getattr(frame, f"to_{suffix}")(tmp_path / f"train.{suffix}", index=False)
    found = read_text_parts(tmp_path)["train"].labels
    assert [cell.tolist() if suffix == "parquet" else cell for cell in found[::2]] == cells[::2]
    assert pd.isna(found[1]) if suffix == "csv" else len(found[1]) == 0


def test_a_bundle_folder_reads_back_and_the_stored_one_still_opens(load, tmp_path, cli):
    original = load(WRITERS["npz"])
    write_bundle(original, tmp_path / "bundle")
    for folder in (tmp_path / "bundle", ROOT / "tests/fixtures/bundle_format_3_multilabel"):
        stored = load(features=str(folder), classifier=None)
        assert_same_labels(stored)
        assert stored.fingerprint == original.fingerprint
    x, y = SPLITS["val"]
    expected = 100 * f1_score(y, x @ WEIGHT.T + BIAS > 0, average="micro")
    lines = cli("inspect", tmp_path / "bundle").out.splitlines()
    assert next(line for line in lines if line.startswith("val")).endswith(f"{expected:.1f}")
    np.save(tmp_path / "bundle/val_labels.npy", [[0], [4]])
    with pytest.raises(InputError, match="pairs of a row and a label"):
        load(features=str(tmp_path / "bundle"))


def macro_f1(model, x, y):
    return pytest.approx(100 * f1_score(y, model.predict(x), average="macro"), abs=0.01)


@pytest.mark.filterwarnings("ignore:Label not")
@pytest.mark.parametrize(
    ("estimator", "absent"),
    [
        (OneVsRestClassifier(LogisticRegression()), 3),
        (OneVsRestClassifier(LogisticRegression()), 0),
        (MultiOutputClassifier(LogisticRegression()), None),
        (RidgeClassifier(), None),
    ],
)
def test_multilabel_estimators_are_read_as_they_predict(estimator, absent):
    (x, y), val = SPLITS.values()
    y = y * (np.arange(4) != absent)
    fixed = correct(estimator.fit(x, y), (x, y), val, method="threshold")
    assert fixed.metrics["baseline"]["val"]["f1_macro"]["overall"] == macro_f1(estimator, *val)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix])
def test_an_indicator_matrix_gives_a_plain_one_vs_rest_classifier(kind):
    (x, y), (x_val, y_val) = SPLITS.values()
    fixed = LongTailClassifier().fit(x, kind(y), X_val=x_val, y_val=kind(y_val))
    stored = pickle.dumps(fixed.corrected_estimator_)
    plain = pickle.loads(stored)
    assert (type(plain), b"alphanet_pl" in stored) == (OneVsRestClassifier, False)
    assert sparse.issparse(plain.predict(x)) == sparse.issparse(kind(y))
    result = fixed.correction_.metrics["result"]["val"]["f1_macro"]["overall"]
    assert result == macro_f1(plain, x_val, y_val)
    above = fixed.predict_proba(x_val) > fixed.correction_.thresholds
    assert np.array_equal(above, plain.predict_proba(x_val) > 0.5)


def test_a_frozen_tagger_keeps_two_labels_or_gains_one():
    x, y = SPLITS["train"]
    frozen = FrozenEstimator(OneVsRestClassifier(LogisticRegression()).fit(x, y[:, :3]))
    kept = LongTailClassifier(frozen, keep_classes=[0, 2]).fit(x, y[:, :3]).corrected_estimator_
    assert (kept.classes_.tolist(), kept.predict(x).shape) == ([0, 2], (len(x), 2))
    wider = LongTailClassifier(frozen, new_classes="add").fit(x, y).corrected_estimator_
    assert f1_score(SPLITS["val"][1], wider.predict(SPLITS["val"][0]), average=None)[3] > 0.3


SCORE_WITHOUT_US = """
import pickle, sys
sys.modules["alphanet_pl"] = None
from sklearn.metrics import f1_score
model, texts, y = pickle.load(sys.stdin.buffer)
present, predicted = y.any(axis=0), model.predict(texts)
print(100 * f1_score(y[:, present], predicted[:, present], average="macro"))
print(100 * f1_score(y, predicted, average="micro"))
"""


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:Label not")
def test_a_tfidf_tagger_scores_what_we_printed_once_it_is_reloaded_without_us(shared):
    table = pd.read_csv(shared / "data/text/nlupp.tsv", sep="\t", quoting=3, keep_default_na=False)
    words = table.text.str.lower().str.findall(r"[a-z]{2,}").map(frozenset)
    table = table[~words.duplicated()].sample(frac=1, random_state=0)
    y = MultiLabelBinarizer().fit_transform(
        [cell.split("|") if cell else [] for cell in table.labels]
    )
    train, val, test = (
        (table.text.iloc[rows].tolist(), y[rows])
        for rows in np.split(np.arange(len(y)), [1500, 2000])
    )
    tagger = OneVsRestClassifier(LogisticRegression(C=10))
    model = make_pipeline(TfidfVectorizer(ngram_range=(1, 2)), tagger).fit(*train)
    fixed = LongTailClassifier(FrozenEstimator(model)).fit(*train, X_val=val[0], y_val=val[1])
    seed = fixed.correction_.metrics["settings"]["seed"]
    metrics = correct(model, train, val, test, seed=seed).metrics
    # Validation rows with the same features as a training row are left out.
    kept = fixed.held_out_rows_
    for printed, samples in (
        (fixed.correction_.metrics["result"]["val"], (np.array(val[0])[kept], val[1][kept])),
        (metrics["result"]["test"], test),
    ):
        content = pickle.dumps((fixed.corrected_estimator_, *samples))
        command = [sys.executable, "-c", SCORE_WITHOUT_US]
        served = subprocess.run(command, input=content, capture_output=True, check=True).stdout
        expected = [printed[key]["overall"] for key in ("f1_macro", "f1_micro")]
        assert [*map(float, served.split())] == pytest.approx(expected, abs=0.01)
    before, after = (
        metrics[side]["test"]["f1_macro"]["overall"] for side in ("baseline", "result")
    )
    assert after > before + 10
