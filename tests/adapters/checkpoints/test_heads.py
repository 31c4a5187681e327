"""Heads out of whole checkpoints, and back into them."""

import argparse
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from alphanet_pl.adapters.checkpoints.loading import choose_head
from alphanet_pl.formats.containers import open_container
from tests.toy import Payload, Toy, saved_linear

BODY = torch.ones(8, 8)


def state(prefix, weight, bias):
    return {"body.weight": BODY, f"{prefix}.weight": weight, f"{prefix}.bias": bias}


def lws(weight, bias):
    scales = 2.0 ** (torch.arange(12.0) % 3)
    best = {
        "module.scales": scales,
        "module.fc.weight": weight / scales[:, None],
        "module.fc.bias": bias / scales,
    }
    return {
        "state_dict_best": {"classifier": best},
        "state_dict": {"classifier": {k: v + 1 for k, v in best.items()}},
    }


LAYOUTS = {
    "plain": lambda w, b: {"weight": w, "bias": b},
    "parameters": lambda w, b: (torch.nn.Parameter(w), torch.nn.Parameter(b)),
    "DataParallel": lambda w, b: state("module.fc", w, b),
    "Lightning": lambda w, b: {
        "state_dict": state("model.head", w, b),
        "optimizer_states": [{"state": {0: {"weight": w + 1}}}],
        "hyper_parameters": argparse.Namespace(lr=0.1),
    },
    "cRT": lambda w, b: {"state_dict": {"feat_model": {}, "classifier": state("module.fc", w, b)}},
    "LWS": lws,
    "LTR": lambda w, b: state("encoder.fc", w, b),
}
SAVERS = {
    "zip": torch.save,
    "legacy": lambda content, path: torch.save(content, path, _use_new_zipfile_serialization=False),
    "pickle": lambda content, path: Path(path).write_bytes(pickle.dumps(content)),
    "safetensors": safetensors.torch.save_file,
    "npz": lambda content, path: np.savez_compressed(
        path, **{k: v.numpy() for k, v in content.items()}
    ),
}
CASES = [(layout, "zip") for layout in LAYOUTS] + [("LTR", saver) for saver in list(SAVERS)[1:]]


def head_in(path):
    return choose_head(open_container(Path(path)), width=8, classes=12).head()


@pytest.mark.parametrize(("layout", "saver"), CASES)
def test_the_head_is_found_and_the_correction_written_back(cli, toy, layout, saver):
    SAVERS[saver](LAYOUTS[layout](*map(torch.from_numpy, toy.head)), "model.npz")
    original = Path("model.npz").read_bytes()
    metrics = cli.run("run", *toy.save("data"), "data.classifier=model.npz", "method=blend")
    assert metrics["fingerprint"] == toy.bundle().fingerprint

    cli("export", "run", "model.npz", "--out", "new")
    assert Path("model.npz").read_bytes() == original
    assert torch.equal(head_in("new").weight, saved_linear("run").weight)
    assert torch.equal(head_in("new").bias, saved_linear("run").bias)
    before, after = (open_container(Path(path)).arrays for path in ("model.npz", "new"))
    assert list(before) == list(after)
    assert sum(not np.array_equal(before[key], after[key]) for key in before) == 2
    assert "left as it is" in cli.refusal("export", "run", "model.npz", "--out", "model.npz")
    assert "does not hold" in cli.refusal("export", "run", "new", "--out", "newer")


def test_pytorch_reads_an_export_with_its_foreign_objects_intact(cli, toy):
    torch.save(
        LAYOUTS["Lightning"](*(torch.from_numpy(a).bfloat16() for a in toy.head)), "model.ckpt"
    )
    cli.run("run", *toy.save("data"), "data.classifier=model.ckpt", "method=blend")
    assert "bfloat16" in Path("run/metrics.json").read_text()
    cli("export", "run", "model.ckpt", "--out", "new.ckpt")
    with torch.serialization.safe_globals([argparse.Namespace]):
        loaded = torch.load("new.ckpt", mmap=True)
    assert loaded["hyper_parameters"].lr == 0.1
    assert torch.equal(
        loaded["state_dict"]["model.head.weight"], saved_linear("run").weight.bfloat16()
    )
    with zipfile.ZipFile("new.ckpt") as archive:
        assert archive.testzip() is None


