"""Real transformers models, from extraction to serving: python -m benchmarks.hugging_face [PART]

It needs the environment of `make test-vision`. The first run trains a few small models.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
import transformers
from PIL import Image
from sklearn.metrics import accuracy_score, balanced_accuracy_score, f1_score
from sklearn.preprocessing import MultiLabelBinarizer
from torch.utils.data import DataLoader

import alphanet_pl
from alphanet_pl.adapters.models.end_to_end import EndToEndCheck
from alphanet_pl.report.figures.style import BLUE, GREY, make_panels, use_style
from benchmarks.generated import SHARED
from benchmarks.measuring import show
from benchmarks.pretrained_models import (
    cifar_classifier,
    intent_tagger,
    side_effect_classifier,
    tariff_parts,
    tariff_trainer,
)

BATCH_SIZE, ROUNDS = 32, 3


def compare_with_served(figures, truth, answers):
    for measure, score in (
        ("top1", accuracy_score),
        ("balanced_accuracy", balanced_accuracy_score),
    ):
        reported, served = figures[measure]["overall"], 100 * score(truth, answers)
        figure = f"{reported:.2f} / {served:.2f}"
        show(f"  {measure}, reported / served", figure, "equal", abs(reported - served) < 0.005)


def draw_recall(fixed, path):
    """The README's picture: the classes' mean recall, by their number of training samples."""
    with tempfile.TemporaryDirectory() as run:
        fixed.save(run)
        classes = pd.read_csv(Path(run, "per_class.csv")).dropna(subset="test_top1_baseline")
    names = ["under 5", "5 to 9", "10 to 19", "20 to 49", "50 to 100", "over 100"]
    sizes = pd.cut(classes["train_samples"], [-1, 4, 9, 19, 49, 100, np.inf], labels=names)
    groups = classes.groupby(sizes, observed=True)
    ticks = [f"{name}\n({count} classes)" for name, count in groups.size().items()]
    with use_style():
        figure, ((axes,),) = make_panels(1, 1, 2.6)
        places = np.arange(len(ticks))
        for side, label, colour, offset in (
            ("baseline", "before", GREY, -0.19),
            ("result", "after", BLUE, 0.19),
        ):
            recall = groups[f"test_top1_{side}"].mean()
            bars = axes.bar(places + offset, recall, 0.36, color=colour, label=label)
            axes.bar_label(bars, fmt="%.0f")
        axes.set(xlabel="Training samples of the class", ylabel="Test recall (%)", ylim=(0, 105))
        axes.set_xticks(places, ticks)
        axes.grid(visible=False, axis="x")
        figure.legend(loc="outside right upper")
        figure.savefig(path, dpi=110)


def text(folder):
    """One line corrects a Trainer's model, and `pipeline` serves the saved folder."""
    trainer, test = tariff_trainer(folder)
    new_model, fixed = alphanet_pl.correct_model(trainer, test=test)
    print(fixed)
    draw_recall(fixed, folder / "before_after.png")
    with tempfile.TemporaryDirectory() as saved:
        new_model.save_pretrained(saved)
        trainer.processing_class.save_pretrained(saved)
        texts, labels = tariff_parts()[0]["test"]
        answers = transformers.pipeline("text-classification", saved)(texts, truncation=True)
    compare_with_served(fixed.metrics["result"]["test"], labels, [a["label"] for a in answers])


def classes(folder):
    """MiniLM gains six classes, merges two and retires one, and `pipeline` serves the result."""
    saved, splits = side_effect_classifier(folder)
    pipeline = transformers.pipeline("text-classification", str(saved))
    retired, merged, target = (pipeline.model.config.id2label[row] for row in range(3))
    new, fixed = alphanet_pl.correct_model(
        pipeline, **splits, new_classes="add", class_map={retired: None, merged: target}
    )
    print(fixed)
    texts, labels = zip(
        *(row for row in zip(*splits["test"], strict=True) if row[1] != retired), strict=True
    )
    with tempfile.TemporaryDirectory() as out:
        new.save_pretrained(out)
        reloaded = transformers.pipeline("text-classification", out)
        answers = [answer["label"] for answer in reloaded(list(texts))]
    show("classes", f"{pipeline.model.config.num_labels} → {reloaded.model.config.num_labels}")
    truth = [target if label == merged else label for label in labels]
    compare_with_served(fixed.metrics["result"]["test"], truth, answers)


