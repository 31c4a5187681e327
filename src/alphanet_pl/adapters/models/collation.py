"""Turning samples into batches: raw inputs go through a processor, and tokens are padded."""

import copy
import inspect
import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from numbers import Number
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor, nn
from torch.utils import data

from alphanet_pl.adapters.models.calls import LABEL_KEYS, are_label_lists, label_key
from alphanet_pl.adapters.models.layers import position_limit
from alphanet_pl.system.errors import InputError, listed

# Which samples may share a batch: any, only texts of equal length, or none.
Batching = Literal["padded", "unpadded", "alone"]
# The label of a position that has none, as in PyTorch's losses.
IGNORE_INDEX = -100
# Text is sorted by length within this many batches, so that it still streams.
_SORTED_BATCHES = 64
_INPUT_COLUMNS = (
    ("text", "text_pair"),
    ("sentence1", "sentence2"),
    ("premise", "hypothesis"),
    ("question1", "question2"),
    ("question", "sentence"),
    ("text",),
    ("sentence",),
    ("tokens",),
    ("image",),
    ("img",),
    ("audio",),
)
_NO_LIMIT = 10**6


@dataclass(frozen=True)
class Window:
    """Consecutive samples of a split, divided into batches.

    Attributes:
        order: the index within the window of each of the batches' samples.
        sizes: the size of each sample before it was processed.
        padding: how much shorter each sample is than the longest in its batch.
        truncated: how many "texts" reached the length limit, and how many tagged "words" were cut.
    """

    batches: list[Any]
    order: Sequence[int] = ()
    sizes: Sequence[int] = ()
    padding: Sequence[int] = ()
    truncated: Counter[str] = field(default_factory=Counter)


class PipelineProcessor:
    """The preprocessing of a transformers pipeline, with the settings that it was built with.

    Attributes:
        max_length: where texts are cut if the pipeline sets no length and the model has a limit.
    """

    def __init__(self, pipeline: Any) -> None:
        self.pipeline, settings = copy.copy(pipeline), pipeline._preprocess_params
        self.reads_text = pipeline.model.main_input_name == "input_ids"
        self.max_length = None
        if self.reads_text and not settings.get("max_length"):
            self.max_length = position_limit(pipeline.model)
        if self.max_length:
            if settings.get("truncation"):
                self.max_length = min(self.max_length, pipeline.tokenizer.model_max_length)
            self.pipeline._preprocess_params = settings | {
                "truncation": settings.get("truncation") or True,
                "max_length": self.max_length,
            }

    def as_input(self, raw: Any) -> Any:
        """Convert a raw sample to the form that the pipeline takes."""
        if self.reads_text and isinstance(raw, tuple | list):
            return dict(zip(("text", "text_pair"), raw, strict=True))
        return os.fspath(raw) if isinstance(raw, os.PathLike) else raw

    def __call__(self, raw: Any) -> dict[str, Tensor]:
        inputs = self.pipeline.preprocess(self.as_input(raw), **self.pipeline._preprocess_params)
        return {key: values[0] for key, values in inputs.items()}


def is_tokenizer(processor: Any) -> bool:
    """Return whether a processor is a transformers tokenizer."""
    return hasattr(processor, "pad_token_id") and hasattr(processor, "padding_side")


def is_text_or_image(value: Any) -> bool:
    """Return whether a value is a string, a path or a Pillow image."""
    return isinstance(value, str | os.PathLike | Image.Image)


def from_transformers(value: Any) -> bool:
    """Return whether an object's class is, or derives from, one of transformers'."""
    return any(each.__module__.startswith("transformers.") for each in type(value).__mro__)


