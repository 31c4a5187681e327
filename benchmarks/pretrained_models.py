"""Real pretrained models, each given a long-tailed task, for the benchmarks that need them.

They are trained once and kept in a folder, beside their data in the form that `extract` reads.
"""

import csv
import re

import numpy as np
import pandas as pd
import torch
import transformers
from datasets import Dataset
from PIL import Image
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold

from benchmarks.generated import SHARED

TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
IMAGE_MODEL = "timm/resnet18.a1_in1k"
IMAGE_SIZE = 64
TEST_IMAGES_A_CLASS = 30


def tariff_parts():
    """Descriptions of goods and their customs chapters, split 60/20/20, and the chapters' names.

    Descriptions that open with the same two clauses are near-copies, and stay in one part.
    """
    lines = (SHARED / "data/text/hs_chapters.tsv").read_text(encoding="utf-8").splitlines()
    texts, chapters = np.array([line.split("\t") for line in lines]).T
    groups = [" ".join(re.split(r"\s*[;,]\s*", text.lower())[:2]) for text in texts]
    splitter = StratifiedGroupKFold(5, shuffle=True, random_state=0)
    folds = [rows for _, rows in splitter.split(texts, chapters, groups)]
    rows = {"train": np.sort(np.concatenate(folds[2:])), "val": folds[1], "test": folds[0]}
    parts = {part: (texts[each].tolist(), chapters[each].tolist()) for part, each in rows.items()}
    return parts, sorted(set(chapters.tolist()))


def tariff_trainer(folder):
    """A Trainer that holds MiniLM, fine-tuned on the training part, and the tokenised test part."""
    parts, names = tariff_parts()
    saved = folder / "minilm"
    is_trained = (saved / "tokenizer.json").exists()
    transformers.set_seed(0)
    tokenizer = transformers.AutoTokenizer.from_pretrained(saved if is_trained else TEXT_MODEL)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        saved if is_trained else TEXT_MODEL, id2label=dict(enumerate(names))
    )
    data = {
        part: Dataset.from_dict({"text": texts, "label": list(map(names.index, labels))}).map(
            lambda rows: tokenizer(rows["text"], truncation=True), batched=True
        )
        for part, (texts, labels) in parts.items()
    }

    def trainer(**options):
        arguments = transformers.TrainingArguments(
            folder / "trainer", save_strategy="no", report_to=[], use_cpu=True, **options
        )
        return transformers.Trainer(
            model,
            arguments,
            train_dataset=data["train"],
            eval_dataset=data["val"],
            processing_class=tokenizer,
        )

    if not is_trained:
        training = trainer(
            num_train_epochs=6,
            learning_rate=3e-4,
            warmup_steps=50,
            per_device_train_batch_size=32,
            train_sampling_strategy="group_by_length",
        )
        training.train()
        training.save_model(saved)
        _write_tables(parts, folder / "tariff")
        return tariff_trainer(folder)
    return trainer(per_device_eval_batch_size=64), data["test"]


