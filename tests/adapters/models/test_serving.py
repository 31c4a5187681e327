"""Our scores must be those of the user's own way of running a transformers model.

The models are tiny and untrained. Their weights are large, so that any difference shows.
"""

import numpy as np
import pytest
import torch
from PIL import Image

from alphanet_pl import CorrectionWarning, InputError, correct_model, extract
from alphanet_pl.adapters.models import collation

pytestmark = [
    pytest.mark.vision,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
    pytest.mark.filterwarnings("ignore:.*(pin_memory|fan_in_fan_out)"),
]
datasets, peft, transformers = map(pytest.importorskip, ("datasets", "peft", "transformers"))

WORDS = [f"w{number}" for number in range(25)]
NAMES = ["oak", "ash", "elm"]
QUICK = {"method": "logit_adjust", "tau": 1}
GENERATOR = np.random.default_rng(0)
TEXTS = [" ".join(GENERATOR.choice(WORDS, GENERATOR.integers(3, 20))) for _ in range(90)]
SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
SIZES |= {"intermediate_size": 16, "initializer_range": 0.5}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tokenizer_with(**options):
    rows = {w: r for r, w in enumerate(["[UNK]", "[PAD]", "[CLS]", "[SEP]", "[MASK]", *WORDS])}
    names = ["input_ids", "attention_mask"]
    return transformers.BertTokenizer(rows, model_input_names=names, **options)


def build(family, task="SequenceClassification", **changes):
    torch.manual_seed(0)
    ids = {"vocab_size": 30, "pad_token_id": 1, "id2label": dict(enumerate(NAMES))}
    config = getattr(transformers, f"{family}Config")(**SIZES | ids | changes)
    return getattr(transformers, f"AutoModelFor{task}").from_config(config).eval()


@torch.no_grad()
def alone(model, prepare, inputs, **options):
    return torch.cat([model(**prepare(x, return_tensors="pt", **options)).logits for x in inputs])


def served(pipeline, inputs):
    answers = pipeline(inputs, top_k=3, function_to_apply="none")
    by_name = [{each["label"]: each["score"] for each in answer} for answer in answers]
    return torch.tensor([[scores[name] for name in NAMES] for scores in by_name])


def labels_for(scores):
    return (scores - scores.mean(dim=0)).argmax(dim=1).tolist()


def assert_scores(extraction, expected):
    scores = extraction.head(torch.tensor(extraction.train[0]))
    torch.testing.assert_close(scores, expected, atol=2e-3, rtol=1e-3)


def said(extraction):
    labels = extraction.train[1]
    facts = [extraction.head.alphanet_pl, *([labels.facts] if hasattr(labels, "facts") else [])]
    return " ".join(note for each in facts for note in each.notes)


def trainer_of(model, train, processor, kind=None, **arguments):
    settings = transformers.TrainingArguments("out", report_to=[], use_cpu=True, **arguments)
    return (kind or transformers.Trainer)(model, settings, None, train, None, processor)


@pytest.mark.parametrize("form", ["processor", "collate_fn", "Trainer", "stream"])
def test_left_padding_does_not_shift_the_positions(form):
    model, tokenizer = build("GPT2"), tokenizer_with(padding_side="left")
    expected = alone(model, tokenizer, TEXTS)
    rows = datasets.Dataset.from_dict({**tokenizer(TEXTS), "label": labels_for(expected)})
    collator = transformers.DataCollatorWithPadding(tokenizer)
    if form == "processor":
        found = extract(model, (TEXTS, rows["label"]), processor=tokenizer)
    elif form == "Trainer":
        found = extract(trainer_of(model, rows, tokenizer))
    else:
        found = extract(
            model, rows.to_iterable_dataset() if form == "stream" else rows, collate_fn=collator
        )
    assert_scores(found, expected)
    assert ("without padding" in said(found)) == (form in ("collate_fn", "Trainer"))


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("tensors", ["pt", None])
def test_texts_that_come_padded_are_warned_of_if_that_changes_their_scores(side, tensors, recwarn):
    model, tokenizer = build("GPT2"), tokenizer_with(padding_side=side)
    labels = labels_for(alone(model, tokenizer, TEXTS))
    extract(model, (tokenizer(TEXTS, padding=True, return_tensors=tensors), labels))
    assert any("come padded" in str(each.message) for each in recwarn) == (side == "left")


