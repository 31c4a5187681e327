"""Exporting a head whose classes have changed, and loading the result with plain libraries."""

import argparse
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from alphanet_pl import InputError
from alphanet_pl.adapters.checkpoints.export import export_head
from alphanet_pl.adapters.checkpoints.new_classes import NewClasses
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from tests.adapters.checkpoints.test_pretrained_layouts import NAMES, write_folder
from tests.toy import Payload

OLD, NEW = ["ant", "bee", "cat", "dog"], ["bug", "dog", "eel"]
# ant and bee become bug, cat is retired and eel is added.
CHANGES = NewClasses(Classes.of(NEW, ""), OLD, [0, 0, -1, 1])


def network(n_classes):
    layers = {"body": nn.Linear(5, 6), "fc": nn.Linear(6, n_classes)}
    return nn.ModuleDict(layers | {"aux": nn.Linear(5, n_classes)})


def export(layer, source, out):
    """Export a random head in place of `layer`, and return that head and the notes."""
    head = Head(torch.randn(3, layer.in_features), torch.randn(3))
    digest = Head(layer.weight.detach().float(), layer.bias.detach().float()).digest
    return head, " ".join(export_head(head, digest, Path(source), Path(out), CHANGES))


def test_a_training_checkpoint_loads_into_a_model_with_the_new_classes(cli):
    old = network(4)
    checkpoint = {
        "state_dict": old.state_dict(),
        "optimizer": {"state": {0: {"exp_avg": torch.zeros(4, 6)}}},
        "args": argparse.Namespace(num_classes=4, workers=4),
        "hyper_parameters": {"n_classes": 4},
        "class_to_idx": {name: row for row, name in enumerate(OLD)},
        "classes": tuple(OLD),
        "best": np.float64(0.5),
    }
    torch.save(checkpoint, "old.pt")
    head, notes = export(old["fc"], "old.pt", "new.pt")
    saved = torch.load("new.pt", weights_only=False)
    assert (vars(saved["args"]), saved["best"]) == ({"num_classes": 3, "workers": 4}, 0.5)
    assert saved["class_to_idx"] == {"bug": 0, "dog": 1, "eel": 2}
    assert saved["classes"] == tuple(NEW)
    new = network(saved["hyper_parameters"]["n_classes"])
    new.load_state_dict(saved["state_dict"])
    assert torch.equal(new["fc"].weight, head.weight)
    assert torch.equal(new["fc"].bias, head.bias)
    assert torch.equal(new["body"].weight, old["body"].weight)
    assert torch.equal(new["aux"].weight[1], old["aux"].weight[3])
    assert "aux was resized" in notes
    assert "optimizer.state.0.exp_avg" in notes


def test_numpy_arrays_keep_their_type_and_get_the_new_labels(cli):
    layer = nn.Linear(6, 4).requires_grad_(False)
    np.savez("old.npz", coef_=layer.weight.double(), intercept_=layer.bias, classes_=OLD)
    head, _ = export(layer, "old.npz", "new")
    with np.load("new") as saved:
        assert (saved["classes_"].tolist(), saved["coef_"].dtype) == (NEW, np.float64)
        assert np.array_equal(saved["coef_"], head.weight)


@pytest.mark.parametrize("kind", ["module", "code", "pickle", "weight_norm"])
def test_a_file_that_cannot_be_resized_is_refused_and_nothing_is_run(cli, kind):
    model = network(4)
    if kind == "weight_norm":
        nn.utils.parametrizations.weight_norm(model["fc"])
    content = {"module": model, "code": model.state_dict() | {"x": Payload("ran")}}
    torch.save(content.get(kind, model.state_dict()), "old.pt")
    if kind == "pickle":
        Path("old.pt").write_bytes(pickle.dumps(model.state_dict()))
    with pytest.raises(InputError, match=r"run changed (the|its) classes"):
        export(model["fc"], "old.pt", "new.pt")
    assert [path.name for path in Path().iterdir()] == ["old.pt"]


@pytest.mark.parametrize("as_names", [True, False])
def test_an_exported_folder_scores_what_the_run_printed(cli, toy, as_names):
    toy.weight, toy.bias = toy.weight[:11], toy.bias[:11]
    write_folder(toy, id2label=dict(enumerate(NAMES[:11])))
    labels = toy.parts["test"][1]
    if as_names:
        toy.parts = {split: (x, np.array(NAMES)[y]) for split, (x, y) in toy.parts.items()}
    mapping = f"data.class_map={{{NAMES[2]}: {NAMES[0]}, {NAMES[3]}: renamed, {NAMES[5]}: null}}"
    options = "data.classifier=model", "data.new_classes=add", "method=refit", mapping
    metrics = cli.run("run", *toy.save("data"), *options)
    cli("export", "run", "model", "--out", "new")

    config = json.loads(Path("new/config.json").read_text())
    assert config["label2id"] == {name: int(row) for row, name in config["id2label"].items()}
    state = {k: v for path in Path("new").glob("*.safetensors") for k, v in load_file(path).items()}
    scores = torch.tensor(toy.parts["test"][0]) @ state["classifier.weight"].T
    rows = (scores + state["classifier.bias"]).argmax(dim=1).tolist()
    served = np.array([config["id2label"][str(row)] for row in rows])
    names = dict(enumerate(NAMES)) | {2: NAMES[0], 3: "renamed"} | ({} if as_names else {11: "11"})
    is_right = (served == [names[label] for label in labels])[labels != 5]
    printed = metrics["result"]["test"]["top1"]["overall"]
    assert (len(config["id2label"]), 100 * is_right.mean()) == (
        10,
        pytest.approx(printed, abs=0.01),
    )


@pytest.mark.vision
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_adapter", [False, True])
def test_transformers_and_peft_load_the_new_classes(cli, is_adapter):
    import peft
    import transformers

    from tests.adapters.backbones.test_hugging_face import save_bert

    load = transformers.AutoModelForSequenceClassification.from_pretrained
    save_bert(id2label=dict(enumerate(OLD)))
    model, inputs = load("model"), torch.tensor([[2, 5, 6, 3]])
    features, layer = model.bert(inputs).pooler_output, model.classifier
    if is_adapter:
        adapted = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS"))
        adapted.save_pretrained("adapter")
    head, _ = export(layer, "adapter" if is_adapter else "model", "new")
    if is_adapter:
        names = json.loads(Path("new/id2label.json").read_text())
        base = load("model", id2label=names, ignore_mismatched_sizes=True)
        served = peft.PeftModel.from_pretrained(base, "new")
    else:
        served = load("new")
    assert (served.config.num_labels, list(served.config.id2label.values())) == (3, NEW)
    torch.testing.assert_close(served(input_ids=inputs).logits, head.scores(features.detach()))


@pytest.mark.vision
def test_timm_loads_the_new_classes(cli):
    import timm

    model = timm.create_model("test_resnet", num_classes=4)
    labels = {"label_names": OLD, "label_descriptions": {name: f"a {name}" for name in OLD}}
    timm.models.save_for_hf(model, "model", model_config=labels, safe_serialization="both")
    head, _ = export(model.fc, "model", "new")
    served = timm.create_model("local-dir:new", pretrained=True)
    assert (served.num_classes, served.pretrained_cfg["label_names"]) == (3, NEW)
    assert torch.equal(served.fc.weight, head.weight)
    assert torch.equal(torch.load("new/pytorch_model.bin")["fc.bias"], head.bias)
