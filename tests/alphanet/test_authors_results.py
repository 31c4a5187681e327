"""Against what the authors' code gave on the same real bundles."""

import json

import numpy as np
import pytest
import torch
from lightning import Callback

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.loading import load_bundle
from alphanet_pl.alphanet.module import AlphaNet
from alphanet_pl.methods.alphanet import build_datamodule
from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Resources
from alphanet_pl.runs.outcome import problem_of
from alphanet_pl.system.trainer import BetweenEpochs, quiet_trainer

NAMES = [
    "cifarlt_resnet32_metasaug",
    "cifarlt_resnet32_ensemble",
    "banking77lt_minilm_ce",
    "banking77lt_minilm_crt",
]


def entry(shared, name):
    expected = json.loads((shared / "expected/authors_code.json").read_text())[name]
    root = shared / "data/bundles"
    settings = DataSettings(
        features=str(root / expected["features"]),
        classifier=str(root / expected["classifier"]),
        splits=str(root / expected["features"].split("/")[0] / "splits"),
    )
    return expected, load_bundle(settings, None)


@pytest.mark.parametrize("form", ["fast", "plain"])
def test_twenty_steps(shared, form):
    steps = {
        k: torch.from_numpy(v) for k, v in np.load(shared / "expected/twenty_steps.npz").items()
    }
    problem, settings = problem_of(entry(shared, NAMES[0])[1], 0, Resources()), AlphaNetSettings()
    data = build_datamodule(problem, settings)
    module = AlphaNet(data)
    assert torch.equal(module.frozen.neighbours, steps["neighbors"])
    module.network.load_state_dict(
        {
            f"{ours}.{i}": steps[f"layer{i}_{theirs}"]
            for i in range(4)
            for ours, theirs in (("weights", "weight"), ("biases", "bias"))
        }
    )
    before, losses = module.coefficients().detach(), []

    class Losses(Callback):
        def on_train_batch_end(self, trainer, module, outputs, *_):
            losses.append(float(outputs["loss"]))

    batches = data.train_dataloader().make_batches(steps["batch_rows"].flatten(), 64)
    if form == "plain":
        train = problem.train
        batches = ((train.features.rows(rows), train.labels[rows]) for rows in steps["batch_rows"])
    between = BetweenEpochs(None, 0, lambda *_: None)
    with quiet_trainer(torch.device("cpu"), between, [Losses()], max_epochs=1) as trainer:
        trainer.fit(module, batches)
    found = {
        "alphas_before": before,
        "losses": torch.tensor(losses, dtype=torch.double),
        "alphas_after": module.coefficients().detach(),
        "few_weights_after": module.linear().weight[steps["few_classes"]],
    }
    for name, value in found.items():
        torch.testing.assert_close(value, steps[name], atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_baseline_and_neighbours(shared, name):
    expected, bundle = entry(shared, name)
    problem = problem_of(bundle, 0, Resources())
    accuracy = problem.evaluate(bundle.head, bundle.test).accuracy
    baseline = accuracy["top1"] | {"top5": accuracy["top5"]["overall"]}
    assert {key: baseline[key] for key in expected["baseline"]} == pytest.approx(
        expected["baseline"], abs=0.03
    )
    neighbours = (
        build_datamodule(problem, AlphaNetSettings()).find_neighbours(5, "euclidean").tolist()
    )
    assert (
        dict(zip(map(str, bundle.splits.few.tolist()), neighbours, strict=True))
        == expected["neighbors"]
    )


@pytest.mark.system
@pytest.mark.parametrize("name", NAMES)
def test_ten_seed_means(shared, name):
    expected, bundle = entry(shared, name)
    resources = Resources()
    problem = problem_of(bundle, 0, resources)
    for rho, theirs in expected["runs"].items():
        settings = AlphaNetSettings(rho=float(rho), epochs=5)
        heads = [
            fit_method(problem_of(bundle, seed, resources), settings).head for seed in range(10)
        ]
        ours = [problem.evaluate(head, bundle.test).accuracy["top1"] for head in heads]
        for split, tolerance in (("few", 2.0), ("overall", 1.5)):
            means = [np.mean([run[split] for run in runs]) for runs in (ours, theirs)]
            print(name, rho, split, means)
            assert means[0] == pytest.approx(means[1], abs=tolerance)
