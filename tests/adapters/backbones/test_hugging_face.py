"""`extract --model hf:`, on small models that are built here and on a pretrained one."""

import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.loading import load_bundle
from tests.toy import all_rows

pytestmark = [
    pytest.mark.vision,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]
transformers = pytest.importorskip("transformers")

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "lost", "card", "top", "up", "fee", "my"]
NAMES = ["top_up", "LostCard", "fee"]
EXTRACT = "extract", "--model", "hf:model", "--texts", "texts", "--out"


def save_bert(kind="BertForSequenceClassification", dtype=torch.float32, **settings):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    settings = {"id2label": dict(enumerate(NAMES)), "initializer_range": 0.5} | settings
    config = transformers.BertConfig(
        vocab_size=len(WORDS), num_hidden_layers=1, **sizes, **settings
    )
    getattr(transformers, kind)(config).to(dtype).save_pretrained("model")


def write_table(part, rows):
    with Path(f"texts/{part}.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("text", "label"), *rows])


def edit_config(**entries):
    path = Path("model/config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))


@pytest.fixture
def rows(cli):
    save_bert()
    vocabulary = {word: number for number, word in enumerate(WORDS)}
    transformers.BertTokenizer(vocab=vocabulary).save_pretrained("model")
    generator = np.random.default_rng(0)
    texts = (" ".join(generator.choice(WORDS[5:], 6 + row % 9)) for row in range(200))
    rows = [(text, NAMES[row % 3]) for row, text in enumerate(texts)]
    Path("texts").mkdir()
    write_table("train", rows)
    return rows


def pipeline_scores(texts):
    classify = transformers.pipeline("text-classification", "model", device="cpu")
    answers = classify(texts, top_k=None, function_to_apply="none")
    by_name = ({each["label"]: each["score"] for each in answer} for answer in answers)
    return torch.tensor([[scores[name] for name in NAMES] for scores in by_name])


def test_a_bundle_of_texts_scores_as_the_pipeline_does(cli, rows):
    write_table("val", [("my fee", "fee"), ("up", ""), ("card", "LostCard")])
    write_table("test", [("fee fee", -1)])
    err = cli(*EXTRACT, "out").err
    assert "1 of 3 validation rows as unlabelled" in err
    bundle = load_bundle(DataSettings(features="out"), None)
    assert list(bundle.classes.names) == NAMES
    assert (bundle.val.labels.tolist(), bundle.test) == ([2, 1], None)
    assert bundle.train.labels.tolist() == [row % 3 for row in range(200)]
    torch.testing.assert_close(
        bundle.head.scores(all_rows(bundle.train)),
        pipeline_scores([text for text, _ in rows]),
        atol=1e-4,
        rtol=0,
    )


@pytest.mark.parametrize("is_stale", [False, True])
def test_class_labels_are_read_in_the_way_that_fits_the_model(cli, rows, is_stale):
    """A table is stale if `map` gave it the model's numbers and left its names as they were."""
    from datasets import Dataset

    Path("texts/train.csv").unlink()
    texts = [text for text, _ in rows]
    model = transformers.AutoModelForSequenceClassification.from_pretrained("model")
    model.classifier.bias.data -= pipeline_scores(texts).mean(dim=0)
    model.save_pretrained("model")
    expected = pipeline_scores(texts).argmax(dim=1).tolist()
    table = Dataset.from_dict({"text": texts, "label": [NAMES[row] for row in expected]})
    table = table.class_encode_column("label")
    if is_stale:
        table = table.map(lambda _, row: {"label": expected[row]}, with_indices=True)
    table.to_parquet("texts/train.parquet")
    cli(*EXTRACT, "out")
    assert np.load("out/train_labels.npy").tolist() == expected


def test_a_class_that_the_model_lacks_is_added_and_exported(cli, rows):
    rows += [("[UNK] [UNK] [UNK]" + " fee" * count, "unclear") for count in range(12)]
    write_table("train", rows[::2])
    write_table("test", rows[1::2])
    cli(*EXTRACT, "out")
    metrics = cli.run("run", "data.features=out", "data.new_classes=add", "method=refit")
    cli("export", "run", "model", "--out", "new")
    classify = transformers.pipeline("text-classification", "new", device="cpu")
    served = [answer["label"] for answer in classify([text for text, _ in rows[1::2]])]
    is_right = np.array(served) == [label for _, label in rows[1::2]]
    assert "unclear" in served
    printed = metrics["result"]["test"]["top1"]["overall"]
    assert 100 * is_right.mean() == pytest.approx(printed, abs=0.01)


def test_names_need_a_model_that_has_them_or_a_list(cli, rows):
    save_bert(id2label={row: f"LABEL_{row}" for row in range(3)})
    assert "--classes FILE" in cli.refusal(*EXTRACT, "out")
    Path("classes.txt").write_text("\n".join(NAMES[::-1]))
    cli(*EXTRACT, "out", "--classes", "classes.txt")
    assert np.load("out/train_labels.npy")[:3].tolist() == [2, 1, 0]


def test_descriptions_are_stored_as_the_features_of_their_texts(cli, rows):
    assert "Try --descriptions names" in cli(*EXTRACT, "plain").out
    Path("own.csv").write_text('label,text\nfee,"my fee, my card"\n')
    for given, texts in (
        ("names", {0: "top up", 1: "lost card", 2: "fee"}),
        ("own.csv", {2: "my fee, my card"}),
    ):
        cli(*EXTRACT, f"with {given}", "--descriptions", given)
        bundle = load_bundle(DataSettings(features=f"with {given}"), None)
        assert bundle.descriptions.labels.tolist() == [*texts]
        scores = bundle.head.scores(all_rows(bundle.descriptions))
        torch.testing.assert_close(scores, pipeline_scores([*texts.values()]), atol=1e-4, rtol=0)


KILLED = """
import os, signal, sys
from alphanet_pl.cli.main import main
from alphanet_pl.adapters.backbones.resumable_pass import FeatureFile
append = FeatureFile.append
def append_and_die(self, features):
    append(self, features)
    if self.rows > 64:
        os.kill(os.getpid(), signal.SIGKILL)
FeatureFile.append = append_and_die
main(sys.argv[1:])
"""


def test_a_killed_extraction_goes_on_from_its_last_batch(cli, rows, monkeypatch):
    from alphanet_pl.adapters.backbones.backbone import Backbone

    words = *EXTRACT, "out", "--batch-size", "1"
    assert subprocess.run([sys.executable, "-c", KILLED, *words]).returncode == -signal.SIGKILL
    cli(*EXTRACT, "whole", "--batch-size", "1")
    seen, compute = [], Backbone.compute_features
    monkeypatch.setattr(
        Backbone, "compute_features", lambda self, x: seen.extend(x) or compute(self, x)
    )
    cli(*words)
    assert seen == [text for text, _ in rows[64:]]
    assert np.array_equal(np.load("out/train_features.npy"), np.load("whole/train_features.npy"))


def test_a_folders_own_code_is_never_run(cli, rows):
    Path("model/own.py").write_text("open('ran', 'w')\nclass Own: pass\n")
    config = Path("model/config.json").read_text()
    for entries in (
        {"auto_map": {"AutoModelForSequenceClassification": "own.Own"}},
        {"auto_map": {"AutoConfig": "own.Own"}, "model_type": "own"},
    ):
        edit_config(**entries)
        assert "never runs" in cli.refusal(*EXTRACT, "out")
    Path("model/config.json").write_text(config)
    own = {"auto_map": {"AutoTokenizer": ["own.Own", None]}, "tokenizer_class": "Own"}
    Path("model/tokenizer_config.json").write_text(json.dumps(own))
    assert "never runs" in cli.refusal(*EXTRACT, "out")
    assert not Path("ran").exists()


def test_a_config_that_names_kernels_is_refused():
    from alphanet_pl import InputError
    from alphanet_pl.adapters.backbones.hugging_face import _refuse_own_code

    config = {"text_config": {"_attn_implementation_internal": "someone/kernel"}}
    with pytest.raises(InputError, match="someone/kernel"):
        _refuse_own_code("model", config, "AutoModel")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda: save_bert("BertModel"), "no weights for classifier.bias"),
        (lambda: edit_config(architectures=["MeanPooledBert"]), "holds a MeanPooledBert"),
        (lambda: edit_config(problem_type="regression"), "regression"),
        (lambda: [each.unlink() for each in Path("model").glob("tokenizer*")], "--processor"),
        (lambda: Path("model/model.safetensors").write_bytes(b"cut"), "can be loaded"),
        (lambda: Path("model/config.json").unlink(), "config.json"),
        (lambda: Path("model/adapter_config.json").write_text("{}"), "merge_and_unload"),
    ],
    ids=["no head", "own class", "regression", "no tokenizer", "cut", "no config", "adapter"],
)
def test_a_folder_that_is_not_the_trained_classifier_is_refused(cli, rows, change, cause):
    change()
    assert cause in cli.refusal(*EXTRACT, "out")
    assert not Path("out").exists()


