"""Small transformers models from configs: an exported folder scores as its run reported."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch

pytestmark = [
    pytest.mark.vision,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]
NAMES = ["pear", "fig", "plum", "date", "lime", "kiwi"]
COUNTS = {"train": [120, 60, 40, 30, 5, 4], "val": [20] * 6, "test": [30] * 6}
SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


def build(family):
    import transformers

    shared = SIZES | {"id2label": dict(enumerate(NAMES)), "initializer_range": 0.3}
    if family == "ViT":
        config = transformers.ViTConfig(image_size=8, patch_size=4, intermediate_size=16, **shared)
        return transformers.ViTForImageClassification(config)
    shared |= {"vocab_size": 30, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
    config = getattr(transformers, f"{family}Config")(intermediate_size=16, **shared)
    model = getattr(transformers, f"{family}ForSequenceClassification")(config)
    if family == "GPT2":
        # A trained LayerNorm has a shift, which is what lets the head's weight hold a bias.
        torch.nn.init.normal_(model.transformer.ln_f.bias, 0.2, 0.1)
    return model


def inputs_for(family, labels):
    if family == "ViT":
        patterns = torch.randn(6, 3, 8, 8, generator=torch.Generator().manual_seed(1))
        return patterns[labels] + 1.5 * torch.randn(len(labels), 3, 8, 8)
    noise = torch.randint(2, 30, (len(labels), 6))
    return torch.where(torch.rand(noise.shape) < 0.5, 2 + labels[:, None], noise)


def prepare(family, as_names):
    """A model with a trained head, its features in data/, and its test inputs and labels."""
    torch.manual_seed(0)
    model, seen = build(family).eval(), []
    head = [layer for layer in model.modules() if isinstance(layer, torch.nn.Linear)][-1]
    hook = head.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    Path("data").mkdir()
    for part, counts in COUNTS.items():
        labels = torch.arange(6).repeat_interleave(torch.tensor(counts))
        inputs = inputs_for(family, labels)
        with torch.no_grad():
            model(inputs)
        features = seen[-1][:, -1] if family == "GPT2" else seen[-1]
        stored = np.array(NAMES)[labels.numpy()] if as_names else labels.numpy()
        np.savez(f"data/{part}.npz", features=features.numpy(), labels=stored)
        adam = torch.optim.Adam(head.parameters(), 0.05)
        for _ in range(60 if part == "train" else 0):
            adam.zero_grad()
            torch.nn.functional.cross_entropy(head(features), labels).backward()
            adam.step()
    hook.remove()
    return model, inputs, labels


def accuracy(model, inputs, labels):
    with torch.no_grad():
        hits = 100 * (model(inputs).logits.argmax(dim=1) == labels).double()
    return float(hits.mean()), float(hits[labels >= 4].mean())


@pytest.mark.parametrize(
    ("family", "layout", "method"),
    [
        ("Bert", "whole", "blend"),
        ("Bert", "sharded", "shift"),
        ("Bert", "bin", "blend"),
        ("Roberta", "whole", "blend"),
        ("ViT", "sharded", "blend"),
        ("GPT2", "whole", "alphanet"),
        ("GPT2", "whole", "stack"),
    ],
)
def test_the_exported_folder_gives_the_reported_accuracy(cli, family, layout, method):
    model, inputs, labels = prepare(family, as_names=layout == "sharded")
    model.save_pretrained("model", max_shard_size="2KB" if layout == "sharded" else "1GB")
    assert Path("model/model.safetensors.index.json").exists() == (layout == "sharded")
    if layout == "bin":
        Path("model/model.safetensors").unlink()
        torch.save(model.state_dict(), "model/pytorch_model.bin")
    source = "data=files", "data.features=data", "data.classifier=model"
    metrics = cli.run("run", *source, f"method={method}", *["k=2"] * (method == "alphanet"))
    assert "kiwi" in Path("run/per_class.csv").read_text()
    assert "also holds" not in " ".join(metrics["notes"])
    cli("export", "run", "model", "--out", "new")

    figures = {}
    for side, folder in (("baseline", "model"), ("result", "new")):
        figures[side] = accuracy(type(model).from_pretrained(folder), inputs, labels)
        reported = metrics[side]["test"]["top1"]
        assert figures[side] == pytest.approx((reported["overall"], reported["few"]))
    assert figures["result"] != figures["baseline"]


def test_an_exported_adapter_of_a_decoder_gives_the_reported_accuracy(cli):
    import peft

    model, inputs, labels = prepare("GPT2", as_names=False)
    config = peft.LoraConfig(task_type="SEQ_CLS", fan_in_fan_out=True)
    peft.get_peft_model(copy.deepcopy(model), config).save_pretrained("adapter")
    metrics = cli.run("run", "data.features=data", "data.classifier=adapter", "method=stack")
    assert "folded into its weight" in " ".join(metrics["notes"])
    cli("export", "run", "adapter", "--out", "new")
    reported = metrics["result"]["test"]["top1"]
    served = accuracy(peft.PeftModel.from_pretrained(model, "./new"), inputs, labels)
    assert served == pytest.approx((reported["overall"], reported["few"]))


def test_a_saved_dataset_dict_is_matched_to_the_model_by_name(cli):
    import datasets

    prepare("Bert", as_names=True)[0].save_pretrained("model")
    parts = {}
    for part in COUNTS:
        arrays = dict(np.load(f"data/{part}.npz"))
        parts[part] = datasets.Dataset.from_dict(arrays).class_encode_column("labels")
    datasets.DatasetDict(parts).save_to_disk("saved")
    runs = [
        cli.run(f"from_{name}", f"data.features={name}", "data.classifier=model", "method=shift")
        for name in ("data", "saved")
    ]
    assert runs[0]["fingerprint"] == runs[1]["fingerprint"]