def multilabel(folder):
    """MiniLM tags requests with intents, and the reloaded `pipeline` is cut at 0.5."""
    saved, splits = intent_tagger(folder)
    new, fixed = alphanet_pl.correct_model(
        transformers.pipeline("text-classification", str(saved)), **splits
    )
    print(fixed)
    texts, truth = splits["test"]
    with tempfile.TemporaryDirectory() as out:
        new.save_pretrained(out)
        scores = transformers.pipeline("text-classification", out, top_k=None)(texts)
    answers = [[each["label"] for each in row if each["score"] > 0.5] for row in scores]
    binarizer = MultiLabelBinarizer(classes=fixed.classes)
    truth, answers = binarizer.fit_transform(truth), binarizer.transform(answers)
    for average, labels in (("macro", np.flatnonzero(truth.any(axis=0))), ("micro", None)):
        reported = fixed.metrics["result"]["test"][f"f1_{average}"]["overall"]
        served = 100 * f1_score(truth, answers, labels=labels, average=average)
        both = f"{reported:.2f} / {served:.2f}"
        show(f"  {average}-F1, reported / served", both, "equal", abs(reported - served) < 0.005)


def images(folder):
    """The command line extracts, corrects and exports, and `pipeline` serves the new folder."""
    pictures, model = cifar_classifier(folder)
    bundle = folder / "cifar_bundle"

    def run(*words):
        subprocess.run([sys.executable, "-m", "alphanet_pl", *map(str, words)], check=True)

    if not (bundle / "bundle.json").exists():
        run("extract", "--model", f"hf:{model}", "--images", pictures, "--out", bundle)
    with tempfile.TemporaryDirectory() as out:
        run("data=files", f"data.features={bundle}", "method=stack", f"hydra.run.dir={out}/run")
        run("export", f"{out}/run", model, "--out", f"{out}/model")
        paths = sorted(pictures.glob("test/*/*"))
        classify = transformers.pipeline("image-classification", f"{out}/model")
        answers = classify(list(map(str, paths)), top_k=1, batch_size=BATCH_SIZE)
        figures = json.loads(Path(out, "run/metrics.json").read_text())["result"]["test"]
    compare_with_served(figures, [p.parent.name for p in paths], [a[0]["label"] for a in answers])


def forward(model, batches):
    with torch.inference_mode():
        for batch in batches:
            model(**{name: value for name, value in batch.items() if name != "labels"})


def show_ratios(plain, rivals):
    """For each rival, the median over interleaved rounds of its CPU time over the plain pass's."""

    def seconds(work):
        start = time.process_time()
        work()
        return time.process_time() - start

    works = [plain, *(work for _, work, _ in rivals)]
    rounds = np.array([[seconds(work) for work in works] for _ in range(ROUNDS)])
    for (name, _, most), ratios in zip(rivals, rounds[:, 1:].T / rounds[:, 0], strict=True):
        ratio = np.median(ratios)
        figure = f"{ratio:.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        show(name, f"{figure} × {np.median(rounds[:, 0]):.1f} s", f"at most {most}", ratio <= most)


def speed(folder):
    """`extract` against a plain forward pass."""
    trainer, test = tariff_trainer(folder)
    test = test.select(range(0, len(test), 2))
    model, tokenizer = trainer.model.eval(), trainer.processing_class
    loader = DataLoader(test.remove_columns("text"), BATCH_SIZE, collate_fn=trainer.data_collator)
    raw = list(test["text"]), list(test["label"])
    extract = partial(alphanet_pl.extract, loader_batch_size=BATCH_SIZE, progress=False)
    show_ratios(
        lambda: forward(model, loader),
        [
            ("MiniLM, the same batches", lambda: extract(model, loader), 1.15),
            ("MiniLM, raw text", lambda: extract(model, raw, processor=tokenizer), 1),
        ],
    )
    pictures, saved = cifar_classifier(folder)
    network = transformers.AutoModelForImageClassification.from_pretrained(saved)
    processor = transformers.AutoImageProcessor.from_pretrained(saved)
    rows = {name: row for row, name in network.config.id2label.items()}
    samples = [
        {"pixel_values": processor(Image.open(p))["pixel_values"][0], "labels": rows[p.parent.name]}
        for p in sorted(pictures.glob("val/*/*"))[::2]
    ]
    batches = DataLoader(samples, BATCH_SIZE)
    show_ratios(
        lambda: forward(network, batches),
        [("ResNet-18, the same batches", lambda: extract(network, batches), 1.15)],
    )


