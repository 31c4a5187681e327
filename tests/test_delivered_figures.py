"""By every way in, the reported test figures are those of the result as saved and loaded again.

Each way in returns the reported figures, and its predictions for the test samples as rows of the
toy's head. The measures are then computed by scikit-learn.
"""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from torch import nn

from alphanet_pl import correct, correct_model, correct_scores, extract, load
from alphanet_pl.sklearn import LongTailClassifier
from tests.toy import Toy

NAMES = np.array(["pear", "fig", "yam", "date", "kiwi"])
OBJECTIVES = ("balanced_accuracy", "f1_macro", "accuracy")


def named(toy):
    return {part: (features, NAMES[labels]) for part, (features, labels) in toy.parts.items()}


def rows_of(names):
    return np.array([list(NAMES).index(name) for name in names])


def reported(fixed):
    return fixed.metrics["result"]["test"]


def reloaded(fixed):
    fixed.save("saved")
    return load("saved")


def run(cli, settings, *source):
    return cli.run("run", *source, *(f"{k}={v}" for k, v in settings.items()))["result"]["test"]


def layer_of(toy, bias=True, dtype=torch.float32):
    layer = nn.Linear(*toy.weight.shape[::-1], bias=bias)
    state = dict(zip(("weight", "bias"), map(torch.from_numpy, toy.head), strict=True))
    layer.load_state_dict(state, strict=False)
    return layer.to(dtype)


def with_a_steady_feature(toy):
    """A head without a bias can then hold one in its weight, though only roughly."""
    for features, _ in toy.parts.values():
        features[:, 0] = 2 + features[:, 0] / 20
    return toy