@dataclass(frozen=True)
class Collator:
    """A DataLoader's `collate_fn`, which turns a list of samples into a `Window` of batches.

    Attributes:
        batch_size: the most samples in a batch.
        processor: a tokenizer, an image or audio processor, or a function of one raw input.
        collate_fn: the user's own function from samples to a batch.
        columns: the keys to keep of a sample that is a dict; None for all.
        config: the config of a transformers model.
        max_length: the number of tokens at which raw text is cut.
        label_name: the key of the labels, if a Trainer names it.
    """

    batch_size: int
    processor: Any = None
    collate_fn: Callable[[list[Any]], Any] | None = None
    columns: Collection[str] | None = None
    config: Any = None
    max_length: int | None = None
    label_name: str | None = None
    batching: Batching = "padded"

    @property
    def reads_text(self) -> bool:
        """Whether there is a processor that may take a text."""
        if from_transformers(self.processor):
            return is_tokenizer(self.processor)
        return self.processor is not None and getattr(self.processor, "reads_text", True)

    def window_size(self, sample: Any) -> int:
        """Return how many samples like this one should be collated at once."""
        is_tokenised = isinstance(sample, Mapping) and "input_ids" in sample
        is_known = is_tokenizer(self.processor) or getattr(self.processor, "reads_text", False)
        is_text = is_tokenised or (is_known and self.raw_input(sample) is not None)
        return self.batch_size * (_SORTED_BATCHES if is_text else 1)

    def __call__(self, samples: list[Any]) -> Window:
        if not isinstance(samples, list):
            # The data set's own `__getitems__` has made a batch already.
            return Window([(self.collate_fn or data.default_collate)(samples)])
        sizes, truncated = [*map(_size, samples)], Counter[str]()
        if is_raw := self.raw_input(samples[0]) is not None:
            samples = self._process(samples, truncated)
        elif isinstance(samples[0], Mapping):
            # These are copies, since a collate_fn may remove keys from its samples.
            kept = {*samples[0]}.intersection(self.columns or ())
            drops = bool(kept - {*LABEL_KEYS, self.label_name})
            samples = [
                {k: s[k] for k in s if k in kept} if drops else copy.copy(s) for s in samples
            ]
        collate = None if is_raw else self.collate_fn
        is_text = isinstance(samples[0], Mapping) and "input_ids" in samples[0]
        lengths = [len(sample["input_ids"]) for sample in samples] if is_text else sizes
        if is_raw and is_text and self.max_length:
            truncated["texts"] = sum(length >= self.max_length for length in lengths)
        if is_text:
            groups = self._group_texts(lengths, has_collate_fn=collate is not None)
        else:
            shapes = [*map(_shapes, samples)] if is_raw else [()] * len(samples)
            groups = _group(shapes, self.batch_size if self.batching == "padded" else 1)
        padding = [0] * len(samples)
        for rows in groups if is_text or collate else ():
            longest = max(lengths[row] for row in rows)
            for row in rows:
                padding[row] = longest - lengths[row]
        collate = collate or (self._pad if is_text else _stack)
        batches = [collate([samples[row] for row in rows]) for rows in groups]
        return Window(batches, [row for rows in groups for row in rows], sizes, padding, truncated)

    def raw_input(self, sample: Any) -> Any:
        """Return a sample's text, pair of texts, image or sound, or None if it is not raw."""
        if self.processor is None and (self.config is None or self.collate_fn):
            return None
        if not isinstance(sample, Mapping):
            first = sample[0] if isinstance(sample, tuple | list) else sample
            return first if self._needs_processor(first) else None
        keys = self._input_columns(sample)
        return (
            tuple(sample[k] for k in keys) if len(keys) > 1 else sample[keys[0]] if keys else None
        )

    def _input_columns(self, sample: Mapping[str, Any]) -> Sequence[str]:
        is_processed = any(key in sample for key in ("input_ids", "pixel_values", "input_values"))
        # A collate_fn of the user's own may put the text into a prompt, or tokenise it otherwise.
        if is_processed or (self.collate_fn and not is_transformers_collator(self.collate_fn)):
            return ()
        inputs = (key for key in sample if key not in (*LABEL_KEYS, self.label_name))
        raw = [key for key in inputs if self._needs_processor(sample[key])]
        keys = next((each for each in _INPUT_COLUMNS if {*each} <= {*raw}), raw)
        if keys is raw and len(raw) > 1:
            raise InputError(
                f"The samples have several columns that could be the model's input: {listed(raw)}. "
                "Name the input 'text' or 'image', and the second of two texts 'text_pair'."
            )
        return keys

    def _needs_processor(self, value: Any) -> bool:
        owner = getattr(self.processor, "pipeline", None)
        is_audio = hasattr(getattr(owner, "feature_extractor", self.processor), "sampling_rate")
        if isinstance(value, np.ndarray | Tensor):
            is_picture = value.ndim in (2, 3) and value.dtype in (np.uint8, torch.uint8)
            is_known = is_picture or (is_audio and value.ndim == 1)
            return is_known and self.processor is not None and not is_tokenizer(self.processor)
        if is_audio and (isinstance(value, Mapping) or type(value).__name__ == "AudioDecoder"):
            return True
        return is_text_or_image(value[0] if isinstance(value, tuple | list) and value else value)

    def _process(self, samples: list[Any], truncated: Counter[str]) -> list[Any]:
        if self.processor is None:
            raise InputError(
                "The samples are raw text or images. Pass the model's tokenizer or image processor "
                "as processor=."
            )
        # The labels of a pool are missing, and None cannot be stacked.
        if isinstance(samples[0], Mapping):
            keys, key = self._input_columns(samples[0]), label_key(samples[0], self.label_name)
            inputs = [tuple(s[k] for k in keys) if keys[1:] else s[keys[0]] for s in samples]
            labels = [sample[key] if key else np.nan for sample in samples]
        else:
            key, rows = "labels", [s if isinstance(s, tuple | list) else (s,) for s in samples]
            inputs, labels = [row[0] for row in rows], [(*row, np.nan)[1] for row in rows]
        try:
            if is_tokenizer(self.processor):
                columns = self._tokenise(inputs, labels, truncated)
            elif hasattr(self.processor, "sampling_rate"):
                columns = _as_columns([*map(self._process_sound, inputs)], labels)
            elif from_transformers(self.processor):
                columns = self._process_images([*map(_open_upright, inputs)], labels)
            elif isinstance(self.processor, PipelineProcessor):
                columns = _as_columns([*map(self.processor, inputs)], labels)
            else:
                pairs = zip(map(self.processor, inputs), labels, strict=True)
                return [pair if key else pair[:1] for pair in pairs]
        except InputError:
            raise
        except (ValueError, TypeError, AttributeError, OSError) as error:
            raise InputError(
                f"The processor, a {type(self.processor).__name__}, failed on a batch that starts "
                f"with {str(inputs[0])[:60]!r} ({str(error)[:200]}). Check that it is the model's "
                "own, and that every sample is there."
            ) from error
        if not key:
            del columns["labels"]
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _tokenise(
        self, texts: list[Any], labels: list[Any], truncated: Counter[str]
    ) -> dict[str, Any]:
        for text in texts:
            if not self._needs_processor(text):
                raise InputError(f"A sample's text is {text!r}. Remove the rows without text.")
        is_multilabel = getattr(self.config, "problem_type", None) == "multi_label_classification"
        are_words = not (is_multilabel or isinstance(texts[0], str)) and np.ndim(labels[0]) == 1
        encoded = self.processor(
            texts, truncation=True, max_length=self.max_length, is_split_into_words=are_words
        )
        if not are_words:
            return {**encoded, "labels": labels}
        words = [encoded.word_ids(row) for row in range(len(texts))]
        for ids, tags in zip(words, labels, strict=True):
            if len(ids) >= (self.max_length or _NO_LIMIT):
                truncated["words"] += max(0, len(tags) - len({*ids} - {None}))
        return {**encoded, "labels": [*map(self._word_labels, words, labels)]}

    def _word_labels(self, words: list[int | None], tags: Sequence[Any]) -> list[int]:
        """Give each word's tag to its first token, as transformers' own recipe does."""
        numbers = {name: row for row, name in getattr(self.config, "id2label", {}).items()}
        if unknown := [tag for tag in tags if isinstance(tag, str) and tag not in numbers]:
            raise InputError(
                f"The tag {unknown[0]!r} is not in the model's config.id2label. To add it, give "
                'the tags as a ClassLabel column, with new_classes="add".'
            )
        if max(filter(None, words), default=0) >= len(tags):
            raise InputError(f"A sentence has more words than its {len(tags)} tags. Tag each word.")
        return [
            IGNORE_INDEX if word is None or word == before else numbers.get(tags[word], tags[word])
            for word, before in zip(words, [None, *words], strict=False)
        ]

    def _process_images(self, images: list[Any], labels: list[Any]) -> dict[str, Any]:
        are_masks = isinstance(labels[0], Image.Image) or np.ndim(labels[0]) == 2
        masks = {"segmentation_maps": labels} if are_masks else {}
        return {"labels": labels, **self.processor(images=images, return_tensors="pt", **masks)}

    def _process_sound(self, sound: Any) -> dict[str, Tensor]:
        rate = self.processor.sampling_rate
        if not isinstance(sound, np.ndarray | Tensor):
            sound, rate = sound["array"], sound["sampling_rate"]
        inputs = self.processor(np.asarray(sound), sampling_rate=rate, return_tensors="pt")
        return {key: values[0] for key, values in inputs.items()}

    @property
    def _pad_token(self) -> int | None:
        owner = self.processor if self.config is None else self.config.get_text_config()
        return getattr(owner, "pad_token_id", 0)

    def _group_texts(self, lengths: list[int], has_collate_fn: bool) -> list[list[int]]:
        """Divide texts into batches, longest first, so that running out of memory shows early."""
        # GPT-2 and its like find a text's end by the padding token, and refuse batches without it.
        is_alone = self.batching == "alone" or (self.config and self._pad_token is None)
        size = 1 if is_alone else self.batch_size
        has_token = self.processor is not None and self._pad_token is not None
        if self.batching != "padded" or not (has_collate_fn or has_token):
            return _group(lengths, size)
        order = [*range(len(lengths))]
        if len(order) > size:
            order.sort(key=lengths.__getitem__, reverse=True)
        return [order[start : start + size] for start in range(0, len(order), size)]

    def _pad(self, samples: list[Any]) -> Any:
        """Pad on the right, whatever the tokenizer's side, so that tokens keep their positions."""
        lengths = [len(sample["input_ids"]) for sample in samples]
        if min(lengths) == max(lengths) and not isinstance(samples[0]["input_ids"], list):
            return _stack(samples)
        if min(lengths) < max(lengths) and "attention_mask" not in samples[0]:
            samples = [{**s, "attention_mask": [1] * len(s["input_ids"])} for s in samples]
        fills = dict.fromkeys((*LABEL_KEYS, self.label_name), IGNORE_INDEX)
        fills["input_ids"] = self._pad_token or 0
        batch = {}
        for key in samples[0]:
            rows = [sample[key] for sample in samples]
            first = np.asarray(rows[0])
            if first.ndim != 1 or first.dtype.kind not in "iubf" or [*map(len, rows)] != lengths:
                is_label = key in (*LABEL_KEYS, self.label_name)
                batch[key] = rows if is_label and are_label_lists(rows) else _stack(rows)
                continue
            fill = fills.get(key, 0)
            padded = np.full((len(rows), max(lengths)), fill, np.result_type(first, np.int64))
            for row, values in zip(padded, rows, strict=True):
                row[: len(values)] = values
            batch[key] = torch.from_numpy(padded)
        return batch