def check(folder):
    """Time the end-to-end check within `correct_model`, for each way of holding a model."""
    saved, splits = side_effect_classifier(folder)
    pipeline = transformers.pipeline("text-classification", str(saved))
    model, tokenizer, rows = pipeline.model, pipeline.tokenizer, pipeline.model.config.label2id
    pairs = [[(x, rows[y]) for x, y in zip(*s, strict=True) if y in rows] for s in splits.values()]
    train, val, test = ([{**tokenizer(x), "labels": y} for x, y in each] for each in pairs)
    arguments = transformers.TrainingArguments(folder / "trainer", report_to=[], use_cpu=True)
    trainer = transformers.Trainer(model, arguments, None, train, val, tokenizer)
    correct = partial(alphanet_pl.correct_model, progress=False)
    spent = []

    def timed(method):
        def run(*given):
            start = time.process_time()
            result = method(*given)
            spent.append(time.process_time() - start)
            return result

        return run

    methods = {n: timed(getattr(EndToEndCheck, n)) for n in ("check_baseline", "check_corrected")}
    for name, work in {
        "a Trainer": lambda: correct(trainer, test=test),
        "a pipeline": lambda: correct(pipeline, *pairs),
        "a model": lambda: correct(model, *pairs, processor=tokenizer),
    }.items():
        spent.clear()
        with mock.patch.multiple(EndToEndCheck, **methods):
            timed(work)()
        *checks, total = spent
        share = sum(checks) / (total - sum(checks))
        show(f"the check, for {name}", f"{share:.1%} of {total:.1f} s", "under 5%", share < 0.05)


# Each runs in a process of its own, and only those that correct import this package.
_PEAK = """
import collections, re, sys, torch, transformers
name = "google-bert/bert-base-uncased"
rows = [l.rstrip("\\n").split("\\t") for l in open(sys.argv[1])]
names = [label for label, _ in collections.Counter(label for _, label in rows).most_common(40)]
rows = [(text, names.index(label)) for text, label in rows if label in names]
parts = [tuple(map(list, zip(*part))) for part in (rows[::2], rows[1::8])]
tokenizer = transformers.AutoTokenizer.from_pretrained(name)
model = transformers.AutoModelForSequenceClassification.from_pretrained(name, num_labels=40).eval()
loaders = [
    torch.utils.data.DataLoader(
        [{**tokenizer(text), "labels": label} for text, label in zip(*part)],
        64,
        collate_fn=transformers.DataCollatorWithPadding(tokenizer),
    )
    for part in parts
]
if sys.argv[2] == "forward":
    with torch.inference_mode():
        for batch in (batch for loader in loaders for batch in loader):
            model(**batch)
else:
    import alphanet_pl
    alphanet_pl.correct_model(model, *loaders, copy=sys.argv[2] == "copy")
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(peak, sum(len(texts) for texts, _ in parts) * model.config.hidden_size * 4)
"""


def memory(folder):
    """A whole process's peak with BERT-base, whose untrained head does not matter here."""

    def measure(mode):
        words = [sys.executable, "-c", _PEAK, SHARED / "data/text/askapatient.tsv", mode]
        printed = subprocess.run(words, check=True, capture_output=True).stdout
        return np.array(printed.split()[-2:], float) / 1e9

    plain, features = measure("forward")
    show("BERT-base, a forward pass", f"{plain:.2f} GB, and {features:.3f} GB of features")
    peak = measure("in place")[0]
    figure = f"{peak:.2f} GB, {(peak - features) / plain:.2f} ×"
    show("  correct_model(copy=False)", figure, "at most 1.2", peak <= 1.2 * plain + features)
    peak = measure("copy")[0]
    show("  correct_model(copy=True)", f"{peak:.2f} GB, {(peak - features) / plain:.2f} ×")


PARTS = {part.__name__: part for part in (text, classes, multilabel, images, speed, check, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--folder", type=Path, default=Path("outputs/hugging_face"))
    options = parser.parse_args()
    for name in options.parts or PARTS:
        PARTS[name](options.folder)
