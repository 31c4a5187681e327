"""Against what the authors' code gave on the same real bundles."""

import json

import numpy as np
import pytest
import torch

from alphanet_pl.files.loading import load_bundle
from alphanet_pl.files.settings import DataSettings
from alphanet_pl.methods.alphanet.module import AlphaNet
from alphanet_pl.methods.alphanet.neighbours import find_neighbours
from alphanet_pl.methods.alphanet.network import combine
from alphanet_pl.methods.alphanet.settings import AlphaNetSettings
from alphanet_pl.methods.alphanet.training import cached_features
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.resources import Resources
from alphanet_pl.runs.outcome import problem_of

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


def test_twenty_steps(shared):
    steps = {
        k: torch.from_numpy(v) for k, v in np.load(shared / "expected/twenty_steps.npz").items()
    }
    problem, settings = problem_of(entry(shared, NAMES[0])[1], 0, Resources()), AlphaNetSettings()
    module = AlphaNet(problem.head, problem.splits, steps["neighbors"], settings, 0)
    module.network.load_state_dict(
        {
            f"{ours}.{i}": steps[f"layer{i}_{theirs}"]
            for i in range(4)
            for ours, theirs in (("weights", "weight"), ("biases", "bias"))
        }
    )
    optimizer = module.configure_optimizers()["optimizer"]
    found = {"alphas_before": module(), "losses": torch.zeros(20, dtype=torch.double)}
    with torch.no_grad():
        batches = cached_features(problem, settings)._train.batches(
            steps["batch_rows"].flatten(), 64
        )
        for step, batch in enumerate(batches):
            found["losses"][step] = module.set_gradients(batch).mean()
            optimizer.step()
    few = steps["few_classes"]
    found["alphas_after"] = module()
    found["few_weights_after"] = combine(problem.head, few, steps["neighbors"], module()).weight[
        few
    ]
    for name, value in found.items():
        torch.testing.assert_close(value, steps[name], atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_baseline_neighbours_and_ten_seed_means(shared, name):
    expected, bundle = entry(shared, name)
    resources = Resources()
    problem = problem_of(bundle, 0, resources)
    accuracy = problem.evaluate(bundle.head, bundle.test).accuracy
    baseline = accuracy["top1"] | {"top5": accuracy["top5"]["overall"]}
    assert {key: baseline[key] for key in expected["baseline"]} == pytest.approx(
        expected["baseline"], abs=0.03
    )
    neighbours = find_neighbours(problem, AlphaNetSettings()).tolist()
    assert (
        dict(zip(map(str, bundle.splits.few.tolist()), neighbours, strict=True))
        == expected["neighbors"]
    )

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