def test_the_authors_ensemble_is_averaged_and_exported(cli, toy):
    weight, bias = map(torch.from_numpy, toy.head)
    for index, part in enumerate(weight.split(4, dim=1)):
        torch.save({"weight": 2 * part, "bias": bias + index - 0.5}, f"expert{index}.pth")
    torch.save(
        [{"classifier_loader": "L", "classifier_file": f"expert{i}.pth"} for i in (0, 1)], "all.pth"
    )
    torch.testing.assert_close((head_in("all.pth").weight, head_in("all.pth").bias), (weight, bias))
    cli.run("run", *toy.save("data"), "data.classifier=all.pth", "method=blend")
    cli("export", "run", "all.pth", "--out", "new/all.pth")
    found, expected = head_in("new/all.pth"), saved_linear("run")
    torch.testing.assert_close((found.weight, found.bias), (expected.weight, expected.bias))


def test_a_head_of_one_row_for_two_classes(cli):
    toy = Toy(counts=(60, 8))
    toy.weight, toy.bias = np.diff(toy.weight, axis=0), np.diff(toy.bias)
    cli.run("run", *toy.save("data"), "method=blend")
    cli("export", "run", "data/head.npz", "--out", "new.npz")
    with np.load("new.npz") as new:
        np.testing.assert_allclose(new["weight"], saved_linear("run").weight.diff(dim=0))


@pytest.mark.parametrize("prefix", ["", "fc."])
def test_code_is_refused_in_place_of_a_bias_and_skipped_elsewhere(cli, toy, tmp_path, prefix):
    weight, code = {f"{prefix}weight": torch.from_numpy(toy.weight)}, Payload(tmp_path / "marker")
    source = [*toy.save("data"), "data.classifier=model.pt"]
    torch.save(weight | {f"{prefix}bias": code}, "model.pt")
    assert "mkdir, which is code" in cli.refusal(*source)
    torch.save(weight | {"note": code}, "model.pt")
    assert "mkdir: not run" in cli("inspect", *source).err
    assert not (tmp_path / "marker").exists()


def test_two_possible_heads_are_listed(cli, toy):
    weight, bias = map(torch.from_numpy, toy.head)
    torch.save(
        {"model": state("fc", weight + 1, bias), "ema": state("fc", weight, bias)}, "model.pt"
    )
    source = [*toy.save("data"), "data.classifier=model.pt", "method=shift"]
    assert "ema.fc (12 × 8), model.fc (12 × 8)" in cli.refusal(*source)
    assert (
        cli.run("run", *source, "data.head_key=ema.fc")["fingerprint"] == toy.bundle().fingerprint
    )


@pytest.mark.parametrize("form", ["no bias", "tied"])
def test_a_form_that_cannot_hold_the_correction_is_named(cli, toy, form):
    weight, bias = map(torch.from_numpy, toy.head)
    extra = {"fc.bias": bias, "embedding.table": weight} if form == "tied" else {}
    torch.save({"fc.weight": weight, **extra}, "model.pt")
    cli.run("run", *toy.save("data"), "data.classifier=model.pt", "method=blend")
    assert form in cli.refusal("export", "run", "model.pt", "--out", "new.pt")
    assert not Path("new.pt").exists()


def test_ride_needs_normalised_features_and_cannot_be_exported(cli, toy, tmp_path):
    experts = {
        f"backbone.linears.{i}.weight": torch.from_numpy(toy.weight.T[4 * i : 4 * i + 4].copy())
        for i in (0, 1)
    }
    torch.save({"state_dict": experts, "config": Payload(tmp_path / "marker")}, "ride.pth")
    assert "length 1" in cli.refusal(*toy.save("data"), "data.classifier=ride.pth")
    for features, _ in toy.parts.values():
        halves = features.reshape(-1, 2, 4)
        halves /= np.linalg.norm(halves, axis=2, keepdims=True)
    cli.run("run", *toy.save("data"), "data.classifier=ride.pth", "epochs=1")
    assert "cosine" in cli.refusal("export", "run", "ride.pth", "--out", "new.pth")
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    ("recorded", "cause"),
    [({"inputs": "logits"}, "a model's scores"), ({"baseline_fingerprint": None}, "correct again")],
)
def test_a_run_without_a_known_head_does_not_blame_the_checkpoint(cli, toy, recorded, cause):
    metrics = cli.run("run", *toy.save("data"), "method=shift")
    Path("run/metrics.json").write_text(json.dumps(metrics | recorded))
    assert cause in cli.refusal("export", "run", "data/head.npz", "--out", "new.npz")
