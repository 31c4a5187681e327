"""Folders in the layout of `save_pretrained`, written without transformers."""

import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from safetensors.numpy import load_file as load

from alphanet_pl import InputError
from alphanet_pl.adapters.checkpoints.export import export_head
from alphanet_pl.adapters.checkpoints.loading import head_source_files, open_head
from alphanet_pl.core.head import Head
from tests.toy import saved_linear

NAMES = [f"class {letter}" for letter in "lkjihgfedcba"]
SAVERS = {"model.safetensors": safetensors.torch.save_file, "pytorch_model.bin": torch.save}


def write_folder(toy, name="model.safetensors", **config):
    """Three shards, with the head's weight and bias apart and an embedding of the same shape."""
    folder, (weight, bias) = Path("model"), map(torch.from_numpy, toy.head)
    folder.mkdir(exist_ok=True)
    state = {"embeddings.weight": weight + 1, "classifier.weight": weight, "classifier.bias": bias}
    places = {key: name.replace(".", f"-0000{n}-of-00003.") for n, key in enumerate(state, 1)}
    for key, shard in places.items():
        SAVERS[name]({key: state[key]}, folder / shard)
    (folder / f"{name}.index.json").write_text(json.dumps({"weight_map": places}))
    config = {"id2label": dict(sorted((str(n), name) for n, name in enumerate(NAMES)))} | config
    (folder / "config.json").write_text(json.dumps(config))


def test_each_copy_of_the_weights_is_corrected_and_the_rest_copied(cli, toy):
    for name in SAVERS:
        write_folder(toy, name)
    assert len(head_source_files(Path("model"))) == 5
    Path("model/checkpoint-500").mkdir()
    fingerprint = toy.bundle().fingerprint
    toy.parts = {part: (x, np.array(NAMES)[y]) for part, (x, y) in toy.parts.items()}
    metrics = cli.run("run", *toy.save("data"), "data.classifier=model", "method=blend")
    assert metrics["fingerprint"] == fingerprint
    assert "Not copied: checkpoint-500" in cli("export", "run", "model", "--out", "new").out
    changed = [
        p for p in Path("new").iterdir() if p.read_bytes() != Path("model", p.name).read_bytes()
    ]
    assert len(changed) == 4
    for name in SAVERS:
        head = open_head(Path("new"), None, width=8, classes=12).head()
        assert torch.equal(head.weight, saved_linear("run").weight)
        assert torch.equal(head.bias, saved_linear("run").bias)
        Path("new", f"{name}.index.json").unlink()
    assert "left as it is" in cli.refusal("export", "run", "model", "--out", "new")


def test_a_refused_export_leaves_no_folder(cli, toy):
    toy.weight = (toy.weight / np.abs(toy.weight).max() * 65_000).astype(np.float16)
    write_folder(toy)
    head = open_head(Path("model"), None, width=8, classes=12).head()
    with pytest.raises(InputError, match="overflow"):
        export_head(Head(2 * head.weight, head.bias), head.digest, Path("model"), Path("new"))
    assert [path.name for path in Path().iterdir()] == ["model"]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"problem_type": "regression"}, "regression"),
        ({"id2label": {"0": "score"}, "problem_type": "regression"}, "regression"),
        ({"id2label": {"1": "a", "2": "b"}}, "rows 0, 1, 2"),
        ({"id2label": {"0": "a", "1": "b"}}, "names 2 classes, but the layer taken"),
    ],
)
def test_a_config_that_is_not_this_classifiers_is_refused(cli, toy, config, cause):
    write_folder(toy, **config)
    assert cause in cli.refusal(*toy.save("data"), "data.classifier=model")


def test_a_folder_that_is_not_whole_is_refused(cli, toy):
    write_folder(toy)
    source, index = [*toy.save("data"), "data.classifier=model"], "model.safetensors.index.json"
    Path("model/model-00003-of-00003.safetensors").unlink()
    assert "00003.safetensors does not exist" in cli.refusal(*source)
    for shard, cause in (
        ("model-00001-of-00003.safetensors", "no layer named as a classification head"),
        ("../data/head.npz", "files in its folder"),
    ):
        Path("model", index).write_text(json.dumps({"weight_map": {"a": shard}}))
        assert cause in cli.refusal(*source)
    Path("model", index).unlink()
    assert "folder without model.safetensors" in cli.refusal(*source)


def test_an_adapter_without_the_head_is_refused_before_the_work(tmp_path):
    lora = {"base_model.model.layer.0.query.lora_A.weight": torch.ones(12, 8)}
    safetensors.torch.save_file(lora, tmp_path / "adapter_model.safetensors")
    with pytest.raises(InputError, match="modules_to_save"):
        open_head(tmp_path, None, width=8, classes=12)


def test_a_checkpoint_that_was_trained_with_sigmoids_gets_a_warning(tmp_path):
    head = {"fc.weight": torch.eye(3), "fc.bias": torch.ones(3)}
    torch.save(head | {"criterion.pos_weight": torch.ones(3)}, tmp_path / "model.pt")
    (note,) = open_head(tmp_path / "model.pt", None, width=3, classes=3).notes
    assert (note.kind, "thresholds" in note) == ("warning", True)


@pytest.mark.parametrize("problem", [None, "multi_label_classification"])
def test_a_model_with_one_logit_is_corrected_from_its_folder(cli, toy, problem):
    toy.parts = {split: (x, (y == 1).astype(int)) for split, (x, y) in toy.parts.items()}
    toy.weight, toy.bias = toy.weight[1:2] - toy.weight.mean(axis=0), np.float32([-9])
    write_folder(toy, id2label={"0": "LABEL_0"}, problem_type=problem)
    metrics = cli.run("run", *toy.save("data"), "data.classifier=model", "method=shift")
    cli("export", "run", "model", "--out", "new")
    state = {k: v for path in Path("new").glob("*.safetensors") for k, v in load(path).items()}
    features, labels = toy.parts["test"]
    is_positive = (features @ state["classifier.weight"].T + state["classifier.bias"])[:, 0] > 0
    accuracy = metrics["result"]["test"]["top1"]
    assert 100 * (is_positive == labels).mean() == pytest.approx(accuracy["overall"], abs=0.01)
    assert accuracy["few"] > metrics["baseline"]["test"]["top1"]["few"]