def test_a_half_precision_head_without_a_bias_is_exported_as_it_was_measured(cli, rows):
    from safetensors.torch import load_file

    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "vocab_size": len(WORDS), "pad_token_id": 0}
    config = transformers.GPT2Config(
        **sizes, id2label=dict(enumerate(NAMES)), initializer_range=0.5
    )
    model = transformers.GPT2ForSequenceClassification(config)
    torch.nn.init.normal_(model.transformer.ln_f.bias)
    model.bfloat16().save_pretrained("model")
    write_table("train", [row for n, row in enumerate(rows) if n < 20 or row[1] != "fee"])
    cli(*EXTRACT, "out")
    cli.run("run", "data=files", "data.features=out", "method=logit_adjust")
    cli("export", "run", "model", "--out", "corrected")
    measured, stored = (
        load_file("run/classifier.safetensors"),
        load_file("corrected/model.safetensors"),
    )
    assert not measured["bias"].any()
    assert torch.equal(stored["score.weight"].float(), measured["weight"])
    assert not torch.equal(stored["score.weight"], model.score.weight)


def test_a_pretrained_image_model_is_served_with_the_reported_figure(cli):
    from sklearn.datasets import load_digits

    names = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    pixels, labels = load_digits(return_X_y=True)
    images = [Image.fromarray((15 * each).astype(np.uint8).reshape(8, 8)) for each in pixels]
    parts = {
        "train": [row for row in range(400) if labels[row] < 5 or row < 40],
        "val": [row for row in range(400, 500) if labels[row] != 8],
        "test": range(500, 650),
    }
    paths = {
        row: Path(f"images/{p}/{names[labels[row]]}/{row}.png") for p in parts for row in parts[p]
    }
    for row, path in paths.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        images[row].save(path)
    model = transformers.AutoModelForImageClassification.from_pretrained(
        "timm/resnet18.a1_in1k",
        num_labels=10,
        id2label=dict(enumerate(names)),
        ignore_mismatched_sizes=True,
    )
    model.config.pretrained_cfg |= {"input_size": [3, 32, 32], "crop_pct": 1.0}
    processor = transformers.TimmWrapperImageProcessor(model.config.pretrained_cfg)
    batch = processor([images[row].convert("RGB") for row in parts["train"]])["pixel_values"]
    with torch.no_grad():
        network = model.timm_model.eval()
        features = network.forward_head(network.forward_features(batch), pre_logits=True)
    optimizer = torch.optim.Adam(network.fc.parameters(), 0.01)
    for _ in range(50):
        optimizer.zero_grad()
        targets = torch.tensor(labels[parts["train"]])
        torch.nn.functional.cross_entropy(network.fc(features), targets).backward()
        optimizer.step()
    model.save_pretrained("model")

    cli("extract", "--model", "hf:model", "--images", "images", "--out", "bundle")
    metrics = cli.run("run", "data=files", "data.features=bundle", "method=stack")
    cli("export", "run", "model", "--out", "corrected")
    served = {}
    for side, folder in (("baseline", "model"), ("result", "corrected")):
        classify = transformers.pipeline("image-classification", folder, device="cpu")
        answers = classify([str(paths[row]) for row in parts["test"]], top_k=1, batch_size=50)
        predicted = [names.index(answer[0]["label"]) for answer in answers]
        served[side] = 100 * np.mean(predicted == labels[parts["test"]])
        assert served[side] == pytest.approx(metrics[side]["test"]["top1"]["overall"], abs=0.01)
    assert served["result"] > served["baseline"] + 3