def collator_for(
    model: nn.Module,
    batch_size: int,
    processor: Any,
    collate_fn: Any,
    keeps_columns: bool,
    label_name: str | None,
) -> Collator:
    """Build a model's collator. A transformers model gets only the keys that `forward` names."""
    if processor is not None and not callable(processor):
        raise InputError(
            f"processor is a {type(processor).__name__}. Pass the tokenizer or image processor "
            "itself, as from AutoTokenizer.from_pretrained, or a function of one input."
        )
    inner: Any = getattr(model, "get_base_model", lambda: model)()
    config = inner.config if from_transformers(inner) else None
    drops = not keeps_columns and (
        config is not None or (collate_fn and is_transformers_collator(collate_fn))
    )
    names = (*inspect.signature(inner.forward).parameters, *LABEL_KEYS, label_name or "labels")
    max_length = processor.max_length if isinstance(processor, PipelineProcessor) else None
    if is_tokenizer(processor):
        stated = config and getattr(config.get_text_config(), "max_position_embeddings", None)
        limits = (processor.model_max_length, stated, position_limit(inner))
        max_length = min(each for each in (*limits, _NO_LIMIT) if each and each > 0)
    if getattr(model, "takes_text", False):
        processor = processor or str
    columns = {*names} if drops else None
    return Collator(batch_size, processor, collate_fn, columns, config, max_length, label_name)


