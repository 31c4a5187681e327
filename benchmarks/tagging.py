"""Span-level F1 of a MiniLM slot tagger on SLURP, before and after `correct_model`.

    python benchmarks/tagging.py ../shared/data/text/slurp_slots.conll FOLDER

The tagger is fine-tuned once and kept in FOLDER. Every figure is seqeval's, on the test sentences,
of a model that was saved and loaded again. It needs transformers, datasets and seqeval.
"""

import argparse
import random
import tempfile
from pathlib import Path

import datasets
import torch
import transformers
from seqeval.metrics import classification_report
from sklearn.metrics import f1_score

import alphanet_pl

BASE = "sentence-transformers/all-MiniLM-L6-v2"
EPOCHS, BATCH_SIZE, LEARNING_RATE = 5, 32, 3e-4
CORRECTIONS = {
    "after": {},
    "objective=balanced_accuracy": {"objective": "balanced_accuracy"},
    "method=logit_adjust": {"method": "logit_adjust"},
}


def read_sentences(path):
    """(words, tags) for each distinct sentence, so that no part repeats another's."""
    blocks = path.read_text().strip().split("\n\n")
    return list(dict(zip(*map(str.split, b.splitlines()), strict=True) for b in blocks).items())


def tokenised_parts(sentences, tags, tokenizer):
    """60% to train, 15% to validate and 25% to test. A word's first piece has its tag."""
    sentences = random.Random(0).sample(sentences, len(sentences))
    rows = []
    for words, word_tags in sentences:
        encoded = tokenizer(list(words), is_split_into_words=True)
        places = encoded.word_ids()
        labels = [
            -100 if word is None or word == before else tags.index(word_tags[word])
            for word, before in zip(places, [None, *places], strict=False)
        ]
        rows.append({**encoded, "labels": labels})
    first, second = int(0.6 * len(rows)), int(0.75 * len(rows))
    parts = {"train": rows[:first], "validation": rows[first:second], "test": rows[second:]}
    return datasets.DatasetDict({k: datasets.Dataset.from_list(v) for k, v in parts.items()})


def fine_tune(train, tags, tokenizer, folder):
    transformers.set_seed(0)
    model = transformers.AutoModelForTokenClassification.from_pretrained(
        BASE, id2label=dict(enumerate(tags)), label2id={tag: i for i, tag in enumerate(tags)}
    )
    with tempfile.TemporaryDirectory() as scratch:
        arguments = transformers.TrainingArguments(
            scratch,
            num_train_epochs=EPOCHS,
            per_device_train_batch_size=BATCH_SIZE,
            learning_rate=LEARNING_RATE,
            warmup_steps=30,
            train_sampling_strategy="group_by_length",
            save_strategy="no",
            report_to=[],
        )
        collator = transformers.DataCollatorForTokenClassification(tokenizer)
        transformers.Trainer(model, arguments, collator, train).train()
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def span_figures(folder, part):
    """Macro- and micro-F1 of spans, and macro-F1 of words' tags, which `correct_model` reports."""
    model = transformers.AutoModelForTokenClassification.from_pretrained(folder).eval()
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    collator, names = (
        transformers.DataCollatorForTokenClassification(tokenizer),
        model.config.id2label,
    )
    true, predicted = [], []
    for batch in torch.utils.data.DataLoader(part, 64, collate_fn=collator):
        labels = batch.pop("labels")
        with torch.no_grad():
            best = model(**batch).logits.argmax(dim=-1)
        for wanted, found in zip(labels, best, strict=True):
            true.append([names[int(tag)] for tag in wanted[wanted != -100]])
            predicted.append([names[int(tag)] for tag in found[wanted != -100]])
    report = classification_report(true, predicted, output_dict=True, zero_division=0)
    spans = [report[f"{kind} avg"]["f1-score"] for kind in ("macro", "micro")]
    words, guesses = ([tag for tags in each for tag in tags] for each in (true, predicted))
    by_tag = f1_score(words, guesses, labels=sorted({*words}), average="macro", zero_division=0)
    return [100 * figure for figure in (*spans, by_tag)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("conll", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    sentences = read_sentences(options.conll)
    tags = sorted({tag for _, word_tags in sentences for tag in word_tags})
    tokenizer = transformers.AutoTokenizer.from_pretrained(BASE)
    parts = tokenised_parts(sentences, tags, tokenizer)
    if not (options.folder / "config.json").exists():
        fine_tune(parts["train"], tags, tokenizer, options.folder)
    model = transformers.AutoModelForTokenClassification.from_pretrained(options.folder)
    print(", ".join(f"{len(part):,} {name}" for name, part in parts.items()), "sentences")
    print(f"{'':<34}{'macro-F1':>10}{'micro-F1':>10}{'by tag':>10}{'reported':>10}")
    rows = {"before": span_figures(options.folder, parts["test"])}
    for name, settings in CORRECTIONS.items():
        new_model, fixed = alphanet_pl.correct_model(model, parts, processor=tokenizer, **settings)
        with tempfile.TemporaryDirectory() as folder:
            new_model.save_pretrained(folder)
            tokenizer.save_pretrained(folder)
            rows[name] = span_figures(folder, parts["test"])
        for row, side in (("before", "baseline"), (name, "result")):
            rows[row][3:] = [fixed.metrics[side]["test"]["f1_macro"]["overall"]]
    for name, figures in rows.items():
        print(f"{name:<34}" + "".join(f"{figure:>10.1f}" for figure in figures))


if __name__ == "__main__":
    main()
