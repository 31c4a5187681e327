"""Multilabel tasks in sweeps, searches, loggers and `export`."""

import csv
import json
from pathlib import Path

import joblib
import numpy as np
import pytest
import yaml
from safetensors.numpy import load_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from sklearn.multiclass import OneVsRestClassifier

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.logged_values import saved_head_values
from tests.adapters.checkpoints.test_pretrained_layouts import write_folder

OPTUNA = ["hydra/sweeper=optuna", "hydra.sweep.dir=search", "hydra.sweeper.n_trials=2"]


@pytest.fixture
def tagged(cli, toy):
    """Give the toy's samples the labels of two classes each, and return their overrides."""
    for split, (features, labels) in toy.parts.items():
        one_hot = np.eye(12, dtype=int)[labels]
        toy.parts[split] = features + features[::-1], one_hot | one_hot[::-1]
    toy.bias = toy.bias - 6
    return [*toy.save("data"), "method=refit"]


def test_a_search_maximises_macro_f1_and_refuses_accuracy(cli, tagged):
    search = [*tagged, *OPTUNA, "method.penalty=interval(0.1,10)"]
    assert "val/f1_micro" in cli.refusal(*search, "optimized_metric=val/top1/few")
    assert "val/f1_macro/overall" in cli(*search).out
    runs = [Run.open(path.parent) for path in Path("search").glob("*/metrics.json")]
    told = yaml.safe_load(Path("search/optimization_results.yaml").read_text())["best_value"]
    assert told == max(run.validation["f1_macro"]["overall"] for run in runs)


def test_loggers_get_the_tasks_metrics(cli, tagged):
    metrics = cli.run("run", *tagged, "logger=csv")
    (row,) = csv.DictReader(Path("run/csv/version_0/metrics.csv").read_text().splitlines())
    for name in ("f1_macro", "f1_micro", "mean_average_precision"):
        assert float(row[f"test/{name}/overall"]) == metrics["result"]["test"][name]["overall"]
    run = Run.open(Path("run"))
    assert saved_head_values(run)["val/objective"] == run.validation["f1_macro"]["overall"]
    assert not cli(*tagged, "logger=wandb", "hydra.run.dir=run").err


@pytest.mark.parametrize("problem", [None, "multi_label_classification"])
def test_an_exported_tagger_scores_what_the_run_printed(cli, toy, tagged, problem):
    write_folder(toy, architectures=["BertForSequenceClassification"], problem_type=problem)
    metrics = cli.run("run", *tagged, "data.classifier=model")
    cli("export", "run", "model", "--out", "new")
    config = json.loads(Path("new/config.json").read_text())
    assert config["problem_type"] == "multi_label_classification"
    state = {k: v for path in Path("new").glob("*.safetensors") for k, v in load_file(path).items()}
    features, labels = toy.parts["test"]
    served = features @ state["classifier.weight"].T + state["classifier.bias"] > 0
    printed = metrics["result"]["test"]["f1_macro"]["overall"]
    assert 100 * f1_score(labels, served, average="macro") == pytest.approx(printed, abs=0.01)


def test_a_pickled_one_vs_rest_tagger_is_corrected_and_exported(cli, toy, tagged):
    joblib.dump(OneVsRestClassifier(LogisticRegression()).fit(*toy.parts["train"]), "old.joblib")
    metrics = cli.run("run", *tagged, "data.classifier=old.joblib", "method=threshold")
    cli("export", "run", "old.joblib", "--out", "new.joblib")
    features, labels = toy.parts["test"]
    for side, name in (("baseline", "old.joblib"), ("result", "new.joblib")):
        served = 100 * f1_score(labels, joblib.load(name).predict(features), average="macro")
        assert served == pytest.approx(metrics[side]["test"]["f1_macro"]["overall"], abs=0.01)
