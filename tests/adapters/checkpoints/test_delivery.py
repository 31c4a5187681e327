"""A run's figures are those of the checkpoint that `export` writes."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.bundle_folder import write_bundle
from alphanet_pl.adapters.files.loading import load_bundle
from tests.toy import Toy


@pytest.mark.parametrize(
    ("dtype", "has_bias", "counts", "through_a_bundle"),
    [
        (torch.float32, False, (90, 60, 30, 5), False),
        (torch.bfloat16, False, (90, 60, 30, 5), True),
        (torch.float16, True, (150, 8), True),
    ],
)
def test_the_exported_head_is_the_one_that_was_measured(
    cli, tmp_path, dtype, has_bias, counts, through_a_bundle
):
    toy, noise = Toy(counts=counts, width=4, each=40), np.random.default_rng(0)
    for part, (x, y) in toy.parts.items():
        # As after an RMSNorm, a direction is nearly constant.
        toy.parts[part] = np.c_[x, 1 + 0.05 * noise.normal(size=len(y))].astype(np.float32), y
    weight = torch.from_numpy(np.c_[toy.weight, toy.bias])
    weight = weight.diff(dim=0) if len(counts) == 2 else weight
    state = {"score.weight": weight} | ({"score.bias": torch.ones(1)} if has_bias else {})
    save_file({key: value.to(dtype) for key, value in state.items()}, "model.safetensors")
    source = [*toy.save("data"), "data.classifier=model.safetensors"]
    if through_a_bundle:
        settings = DataSettings(features="data", classifier="model.safetensors")
        write_bundle(load_bundle(settings, None), tmp_path / "bundle")
        source = ["data.features=bundle"]
    metrics = cli.run("run", *source, "method=logit_adjust")
    assert "rounded" not in cli("export", "run", "model.safetensors", "--out", "new").out

    new, run = load_file("new"), load_file("run/classifier.safetensors")
    assert {key: value.dtype for key, value in new.items()} == dict.fromkeys(state, dtype)
    assert torch.equal(new["score.weight"].float(), run["weight"][-len(weight) :])
    x, y = map(torch.from_numpy, toy.parts["test"])
    scores = x @ new["score.weight"].float().T + new.get("score.bias", 0)
    predicted = scores[:, 0] > 0 if len(counts) == 2 else scores.argmax(dim=1)
    before, after = (metrics[side]["test"]["top1"]["overall"] for side in ("baseline", "result"))
    assert after == pytest.approx(100 * (predicted == y).double().mean().item(), abs=0.01)
    assert after > before