@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_padding_token_of_a_composite_config_is_used(is_fixed, monkeypatch):
    text = SIZES | {"vocab_size": 30, "pad_token_id": 1, "num_key_value_heads": 1, "head_dim": 8}
    vision = SIZES | {"image_size": 8, "patch_size": 4}
    config = transformers.Gemma3Config(
        text_config=text, vision_config=vision, mm_tokens_per_image=4, num_labels=3
    )
    model, tokenizer = transformers.Gemma3ForSequenceClassification(config).eval(), tokenizer_with()
    if not is_fixed:
        monkeypatch.setattr(collation.Collator, "_pad_token", 0)
    expected = alone(model, tokenizer, TEXTS)
    found = extract(model, (TEXTS, labels_for(expected)), processor=tokenizer)
    assert_scores(found, expected)
    assert ("without padding" in said(found)) != is_fixed


@pytest.mark.parametrize("form", ["Trainer", "pipeline", "processor"])
def test_sounds_get_the_scores_that_they_have_alone(form):
    layers = {"conv_dim": (8,), "conv_stride": (8,), "conv_kernel": (8,), "classifier_proj_size": 8}
    model = build("Hubert", "AudioClassification", num_conv_pos_embeddings=2, **layers)
    extractor = transformers.Wav2Vec2FeatureExtractor()
    generator = np.random.default_rng(1)
    sounds = [generator.normal(size=generator.integers(80, 300)).astype("f4") for _ in range(40)]
    expected = alone(model, extractor, sounds, sampling_rate=16_000)
    labels = labels_for(expected)
    if form == "Trainer":
        rows = {**extractor(sounds, sampling_rate=16_000), "label": labels}
        found = extract(trainer_of(model, datasets.Dataset.from_dict(rows), extractor))
    elif form == "pipeline":
        pipeline = transformers.pipeline("audio-classification", model, feature_extractor=extractor)
        found = extract(pipeline, (sounds, labels))
    else:
        found = extract(model, (sounds, labels), processor=extractor)
    assert_scores(found, expected)


def test_a_pipelines_own_length_is_used_and_any_other_is_caught():
    tokenizer = tokenizer_with()
    pipeline = transformers.pipeline(
        "text-classification", build("Bert"), tokenizer=tokenizer, truncation=True, max_length=20
    )
    expected = served(pipeline, TEXTS)
    train = TEXTS, labels_for(expected)
    assert_scores(extract(pipeline, train), expected)
    new, fixed = correct_model(pipeline, train, **QUICK)
    features = torch.tensor(extract(pipeline, train).train[0])
    torch.testing.assert_close(served(new, TEXTS), fixed.linear()(features), atol=2e-3, rtol=0)
    # Only the few longest texts differ when the pipeline's settings are bypassed.
    with pytest.raises(InputError, match="the pipeline gives other scores"):
        extract(pipeline, train, processor=tokenizer)


@pytest.mark.parametrize("family", ["XLMRoberta", "MPNet"])
def test_text_is_cut_at_the_length_that_the_model_can_use(family):
    model, tokenizer = build(family, max_position_embeddings=14), tokenizer_with()
    expected = alone(model, tokenizer, TEXTS, truncation=True, max_length=12)
    labels = labels_for(expected)
    pipeline = transformers.pipeline("text-classification", model, tokenizer=tokenizer)
    for holder, processor in ((model, tokenizer), (pipeline, None)):
        found = extract(holder, (TEXTS, labels), processor=processor)
        assert_scores(found, expected)
        assert "max_length=12" in said(found)
    with pytest.raises(InputError, match=r"too long for the model.*max_length=12"):
        extract(model, (tokenizer(TEXTS), labels))


def test_photos_are_turned_upright_and_a_failure_to_do_so_is_caught(monkeypatch):
    generator, paths = np.random.default_rng(2), [f"{number}.png" for number in range(30)]
    for number, path in enumerate(paths):
        exif = Image.Exif()
        exif[274] = (3, 8, 1)[number % 3]
        Image.fromarray(generator.integers(256, size=(8, 8, 3), dtype="u1")).save(path, exif=exif)
    model = build("ViT", "ImageClassification", image_size=8, patch_size=4)
    processor = transformers.ViTImageProcessorPil(size={"height": 8, "width": 8})
    pipeline = transformers.pipeline("image-classification", model, image_processor=processor)
    expected = served(pipeline, paths)
    train = paths, labels_for(expected)
    assert_scores(extract(pipeline, train), expected)
    assert_scores(extract(model, train, processor=processor), expected)
    assert_scores(
        extract(model, ([*map(Image.open, paths)], train[1]), processor=processor), expected
    )
    monkeypatch.setattr(collation, "_open_upright", Image.open)
    with pytest.raises(InputError, match="the pipeline gives other scores"):
        extract(pipeline, train, processor=processor)