def is_transformers_collator(collate_fn: Any) -> bool:
    """Return whether a function or an object is one of transformers' data collators."""
    module = getattr(collate_fn, "__module__", None) or ""
    return from_transformers(collate_fn) or module.startswith("transformers.")


def _group(keys: Sequence[Any], size: int) -> list[list[int]]:
    """Divide indices into batches of at most `size` that have equal keys, largest first."""
    order = sorted(range(len(keys)), key=keys.__getitem__, reverse=True)
    runs = ([*run] for _, run in groupby(order, keys.__getitem__))
    return [run[start : start + size] for run in runs for start in range(0, len(run), size)]


def _size(value: Any) -> int:
    """Measure a sample in characters, tokens, pixels or values."""
    if isinstance(value, Mapping):
        return sum(map(_size, value.values()))
    if isinstance(value, tuple | list):
        is_uniform = isinstance(value, list) and value and isinstance(value[0], Number | list)
        return len(value) * _size(value[0]) if is_uniform else sum(map(_size, value))
    if isinstance(value, Tensor):
        return value.numel()
    if isinstance(value, Image.Image | np.ndarray):
        return int(np.prod(value.size))
    return len(value) if isinstance(value, str) else 1


def _shapes(sample: Any) -> tuple[tuple[int, ...], ...]:
    """List the shapes of a processed sample's tensors, which must be equal within a batch."""
    values = sample.values() if isinstance(sample, Mapping) else sample
    return tuple(tuple(each.shape) for each in values if isinstance(each, Tensor))


