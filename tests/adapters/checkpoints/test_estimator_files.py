"""scikit-learn's linear models, out of joblib files and pickles."""

import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pyarrow
import pytest
import torch
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC

from alphanet_pl import InputError
from alphanet_pl.adapters.checkpoints.export import export_head
from alphanet_pl.adapters.checkpoints.loading import open_head
from alphanet_pl.core.head import Head
from tests.toy import Payload, Toy

X, Y = Toy(counts=(30, 20, 10)).parts["train"]
NAMES = np.array(["tea", "ale", "gin"], dtype=object)[Y]


def check_predictions(path, model):
    stored = open_head(path, None, width=8, classes=len(model.classes_))
    rows = stored.head().scores(torch.from_numpy(X)).argmax(dim=1).numpy()
    assert stored.class_labels[rows].tolist() == model.predict(X).tolist()
    assert not stored.notes


@pytest.mark.parametrize("compress", [0, 3, "gzip", "bz2", "xz", "lzma", "lz4", "pickle"])
def test_each_way_to_save(tmp_path, caplog, compress):
    model, path = LogisticRegression().fit(X, NAMES), tmp_path / "model"
    joblib.dump(model, path, compress=0 if compress in ("lz4", "pickle") else compress)
    if compress == "lz4":
        path.write_bytes(pyarrow.compress(path.read_bytes(), "lz4", asbytes=True))
    elif compress == "pickle":
        path.write_bytes(pickle.dumps(model))
    check_predictions(path, model)
    assert not caplog.text


@pytest.mark.parametrize(
    "fit",
    [
        lambda: LinearSVC(fit_intercept=False).fit(X, 10 * Y),
        lambda: RidgeClassifier().fit(X, NAMES),
        lambda: RidgeClassifier().fit(X, Y == 1),
        lambda: GridSearchCV(LogisticRegression(), {"C": [1, 2]}, cv=2).fit(X, Y),
        lambda: Pipeline([("a", "passthrough"), ("b", LogisticRegression())]).fit(X, Y),
        lambda: OneVsRestClassifier(LogisticRegression(solver="liblinear")).fit(X, NAMES),
        lambda: OneVsRestClassifier(LinearSVC()).fit(X, Y == 1),
        lambda: FrozenEstimator(LogisticRegression().fit(X, Y)),
    ],
)
def test_each_kind_of_linear_model(tmp_path, fit):
    joblib.dump(model := fit(), tmp_path / "model")
    check_predictions(tmp_path / "model", model)


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (lambda: make_pipeline(StandardScaler(), LogisticRegression()).fit(X, Y), "StandardScaler"),
        (lambda: OneVsOneClassifier(LogisticRegression()).fit(X, Y), "OneVsOneClassifier"),
        (lambda: SVC(kernel="linear").fit(X, Y), "SVC, with no coef_"),
        (lambda: LinearRegression().fit(X, Y), "LinearRegression without one class"),
        (lambda: LogisticRegression().fit(X, Y).sparsify(), "sparse matrix"),
    ],
)
def test_what_is_more_or_less_than_a_linear_classifier_is_named(tmp_path, fit, cause):
    joblib.dump(fit(), tmp_path / "model")
    with pytest.raises(InputError, match=cause):
        open_head(tmp_path / "model", None, width=8, classes=3)


def test_a_pipelines_last_step_can_be_asked_for(tmp_path):
    model = make_pipeline(StandardScaler(), LogisticRegression()).fit(X, Y)
    joblib.dump(model, tmp_path / "model")
    stored = open_head(tmp_path / "model", "steps.1.1", width=8, classes=3)
    np.testing.assert_allclose(stored.head().weight, model[-1].coef_, rtol=1e-6)
    assert "StandardScaler" in stored.notes[0]


def test_a_scaler_saved_beside_the_model_is_named(tmp_path):
    content = {"scaler": StandardScaler().fit(X), "model": LogisticRegression().fit(X, Y)}
    joblib.dump(content, tmp_path / "model")
    (note,) = open_head(tmp_path / "model", None, width=8, classes=3).notes
    assert "also holds scaler (StandardScaler), which" in note


@pytest.mark.parametrize("compress", [0, 3])
def test_damage_gives_a_head_or_a_clear_error(tmp_path, compress):
    path, generator, refused = tmp_path / "model", np.random.default_rng(0), 0
    joblib.dump(make_pipeline(None, LogisticRegression()).fit(X, NAMES), path, compress)
    whole = path.read_bytes()
    for _ in range(300):
        damaged = bytearray(whole)
        damaged[generator.integers(len(whole))] = generator.integers(256)
        path.write_bytes(damaged)
        try:
            assert open_head(path, None, width=8, classes=3).head().weight.isfinite().all()
        except InputError:
            refused += 1
    assert refused > 50


def test_code_in_a_joblib_file_is_not_run(tmp_path):
    model = LogisticRegression().fit(X, Y)
    model.extras = np.array([Payload(tmp_path / "marker"), None], dtype=object)
    joblib.dump(model, tmp_path / "model", compress=3)
    check_predictions(tmp_path / "model", model)
    assert not (tmp_path / "marker").exists()


def test_a_setfit_folder_is_corrected_and_exported(cli, toy):
    Path("setfit/1_Pooling").mkdir(parents=True)
    Path("setfit/1_Pooling/config.json").write_text("{}")
    model = LogisticRegression(max_iter=500).fit(*toy.parts["train"])
    joblib.dump(model, "setfit/model_head.pkl", compress=3)
    metrics = cli.run("run", *toy.save("data"), "data.classifier=setfit", "method=blend")
    cli("export", "run", "setfit", "--out", "new")
    accuracy = 100 * joblib.load("new/model_head.pkl").score(*toy.parts["test"])
    assert accuracy == pytest.approx(metrics["result"]["test"]["top1"]["overall"])
    assert accuracy != pytest.approx(metrics["baseline"]["test"]["top1"]["overall"])
    assert Path("new/1_Pooling/config.json").exists()


@pytest.mark.parametrize("labels", [Y, Y % 2])
def test_a_correction_is_written_into_each_class_of_one_vs_rest(tmp_path, labels):
    joblib.dump(OneVsRestClassifier(LinearSVC()).fit(X, labels), tmp_path / "model")
    head = open_head(tmp_path / "model", None, width=8, classes=labels.max() + 1).head()
    new = Head(head.weight.roll(1, dims=0), head.bias + torch.arange(head.classes))
    export_head(new, head.digest, tmp_path / "model", tmp_path / "new")
    expected = new.scores(torch.from_numpy(X)).argmax(dim=1)
    assert joblib.load(tmp_path / "new").predict(X).tolist() == expected.tolist()


def test_setfits_labels_name_the_numbers_that_its_head_predicts(tmp_path):
    joblib.dump(LogisticRegression().fit(X, np.array([0, 1, 3])[Y]), tmp_path / "model_head.pkl")
    (tmp_path / "config_setfit.json").write_text(json.dumps({"labels": [*"dcba"]}))
    assert open_head(tmp_path, None, width=8, classes=3).class_names == [*"dca"]
    (tmp_path / "config_setfit.json").write_text(json.dumps({"labels": [*"dcb"]}))
    with pytest.raises(InputError, match=r"lists 3 labels.*from 0 to 3"):
        open_head(tmp_path, None, width=8, classes=3)