@pytest.mark.parametrize("is_raw", [False, True])
def test_the_trainers_label_names_choose_the_column(is_raw):
    model, tokenizer = build("Bert"), tokenizer_with()
    labels = labels_for(alone(model, tokenizer, TEXTS))
    inputs = {"text": TEXTS} if is_raw else tokenizer(TEXTS)
    rows = datasets.Dataset.from_dict({**inputs, "topic": labels, "label": labels[::-1]})
    rows = rows.cast_column("label", datasets.ClassLabel(names=NAMES[::-1]))
    trainer = trainer_of(model, rows, tokenizer, label_names=["topic"])
    assert extract(trainer).train[1].tolist() == labels


@pytest.mark.parametrize("change", ["nothing", "loader", "inputs", "labels"])
def test_a_trainers_own_steps_are_followed_or_refused(change):
    class Own(transformers.Trainer):
        def get_test_dataloader(self, dataset):
            if change == "loader":
                dataset = dataset.map(lambda row: {k: row[k][:4] for k in encoded})
            return super().get_test_dataloader(dataset)

        def prediction_step(self, model, inputs, *arguments):
            if change == "inputs":
                inputs["token_type_ids"] = torch.ones_like(inputs["input_ids"])
            loss, logits, labels = super().prediction_step(model, inputs, *arguments)
            return loss, logits, labels + (change == "labels")

    model, tokenizer = build("Bert"), tokenizer_with()
    encoded = tokenizer(TEXTS)
    cut = {key: [row[:4] for row in rows] for key, rows in encoded.items()}
    padded = tokenizer.pad(cut if change == "loader" else encoded, return_tensors="pt")
    expected = model(**padded).logits.detach()
    rows = datasets.Dataset.from_dict({**encoded, "label": labels_for(expected)})
    trainer = trainer_of(model, rows, tokenizer, Own, dataloader_drop_last=True)
    if change in ("inputs", "labels"):
        with pytest.raises(InputError, match="the Trainer gives other scores or labels"):
            extract(trainer)
    else:
        assert_scores(extract(trainer), expected)


def test_words_beyond_the_models_length_are_counted_in_a_warning():
    words = [text.split() for text in TEXTS]
    model, tokenizer = build("Bert", "TokenClassification"), tokenizer_with(model_max_length=10)
    inputs = tokenizer(words, is_split_into_words=True, padding=True, return_tensors="pt")
    best = (
        model(**{key: each[:, :10] for key, each in inputs.items()}).logits.argmax(dim=2).tolist()
    )
    tags = [(row[1:] * 3)[: len(each)] for row, each in zip(best, words, strict=True)]
    n_cut = sum(max(0, len(each) - 8) for each in words)
    with pytest.warns(CorrectionWarning, match=f"{n_cut} tagged words"):
        found = extract(model, (words, tags), processor=tokenizer)
    assert len(found.train[1]) == sum(map(len, words)) - n_cut
    assert "without padding" not in said(found)


@pytest.mark.parametrize("case", ["new pooler", "saved pooler", "unfrozen"])
def test_layers_that_an_adapter_omits_are_named(case):
    build("Bert", "MaskedLM").save_pretrained("base")
    base = transformers.AutoModelForSequenceClassification.from_pretrained("./base")
    saved = None if case == "new pooler" else ["pooler"]
    model = peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS", modules_to_save=saved))
    base.bert.embeddings.LayerNorm.requires_grad_(case == "unfrozen")
    tokenizer = tokenizer_with()
    train = TEXTS, labels_for(alone(model.eval(), tokenizer, TEXTS))
    if case == "saved pooler":
        assert not correct_model(model, train, processor=tokenizer, **QUICK)[1].metrics["warnings"]
        return
    name = "pooler.dense" if case == "new pooler" else "embeddings.LayerNorm"
    with pytest.warns(CorrectionWarning, match=f"does not save bert.{name}, whose"):
        correct_model(model, train, processor=tokenizer, **QUICK)


@pytest.mark.parametrize("is_renumbered", [False, True])
@pytest.mark.filterwarnings("ignore::alphanet_pl.CorrectionWarning")
def test_labels_are_right_whether_or_not_their_class_label_is_stale(is_renumbered):
    model, tokenizer = build("Bert"), tokenizer_with()
    model.classifier.bias.data -= alone(model, tokenizer, TEXTS).mean(dim=0)
    labels, stored = labels_for(alone(model, tokenizer, TEXTS)), ["ash", "elm", "oak"]
    numbers = labels if is_renumbered else [stored.index(NAMES[row]) for row in labels]
    rows = datasets.Dataset.from_dict({**tokenizer(TEXTS), "label": numbers})
    rows = rows.cast_column("label", datasets.ClassLabel(names=stored))
    assert extract(trainer_of(model, rows, tokenizer)).train[1].tolist() == labels