@pytest.mark.parametrize("problem", [None, "multi_label_classification"])
def test_texts_with_several_labels_give_a_multilabel_bundle(cli, rows, problem):
    edit_config(problem_type=problem)
    cells = ["fee|top_up", "", "LostCard", "top_up|LostCard|fee"]
    write_table("train", [(text, cells[row % 4]) for row, (text, _) in enumerate(rows)])
    write_table("val", [("my fee", "fee"), ("top up", "top_up")])
    cli(*EXTRACT, "out")
    bundle = load_bundle(DataSettings(features="out"), None)
    expected = [[1, 0, 1], [0, 0, 0], [0, 1, 0], [1, 1, 1]]
    assert bundle.train.sets.dense(torch.arange(4)).int().tolist() == expected
    assert bundle.val.sets.dense(torch.arange(2)).int().tolist() == [[0, 0, 1], [1, 0, 0]]
    scores = bundle.head.scores(all_rows(bundle.train))
    expected = pipeline_scores([text for text, _ in rows])
    torch.testing.assert_close(scores, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("family", ["GPT2", "Roberta"])
def test_padding_and_long_texts_do_not_change_the_scores(cli, rows, family):
    """GPT-2's positions move under left padding, and RoBERTa has two that it cannot use."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}
    config = getattr(transformers, f"{family}Config")(
        vocab_size=len(WORDS),
        max_position_embeddings=14,
        id2label=dict(enumerate(NAMES)),
        pad_token_id=1 if family == "Roberta" else 0,
        initializer_range=0.5,
        **sizes,
    )
    model = getattr(transformers, f"{family}ForSequenceClassification")(config).eval()
    model.save_pretrained("model")
    tokenizer = transformers.BertTokenizer(
        vocab={word: number for number, word in enumerate(WORDS)},
        pad_token=WORDS[config.pad_token_id],
        padding_side="left",
        model_input_names=["input_ids", "attention_mask"],
    )
    tokenizer.save_pretrained("model")
    length = 14 - 2 * config.pad_token_id
    assert f"cut at {length} tokens" in cli(*EXTRACT, "out", "--batch-size", "2").out
    bundle = load_bundle(DataSettings(features="out"), None)
    alone = (tokenizer(t, truncation=True, max_length=length, return_tensors="pt") for t, _ in rows)
    expected = torch.cat([model(**inputs).logits.detach() for inputs in alone])
    scores = bundle.head.scores(all_rows(bundle.train))
    torch.testing.assert_close(scores, expected, atol=1e-4, rtol=0)