def served(layer, features):
    """Scores in single precision from the weights as they are stored."""
    scores = layer.float()(torch.from_numpy(features)).detach().numpy()
    return (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(axis=1)


def checkpoint(cli, toy, settings, **form):
    model = nn.ModuleDict({"fc": layer_of(toy, **form)})
    torch.save(model.state_dict(), "model.pt")
    figures = run(cli, settings, *toy.save("data"), "data.classifier=model.pt")
    cli("export", "run", "model.pt", "--out", "new.pt")
    model.load_state_dict(torch.load("new.pt"))
    return figures, served(model.fc, toy.parts["test"][0])


def checkpoint_in_half_precision(cli, toy, settings):
    return checkpoint(cli, toy, settings, dtype=torch.bfloat16)


def checkpoint_without_a_bias(cli, toy, settings):
    return checkpoint(cli, with_a_steady_feature(toy), settings, bias=False)


def csv_files(cli, toy, settings):
    Path("data").mkdir()
    for part, (features, labels) in named(toy).items():
        frame = pd.DataFrame(features).add_prefix("f").assign(label=labels)
        frame.to_csv(f"data/{part}.csv", index=False)
    frame.iloc[:, -2::-1].to_csv("new.csv", index=False)
    figures = run(cli, settings, "data.features=data", "data.classifier=fit")
    return figures, rows_of(
        pd.read_csv(io.StringIO(cli("predict", "run", "new.csv", "--top-k", "1").out)).label
    )


def arrays(cli, toy, settings):
    fixed = correct(toy.head, **toy.parts, **settings)
    return reported(fixed), served(reloaded(fixed).linear(), toy.parts["test"][0])


def data_frames(cli, toy, settings):
    frames = {
        p: (pd.DataFrame(x).add_prefix("f"), pd.Series(y)) for p, (x, y) in named(toy).items()
    }
    fixed = correct(toy.head, **frames, classes=NAMES[: len(toy.bias)], **settings)
    return reported(fixed), rows_of(reloaded(fixed).predict(frames["test"][0].iloc[:, ::-1]))


def fitted_estimator(cli, toy, settings):
    parts = named(toy)
    fixed = correct(RidgeClassifier().fit(*parts["train"]), **parts, **settings)
    return reported(fixed), rows_of(reloaded(fixed).predict(parts["test"][0]))


def pipeline(cli, toy, settings):
    parts = named(toy)
    steps = make_pipeline(StandardScaler(), LogisticRegression()).fit(*parts["train"])
    fixed = correct(steps, **parts, **settings)
    return reported(fixed), rows_of(pickle.loads(pickle.dumps(fixed)).predict(parts["test"][0]))


def pipeline_of_wide_features(cli, toy, settings):
    parts = {
        part: (sparse.hstack([x, sparse.random(len(x), 4200, 0.001, rng=len(x))]).tocsr(), y)
        for part, (x, y) in named(toy).items()
    }
    steps = make_pipeline(StandardScaler(with_mean=False), LinearSVC(C=0.01, random_state=0))
    fixed = correct(steps.fit(*parts["train"]), **parts, **settings)
    return reported(fixed), rows_of(pickle.loads(pickle.dumps(fixed)).predict(parts["test"][0]))


def our_estimator(cli, toy, settings):
    """It takes no test data, so its figures on validation data stand in."""
    parts = named(toy)
    features, labels = parts["test"]
    fitted = LongTailClassifier(**settings).fit(*parts["train"], X_val=features, y_val=labels)
    plain = pickle.loads(pickle.dumps(fitted.corrected_estimator_))
    return fitted.correction_.metrics["result"]["val"], rows_of(plain.predict(features))


def live_model(cli, toy, settings, layer=None):
    model = nn.Sequential(nn.Dropout(), layer or layer_of(toy))
    as_built = copy.deepcopy(model).eval()
    corrected, fixed = correct_model(model, **toy.parts, **settings)
    torch.save(corrected.state_dict(), "model.pt")
    as_built.load_state_dict(torch.load("model.pt"))
    return reported(fixed), served(as_built, toy.parts["test"][0])


def live_model_without_a_bias(cli, toy, settings):
    return live_model(cli, with_a_steady_feature(toy), settings, layer_of(toy, bias=False))


def live_model_with_one_logit(cli, toy, settings):
    for part, (features, labels) in toy.parts.items():
        toy.parts[part] = features[labels < 2], labels[labels < 2]
    toy.weight, toy.bias = toy.weight[1:2] - toy.weight[:1], toy.bias[1:2] - toy.bias[:1]
    return live_model(cli, toy, settings)


def extracted_bundle(cli, toy, settings):
    layer = layer_of(toy, dtype=torch.bfloat16)
    parts = {part: (torch.from_numpy(x).bfloat16(), y) for part, (x, y) in toy.parts.items()}
    extract(layer, **parts, out="bundle")
    figures = run(cli, settings, "data.features=bundle")
    layer.load_state_dict(load("run").linear().state_dict())
    return figures, served(layer, parts["test"][0].float().numpy())


def probabilities(cli, toy, settings):
    val, test = (
        (layer_of(toy)(torch.from_numpy(x)).softmax(dim=1).detach().numpy(), y)
        for x, y in (toy.parts["val"], toy.parts["test"])
    )
    counts = np.bincount(toy.parts["train"][1])
    fixed = correct_scores(val, counts, test, objective=settings["objective"])
    return reported(fixed), reloaded(fixed).predict(test[0])


WAYS_IN = [
    checkpoint,
    checkpoint_in_half_precision,
    checkpoint_without_a_bias,
    csv_files,
    arrays,
    data_frames,
    fitted_estimator,
    pipeline,
    pipeline_of_wide_features,
    our_estimator,
    live_model,
    live_model_without_a_bias,
    live_model_with_one_logit,
    extracted_bundle,
    probabilities,
]


@pytest.mark.parametrize("way_in", WAYS_IN)
@pytest.mark.parametrize("seed", range(2))
def test_the_reported_figures_are_the_saved_results(cli, way_in, seed):
    turn = seed + WAYS_IN.index(way_in)
    method = ("stack", "logit_adjust", "ncm", "shift")[seed and 1 + turn % 3]
    toy = Toy(turn, counts=(90, 8, 50, 30, 4)[: 5 - turn % 4], width=4, each=12)
    # Many test samples lie near a boundary, so that a head that is only nearly right shows.
    generator, (features, labels) = np.random.default_rng(turn), toy.parts["test"]
    rows = generator.integers(len(labels), size=3000)
    toy.parts["test"] = features[rows] + generator.normal(size=(3000, 4)).astype("f"), labels[rows]

    figures, predictions = way_in(cli, toy, {"method": method, "objective": OBJECTIVES[turn % 3]})
    labels = toy.parts["test"][1]
    recomputed = {
        "top1": metrics.accuracy_score(labels, predictions),
        "balanced_accuracy": metrics.balanced_accuracy_score(labels, predictions),
        "f1_macro": metrics.f1_score(labels, predictions, average="macro"),
    }
    assert {name: figures[name]["overall"] / 100 for name in recomputed} == pytest.approx(
        recomputed
    )
