"""What transformers users hold, on tiny models built from configs, through saving and reloading."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score
from torch.utils import data

import alphanet_pl
from alphanet_pl import InputError, correct_model, extract
from tests.test_docs import blocks
from tests.toy import ROOT

pytestmark = [
    pytest.mark.vision,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
    pytest.mark.filterwarnings("ignore:.*(pin_memory|fan_in_fan_out)"),
]
datasets, peft, transformers = map(pytest.importorskip, ("datasets", "peft", "transformers"))

NAMES = ["oak", "ash", "elm", "yew", "fir"]
WORDS = [*NAMES, *(f"w{number}" for number in range(20))]
COUNTS = {"train": [90, 60, 30, 6, 4], "validation": [12] * 5, "test": [20] * 5}
QUICK = {"method": "logit_adjust"}
Auto = transformers.AutoModelForSequenceClassification


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def tokenizer():
    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    rows = {word: row for row, word in enumerate(vocabulary)}
    return transformers.BertTokenizer(rows, model_input_names=["input_ids", "attention_mask"])


@pytest.fixture(scope="module")
def raw():
    """A class prefers its name and four other words. Texts are of any length."""
    generator, parts = np.random.default_rng(0), {}

    def text(row):
        own = [NAMES[row], *WORDS[5 + 4 * row : 9 + 4 * row]]
        length = generator.integers(4, 12)
        return " ".join(
            generator.choice(own if generator.random() < 0.4 else WORDS) for _ in range(length)
        )

    for part, counts in COUNTS.items():
        labels = generator.permutation(np.repeat(range(5), counts)).tolist()
        part_set = datasets.Dataset.from_dict({"text": [*map(text, labels)], "label": labels})
        parts[part] = part_set.cast_column("label", datasets.ClassLabel(names=NAMES))
    return datasets.DatasetDict(parts)


@pytest.fixture(scope="module")
def tokenised(raw, tokenizer):
    return raw.map(lambda rows: tokenizer(rows["text"]), batched=True)


def encoded(tokenizer, part):
    return tokenizer(part["text"][:], padding=True, return_tensors="pt")


def trained(family, tokenizer, raw, **changes):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    ids = {"vocab_size": 30, "pad_token_id": 0, "bos_token_id": 2, "eos_token_id": 3}
    changes = {"id2label": dict(enumerate(NAMES))} | changes
    config = getattr(transformers, f"{family}Config")(
        intermediate_size=16, **sizes, **ids, **changes
    )
    return fitted(Auto.from_config(config), tokenizer, raw, 25)


def fitted(model, tokenizer, raw, steps):
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 1e-2)
    inputs, labels = encoded(tokenizer, raw["train"]), torch.tensor(raw["train"]["label"][:])
    for _ in range(steps):
        optimizer.zero_grad()
        model(**inputs, labels=labels).loss.backward()
        optimizer.step()
    return model.eval()


@pytest.fixture(scope="module")
def bert(tokenizer, raw):
    return trained("Bert", tokenizer, raw)


@pytest.fixture(scope="module")
def measure(tokenizer, raw):
    def accuracy(model):
        with torch.no_grad():
            best = model.eval()(**encoded(tokenizer, raw["test"])).logits.argmax(dim=1)
        return pytest.approx(100 * np.mean(best.numpy() == raw["test"]["label"][:]))

    return accuracy


def reported(fixed, side="result"):
    return fixed.metrics[side]["test"]["top1"]["overall"]


def trainer_of(model, tokenizer, parts, **arguments):
    settings = transformers.TrainingArguments("out", report_to=[], use_cpu=True, **arguments)
    return transformers.Trainer(
        model, settings, None, parts["train"], parts["validation"], tokenizer
    )


FORMS = (
    *("Trainer", "DatasetDict", "no tokenizer", "raw", "pairs", "encodings", "loaders"),
    *("collate_fn", "Trainer's loaders", "streams", "one class missing"),
)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_the_same_features(form, bert, tokenizer, raw, tokenised):
    model, given, options = bert, [tokenised], {"processor": tokenizer}
    collator = transformers.DataCollatorWithPadding(tokenizer)
    if form == "Trainer":
        model, given = trainer_of(bert, tokenizer, tokenised), []
        options = {"test": tokenised["test"]}
    elif form == "no tokenizer":
        options = {}
    elif form == "raw":
        given = [raw]
    elif form == "pairs":
        given = [(part["text"], part["label"]) for part in raw.values()]
    elif form == "encodings":
        given = [(tokenizer(part["text"][:]), part["label"][:]) for part in raw.values()]
    elif form == "loaders":
        given = [data.DataLoader(p, 32, True, collate_fn=collator) for p in tokenised.values()]
        options = {}
    elif form == "collate_fn":
        options = {"collate_fn": collator}
    elif form == "Trainer's loaders":
        trainer = trainer_of(bert, tokenizer, tokenised, dataloader_drop_last=True)
        given = [trainer.get_train_dataloader(), trainer.get_eval_dataloader()]
        given, options = [*given, trainer.get_test_dataloader(tokenised["test"])], {}
    elif form == "streams":
        given = [part.to_iterable_dataset() for part in raw.values()]
    elif form == "one class missing":
        raw = datasets.DatasetDict(raw | {"test": raw["test"].filter(lambda r: r["label"] != 2)})
        columns = [
            {"text": p["text"][:], "label": [NAMES[y] for y in p["label"]]} for p in raw.values()
        ]
        given = [datasets.Dataset.from_dict(c).class_encode_column("label") for c in columns]

    _, *parts = extract(model, *given, **options)
    for (features, labels), part in zip(parts, raw.values(), strict=True):
        expected = bert.bert(**encoded(tokenizer, part)).pooler_output.detach()
        np.testing.assert_allclose(features, expected, atol=1e-5)
        assert labels.tolist() in (part["label"][:], [NAMES[y] for y in part["label"]])


def test_a_prepared_loaders_sampler_does_not_change_the_counts(bert, tokenizer, tokenised):
    import accelerate

    train = tokenised["train"].remove_columns("text")
    weights = [1 / COUNTS["train"][label] for label in train["label"]]
    sampler = data.WeightedRandomSampler(weights, len(weights))
    collator = transformers.DataCollatorWithPadding(tokenizer)
    loader = data.DataLoader(train, 32, sampler=sampler, collate_fn=collator)
    for processes in (1, 2):
        prepared = accelerate.data_loader.prepare_data_loader(
            loader, num_processes=processes, process_index=0
        )
        assert np.bincount(extract(bert, prepared).train[1]).tolist() == COUNTS["train"]


def test_a_trainers_mixed_precision_is_not_measured(bert, tokenizer, tokenised):
    import accelerate

    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    try:
        model = accelerate.Accelerator(cpu=True, mixed_precision="bf16").prepare(
            copy.deepcopy(bert)
        )
    finally:
        accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    features = [extract(each, tokenised).train[0] for each in (bert, model)]
    np.testing.assert_array_equal(*features)
    assert "_original_forward" in vars(model)


def test_a_pipeline_comes_back_as_a_pipeline(bert, tokenizer, raw):
    pipeline = transformers.pipeline("text-classification", bert, tokenizer=tokenizer)
    new, fixed = correct_model(pipeline, raw, **QUICK)
    for side, each in (("baseline", pipeline), ("result", new)):
        found = [NAMES.index(row["label"]) for row in each(raw["test"]["text"][:])]
        hits = np.array(found) == raw["test"]["label"][:]
        assert reported(fixed, side) == pytest.approx(100 * hits.mean())
    assert reported(fixed) != reported(fixed, "baseline")


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    ("family", "lora"),
    [
        ("Bert", {"task_type": "SEQ_CLS"}),
        ("Bert", {"target_modules": ["query"]}),
        ("Bert", {"target_modules": ["query", "classifier"]}),
        ("Roberta", {"target_modules": ["query", "dense", "out_proj"], "use_dora": True}),
        ("GPT2", {"task_type": "SEQ_CLS"}),
        ("GPT2", {}),
    ],
    ids=["head saved", "head not saved", "on the head", "DoRA", "no bias", "no bias, not saved"],
)
def test_a_reloaded_adapter_gives_the_reported_figure(
    family, lora, in_place, tokenizer, raw, measure
):
    trained(family, tokenizer, raw).save_pretrained("base")
    model = peft.get_peft_model(Auto.from_pretrained("./base"), peft.LoraConfig(**lora))
    fitted(model, tokenizer, raw, 3)
    before, keys = measure(model), [*model.state_dict()]
    extract(model, raw, processor=tokenizer)
    assert [*model.state_dict()] == keys
    new, fixed = correct_model(model, raw, processor=tokenizer, copy=not in_place)
    new.save_pretrained("adapter")
    loaded = peft.PeftModel.from_pretrained(Auto.from_pretrained("./base"), "./adapter")
    assert reported(fixed, "baseline") == before != reported(fixed)
    assert reported(fixed) == measure(loaded) == measure(new).expected
    assert measure(model).expected == (measure(new) if in_place else before)


@pytest.mark.parametrize("family", ["GPT2", "Llama"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_head_without_a_bias_is_reported_as_it_reloads(family, dtype, tokenizer, raw, measure):
    model = trained(family, tokenizer, raw).to(dtype)
    new, fixed = correct_model(model, raw, processor=tokenizer)
    assert new.state_dict().keys() == model.state_dict().keys()
    new.save_pretrained("fixed")
    loaded = Auto.from_pretrained("./fixed")
    # A model in half precision rounds its scores too.
    assert abs(reported(fixed) - measure(loaded).expected) <= (0.01 if dtype.itemsize > 2 else 2)
    expected = measure(loaded)
    loaded.score = fixed.linear()
    assert loaded.score.weight.dtype == dtype
    assert measure(loaded).expected == expected


@pytest.mark.parametrize("holder", ["model", "pipeline", "adapter", "no bias"])
def test_a_reloaded_model_has_the_new_classes(holder, tokenizer, raw):
    known = {"train": raw["train"].filter(lambda row: row["label"] < 4)}
    family = "GPT2" if holder == "no bias" else "Bert"
    trained(family, tokenizer, known, id2label=dict(enumerate(NAMES[:4]))).save_pretrained("base")
    model, options = Auto.from_pretrained("./base"), {"processor": tokenizer}
    if holder == "adapter":
        model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS"))
    elif holder == "pipeline":
        model = transformers.pipeline("text-classification", model, tokenizer=tokenizer)
        options = {}
    changes = {"new_classes": "add", "class_map": {"ash": None, "elm": "oak", "yew": "taxus"}}
    new, fixed = correct_model(model, raw, **options, **changes, **QUICK)
    new.save_pretrained("fixed")
    if holder == "adapter":
        new.config.save_pretrained("fixed")
        config = transformers.AutoConfig.from_pretrained("./fixed")
        base = Auto.from_pretrained("./base", config=config, ignore_mismatched_sizes=True)
        loaded = peft.PeftModel.from_pretrained(base, "./fixed").merge_and_unload()
    else:
        loaded = Auto.from_pretrained("./fixed")
    assert loaded.config.label2id == {"oak": 0, "taxus": 1, "fir": 2}
    test = raw["test"].filter(lambda row: row["label"] != 1)
    answers = transformers.pipeline("text-classification", loaded, tokenizer=tokenizer)(
        test["text"][:]
    )
    truth = np.array(["oak", "", "oak", "taxus", "fir"])[test["label"][:]]
    assert reported(fixed) == pytest.approx(100 * np.mean(truth == [a["label"] for a in answers]))


@pytest.mark.parametrize("form", ["Trainer", "names", "ClassLabel"])
def test_a_multilabel_model_reloads_with_its_thresholds(form, bert, tokenizer, raw):
    def with_sets(row):
        rows = sorted({row["label"], *(r for r in (0, 1) if NAMES[r] in row["text"])})
        if form == "Trainer":
            return {"labels": [float(r in rows) for r in range(5)], **tokenizer(row["text"])}
        return {"labels": [NAMES[r] for r in rows] if form == "names" else [4 - r for r in rows]}

    model, splits = copy.deepcopy(bert), raw.map(with_sets, remove_columns="label")
    model.config.problem_type = "multi_label_classification"
    if form == "Trainer":
        new, fixed = correct_model(trainer_of(model, tokenizer, splits), test=splits["test"])
    else:
        if form == "ClassLabel":
            splits = splits.cast_column(
                "labels", datasets.List(datasets.ClassLabel(names=NAMES[::-1]))
            )
        new, fixed = correct_model(model, splits, processor=tokenizer)
    new.save_pretrained("fixed")
    classify = transformers.pipeline(
        "text-classification", "./fixed", tokenizer=tokenizer, top_k=None
    )
    answers = [{a["label"]: a["score"] for a in each} for each in classify(raw["test"]["text"][:])]
    found = [[each[name] > 0.5 for name in NAMES] for each in answers]
    truth = [
        [r == row["label"] or (r < 2 and NAMES[r] in row["text"]) for r in range(5)]
        for row in raw["test"]
    ]
    expected = 100 * f1_score(truth, found, average="macro")
    assert fixed.metrics["result"]["test"]["f1_macro"]["overall"] == pytest.approx(expected)


def test_a_tagger_takes_words_and_their_tags(tokenizer, bert):
    config = copy.deepcopy(bert.config)
    model = transformers.AutoModelForTokenClassification.from_config(config).eval()
    words = [["oak", "w1,w2", "w3"], ["w4"], ["w5", "w6"]]
    tags = [["oak", "ash", "elm"], ["yew"], ["fir", "oak"]]
    head, (features, labels), *_ = extract(model, (words, tags), processor=tokenizer)
    scores = model(**tokenizer(words[0], is_split_into_words=True, return_tensors="pt")).logits
    torch.testing.assert_close(head(torch.tensor(features[:3])), scores[0, [1, 2, 5]])
    assert sorted(labels) == [0, 0, 1, 2, 3, 4]


@pytest.mark.parametrize("differentiable", [False, True])
def test_a_setfit_model_comes_back_as_one(differentiable):
    setfit = pytest.importorskip("setfit")
    names = ["weather", "food", "music"]
    words = [("rain", "snow", "wind", "sun"), ("soup", "rice", "cake", "tea"), ("jazz", "a song")]
    frames = {"train": ("is there {}", "any {} today"), "val": ("about {}",), "test": ("{} now",)}
    parts = {}
    for part, forms in frames.items():
        rows = [(f.format(w), y) for y, each in enumerate(words) for w in each for f in forms]
        rows = rows[:-3] if part == "train" else rows
        parts[part] = [text for text, _ in rows], [label for _, label in rows]
    options = {"head_params": {"out_features": 3, "temperature": 2.0}} if differentiable else {}
    model = setfit.SetFitModel.from_pretrained(
        "sentence-transformers/all-MiniLM-L6-v2",
        labels=names,
        use_differentiable_head=differentiable,
        **options,
    )
    if not differentiable:
        model.fit(*parts["train"], num_epochs=1)
    new, fixed = correct_model(model, **parts, descriptions="names")
    new.save_pretrained("fixed")
    texts, labels = parts["test"]
    for side, each in (
        ("baseline", model),
        ("result", setfit.SetFitModel.from_pretrained("./fixed")),
    ):
        hits = np.array(each.predict(texts)) == np.array(names)[labels]
        assert reported(fixed, side) == pytest.approx(100 * hits.mean())
    assert reported(fixed) > reported(fixed, "baseline")
    fixed.save("run")
    assert "music" in Path("run/per_class.csv").read_text()

    new, fixed = correct_model(model, **parts, keep_classes=[0, 2], **QUICK)
    new.save_pretrained("smaller")
    answers = np.array(setfit.SetFitModel.from_pretrained("./smaller").predict(texts))
    hits = (answers == np.array(names)[labels])[np.array(labels) != 1]
    assert "food" not in answers
    assert reported(fixed) == pytest.approx(100 * hits.mean())


def test_first_attempts_that_cannot_work_name_what_to_pass(bert, tokenizer, raw, tokenised):
    several = copy.deepcopy(bert)
    several.config.problem_type = "multi_label_classification"
    generator = transformers.GPT2LMHeadModel(
        transformers.GPT2Config(vocab_size=30, n_embd=8, n_layer=1, n_head=1)
    )
    words = torch.ones(4, 6, dtype=torch.long)
    two = raw["train"].rename_column("text", "title").add_column("body", raw["train"]["text"][:])
    for model, train, processor, cause in [
        ("my/folder", raw, None, r"from_pretrained\('my/folder'\)"),
        (bert, raw, None, "as processor="),
        (bert, (raw["train"]["text"][:], raw["train"]["label"][:]), None, "as processor="),
        (bert, raw, "bert-base-uncased", "AutoTokenizer.from_pretrained"),
        (bert, two, tokenizer, "several columns.*title, body"),
        (bert, raw.rename_column("label", "intent"), tokenizer, "no labels.*Rename"),
        (bert, (["oak", None], [0, 1]), tokenizer, "text is None"),
        (several, tokenised, None, "problem_type is multi_label"),
        (generator, ({"input_ids": words}, words), None, "generates text"),
    ]:
        with pytest.raises(InputError, match=cause):
            correct_model(model, train, processor=processor)


def test_the_manuals_examples_run_to_the_reloaded_pipeline(bert, tokenizer, raw, tokenised):
    names = {"alphanet_pl": alphanet_pl, "model": bert, "tokenizer": tokenizer, "dataset": raw}
    names |= {"trainer": trainer_of(bert, tokenizer, tokenised), "tokenized": tokenised}
    names["unlabelled_texts"] = raw["test"]["text"][:]
    first, *others = blocks(ROOT / "docs/hugging-face.md", "python")
    exec(first, names)
    found = [NAMES.index(row["label"]) for row in names["classify"](raw["test"]["text"][:])]
    hits = np.array(found) == raw["test"]["label"][:]
    assert reported(names["fixed"]) == pytest.approx(100 * hits.mean())
    for example in others[:3]:
        exec(example, names)