def _as_columns(samples: list[dict[str, Tensor]], labels: list[Any]) -> dict[str, Any]:
    return {key: [sample[key] for sample in samples] for key in samples[0]} | {"labels": labels}


def _open_upright(value: Any) -> Any:
    """Load an image as RGB, and rotate it as its EXIF data says, as `pipeline` does."""
    if isinstance(value, str | os.PathLike):
        with Image.open(value) as image:
            return _open_upright(image)
    return (
        ImageOps.exif_transpose(value).convert("RGB") if isinstance(value, Image.Image) else value
    )


def _stack(samples: list[Any]) -> Any:
    """Stack samples into a batch. Lists of labels that differ in length stay lists."""
    first = samples[0]
    key: Any = label_key(first) if isinstance(first, Mapping) else None
    if key and are_label_lists(labels := [sample[key] for sample in samples]):
        return _stack([{k: s[k] for k in s if k != key} for s in samples]) | {key: labels}
    is_pair = isinstance(first, tuple) and len(first) == 2
    if is_pair and are_label_lists(labels := [sample[1] for sample in samples]):
        return _stack([sample[0] for sample in samples]), labels
    try:
        return data.default_collate([_with_tensors(sample) for sample in samples])
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"A Dataset's samples do not stack into a batch ({str(error)[:200]}). Pass processor= "
            "for raw text or images, or a collate_fn= that pads or converts them."
        ) from error


def _with_tensors(sample: Any) -> Any:
    """Convert lists of numbers to tensors, as PyTorch would otherwise batch them by position."""
    if isinstance(sample, Mapping):
        return {key: _with_tensors(value) for key, value in sample.items()}
    if isinstance(sample, list) and sample and _holds_numbers(sample):
        return torch.tensor(sample)
    return tuple(map(_with_tensors, sample)) if isinstance(sample, tuple | list) else sample


def _holds_numbers(values: list[Any]) -> bool:
    """Return whether a list holds numbers, possibly in nested lists of equal length."""
    first = values[0] if values else None
    if isinstance(first, list):
        return _holds_numbers(first) and all(
            isinstance(each, list) and len(each) == len(first) for each in values
        )
    return all(isinstance(each, Number) for each in values)