def _write_tables(parts, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for part, columns in parts.items():
        with (folder / f"{part}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("text", "label"), *zip(*columns, strict=True)])


def _split(table):
    """Shuffle a table, drop repeated texts, and split it 60/20/20."""
    table = table[~table["text"].str.lower().duplicated()].sample(frac=1, random_state=0)
    fifths = np.arange(len(table)) % 5
    return {"train": table[fifths > 1], "val": table[fifths == 1], "test": table[fifths == 0]}


def _fine_tune(saved, texts, targets, names, epochs, rate):
    """Fine-tune MiniLM, except for its embeddings, unless that folder already holds the result."""
    if (saved / "tokenizer.json").exists():
        return
    transformers.set_seed(0)
    tokenizer = transformers.AutoTokenizer.from_pretrained(TEXT_MODEL)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        TEXT_MODEL, id2label=dict(enumerate(names)), label2id={n: i for i, n in enumerate(names)}
    )
    model.base_model.embeddings.requires_grad_(False)
    if np.ndim(targets) == 2:
        # Without this start, the features collapse while the model learns that labels are rare.
        model.classifier.bias.data = torch.tensor(targets).mean(dim=0).logit(1e-4)
    # A new layer needs larger steps than pretrained ones, or few epochs leave it untrained.
    optimizer = torch.optim.AdamW(
        [
            {"params": [each for each in model.base_model.parameters() if each.requires_grad]},
            {"params": model.classifier.parameters(), "lr": 1e-2},
        ],
        rate,
        fused=True,
    )
    arguments = transformers.TrainingArguments(
        saved,
        save_strategy="no",
        report_to=[],
        use_cpu=True,
        num_train_epochs=epochs,
        warmup_steps=10,
        per_device_train_batch_size=32,
        train_sampling_strategy="group_by_length",
    )
    rows = [{**tokenizer(text), "labels": y} for text, y in zip(texts, targets, strict=True)]
    trainer = transformers.Trainer(
        model, arguments, None, rows, processing_class=tokenizer, optimizers=(optimizer, None)
    )
    trainer.train()
    trainer.save_model(saved)


def side_effect_classifier(folder):
    """Return MiniLM's folder, and patients' phrases for 60 side effects, of which it knows 54."""
    path = SHARED / "data/text/askapatient.tsv"
    table = pd.read_csv(path, sep="\t", names=["text", "label"], quoting=3)
    by_size = table["label"].value_counts().index[:60]
    tables = _split(table[table["label"].isin(by_size)])
    names = sorted(by_size.drop(by_size[9::10]))
    known = tables["train"][tables["train"]["label"].isin(names)]
    saved = folder / "side_effects"
    _fine_tune(saved, known["text"], [*map(names.index, known["label"])], names, 3, 1e-4)
    return saved, {split: (list(t["text"]), list(t["label"])) for split, t in tables.items()}


def intent_tagger(folder):
    """Return the folder of a multilabel MiniLM, and NLU++'s requests with their intents."""
    path = SHARED / "data/text/nlupp.tsv"
    table = pd.read_csv(path, sep="\t", quoting=3, keep_default_na=False)
    table["labels"] = [cell.split("|") if cell else [] for cell in table["labels"]]
    names = sorted({name for row in table["labels"] for name in row})
    tables = _split(table)
    targets = [[float(name in row) for name in names] for row in tables["train"]["labels"]]
    saved = folder / "intents"
    _fine_tune(saved, tables["train"]["text"], targets, names, 4, 2e-4)
    return saved, {split: (list(t["text"]), list(t["labels"])) for split, t in tables.items()}


def cifar_classifier(folder):
    """The folders of CIFAR-100-LT's images, and of ResNet-18 with a head fitted on them."""
    images, saved = folder / "cifar", folder / "resnet18"
    if (saved / "model.safetensors").exists():
        return images, saved
    source = SHARED / "data/cifar100lt"
    names = (source / "label_names.txt").read_text().split()
    for part in ("train", "val", "test"):
        arrays = np.load(source / f"{part}.npz")
        pixels, labels = arrays["images"], arrays["labels"]
        for label, name in enumerate(names):
            (images / part / name).mkdir(parents=True, exist_ok=True)
            rows = np.flatnonzero(labels == label)
            for row in rows[:TEST_IMAGES_A_CLASS] if part == "test" else rows:
                Image.fromarray(pixels[row]).save(images / part / name / f"{row}.png")

    model = transformers.AutoModelForImageClassification.from_pretrained(
        IMAGE_MODEL,
        num_labels=len(names),
        id2label=dict(enumerate(names)),
        ignore_mismatched_sizes=True,
    )
    size = [3, IMAGE_SIZE, IMAGE_SIZE]
    model.config.pretrained_cfg |= {"input_size": size, "test_input_size": size, "crop_pct": 1.0}
    processor = transformers.TimmWrapperImageProcessor(model.config.pretrained_cfg)
    train, head, features = np.load(source / "train.npz"), model.timm_model.fc, []
    with torch.no_grad(), head.register_forward_pre_hook(lambda _, x: features.append(x[0])):
        for batch in np.array_split(train["images"], 170):
            model.eval()(**processor([Image.fromarray(each) for each in batch]))
        probe = LogisticRegression(C=0.01, max_iter=300).fit(torch.cat(features), train["labels"])
        head.weight.copy_(torch.from_numpy(probe.coef_))
        head.bias.copy_(torch.from_numpy(probe.intercept_))
    model.save_pretrained(saved)
    return images, saved
