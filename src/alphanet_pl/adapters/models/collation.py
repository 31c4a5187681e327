"""Samples to batches: raw text and images through a processor, and tokens sorted and padded."""

import inspect
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from numbers import Number
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils import data

from alphanet_pl.adapters.models.calls import LABEL_KEYS, label_key
from alphanet_pl.system.errors import InputError, listed

# The label of a position that has none, as in PyTorch's losses.
IGNORE_INDEX = -100
# Text is sorted by length within this many batches, so that it still streams.
_SORTED_BATCHES = 64
_TEXT_COLUMNS = (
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
)


@dataclass(frozen=True)
class SortedBatches:
    """Batches of samples that were put in another order. The i-th was sample `order[i]`."""

    batches: list[Any]
    order: list[int]


def is_tokenizer(processor: Any) -> bool:
    """Whether a processor is a transformers tokenizer."""
    return hasattr(processor, "pad_token_id") and hasattr(processor, "padding_side")


def is_text_or_image(value: Any) -> bool:
    """Whether a value is a string, a path or a Pillow image."""
    return isinstance(value, str | os.PathLike | Image.Image)


def from_transformers(value: Any) -> bool:
    """Whether an object's class is, or derives from, one of transformers'."""
    return any(each.__module__.startswith("transformers.") for each in type(value).__mro__)


@dataclass(frozen=True)
class Collator:
    """A DataLoader's `collate_fn`. It holds no model, so that worker processes can have it.

    Attributes:
        batch_size: the most samples in a batch.
        processor: a tokenizer, an image processor, or a function of one raw input.
        collate_fn: the user's own function from samples to a batch.
        columns: those to keep of a sample that is a dict; None for all.
        config: that of a transformers model.
    """

    batch_size: int
    processor: Any = None
    collate_fn: Callable[[list[Any]], Any] | None = None
    columns: Collection[str] | None = None
    config: Any = None

    @property
    def reads_text(self) -> bool:
        """Whether there is a processor that may take a text."""
        is_other = from_transformers(self.processor) and not is_tokenizer(self.processor)
        return self.processor is not None and not is_other

    def is_raw(self, sample: Any) -> bool:
        """Whether a sample has to go through the processor."""
        return self._raw_input(sample) is not None

    def samples_at_once(self, sample: Any) -> int:
        """How many samples like this one to be called with."""
        is_raw_text = is_tokenizer(self.processor) and self.is_raw(sample)
        is_text = is_raw_text or (isinstance(sample, Mapping) and "input_ids" in sample)
        return self.batch_size * (_SORTED_BATCHES if is_text else 1)

    def __call__(self, samples: list[Any]) -> Any:
        """One batch or, for text, `SortedBatches`."""
        if self.is_raw(samples[0]):
            is_unlabelled = isinstance(samples[0], Mapping) and not label_key(samples[0])
            samples = self._processed(samples)
            samples = [*map(_without_label, samples)] if is_unlabelled else samples
            is_text = isinstance(samples[0], Mapping) and "input_ids" in samples[0]
            return replace(self, collate_fn=None)._sorted(samples) if is_text else _stacked(samples)
        if isinstance(samples[0], Mapping):
            if self.columns is not None and any(k in self.columns for k in _inputs(samples[0])):
                samples = [{k: v for k, v in s.items() if k in self.columns} for s in samples]
            if "input_ids" in samples[0]:
                return self._sorted(samples)
        return (self.collate_fn or _stacked)(samples)

    def _raw_input(self, sample: Any) -> Callable[[Any], Any] | None:
        """What takes the text, the pair of texts or the image from such a sample, if it is raw."""
        if self.processor is None and (self.config is None or self.collate_fn):
            return None
        if not isinstance(sample, Mapping):
            first = sample[0] if isinstance(sample, tuple | list) else sample
            if not self._needs_processor(first):
                return None
            return lambda each: each[0] if isinstance(each, tuple | list) else each
        is_processed = "input_ids" in sample or "pixel_values" in sample
        # A collate_fn of the user's own may put the text into a prompt, or tokenise it otherwise.
        if is_processed or (self.collate_fn and not is_transformers_collator(self.collate_fn)):
            return None
        raw = [key for key in _inputs(sample) if self._needs_processor(sample[key])]
        keys = next((each for each in _TEXT_COLUMNS if {*each} <= {*raw}), raw)
        if keys is raw and len(raw) > 1:
            raise InputError(
                f"The samples have several columns that could be the model's input: {listed(raw)}. "
                "Name the input 'text' or 'image', and the second of two texts 'text_pair'."
            )
        if len(keys) == 2:
            return lambda each: (each[keys[0]], each[keys[1]])
        return (lambda each: each[keys[0]]) if keys else None

    def _needs_processor(self, value: Any) -> bool:
        if isinstance(value, np.ndarray | torch.Tensor):
            is_picture = value.ndim in (2, 3) and value.dtype in (np.uint8, torch.uint8)
            return is_picture and self.processor is not None and not is_tokenizer(self.processor)
        return is_text_or_image(value[0] if isinstance(value, tuple | list) and value else value)

    def _processed(self, samples: list[Any]) -> list[Any]:
        if self.processor is None:
            raise InputError(
                "The samples are raw text or images. Pass the model's tokenizer or image processor "
                "as processor=."
            )
        take = self._raw_input(samples[0])
        assert take is not None
        inputs, labels = [*map(take, samples)], [*map(_label, samples)]
        try:
            if is_tokenizer(self.processor):
                return self._tokenised(inputs, labels)
            if from_transformers(self.processor):
                return self._pixel_values([*map(_as_image, inputs)], labels)
            return [(self.processor(x), y) for x, y in zip(inputs, labels, strict=True)]
        except InputError:
            raise
        except (ValueError, TypeError, AttributeError, OSError) as error:
            raise InputError(
                f"The processor, a {type(self.processor).__name__}, failed on a batch that starts "
                f"with {str(inputs[0])[:60]!r} ({str(error)[:200]}). Check that it is the model's "
                "own, and that every sample is there."
            ) from error

    def _tokenised(self, texts: list[Any], labels: list[Any]) -> list[dict[str, Any]]:
        for text in texts:
            if not self._needs_processor(text):
                raise InputError(f"A sample's text is {text!r}. Remove the rows without text.")
        are_words = not isinstance(texts[0], str) and np.ndim(labels[0]) == 1
        limit = min(
            self.processor.model_max_length,
            getattr(self.config, "max_position_embeddings", 0) or 10**6,
            key=lambda length: length if length > 0 else 10**6,
        )
        encoded = self.processor(
            texts, truncation=True, max_length=limit, is_split_into_words=are_words
        )
        if are_words:
            labels = [self._word_labels(encoded.word_ids(i), y) for i, y in enumerate(labels)]
        columns = {**encoded, "labels": labels}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _word_labels(self, words: list[int | None], tags: Sequence[Any]) -> list[int]:
        """A word's first token has its tag, as in transformers' own recipe."""
        numbers = {name: row for row, name in getattr(self.config, "id2label", {}).items()}
        if unknown := [tag for tag in tags if isinstance(tag, str) and tag not in numbers]:
            raise InputError(f"The tag {unknown[0]!r} is not in the model's config.id2label.")
        if max(filter(None, words), default=0) >= len(tags):
            raise InputError(f"A sentence has more words than its {len(tags)} tags. Tag each word.")
        return [
            IGNORE_INDEX if word is None or word == before else numbers.get(tags[word], tags[word])
            for word, before in zip(words, [None, *words], strict=False)
        ]

    def _pixel_values(self, images: list[Any], labels: list[Any]) -> list[dict[str, Any]]:
        are_masks = isinstance(labels[0], Image.Image) or np.ndim(labels[0]) == 2
        masks = {"segmentation_maps": labels} if are_masks else {}
        columns = {"labels": labels, **self.processor(images=images, return_tensors="pt", **masks)}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _sorted(self, samples: list[Any]) -> SortedBatches:
        """The longest come first, so that a batch too large for the device shows early."""
        lengths = [len(sample["input_ids"]) for sample in samples]
        order = sorted(range(len(samples)), key=lambda row: -lengths[row])
        # GPT-2 and its like find a text's end by this token, and refuse batches without it.
        size = 1 if getattr(self.config, "pad_token_id", 0) is None else self.batch_size
        can_pad = self.collate_fn or getattr(self.processor, "pad_token_id", None) is not None
        runs = [order] if can_pad else [[*run] for _, run in groupby(order, lengths.__getitem__)]
        batches = [
            (self.collate_fn or self._padded)([samples[row] for row in run[start : start + size]])
            for run in runs
            for start in range(0, len(run), size)
        ]
        return SortedBatches(batches, order)

    def _padded(self, samples: list[Any]) -> Any:
        lengths = [len(sample["input_ids"]) for sample in samples]
        if min(lengths) == max(lengths) and not isinstance(samples[0]["input_ids"], list):
            return _stacked(samples)
        if min(lengths) < max(lengths) and "attention_mask" not in samples[0]:
            samples = [{**s, "attention_mask": [1] * len(s["input_ids"])} for s in samples]
        token = getattr(self.config or self.processor, "pad_token_id", 0)
        is_left = getattr(self.processor, "padding_side", "right") == "left"
        batch = {}
        for key in samples[0]:
            rows = [sample[key] for sample in samples]
            first = np.asarray(rows[0])
            if first.ndim != 1 or first.dtype.kind not in "iubf" or [*map(len, rows)] != lengths:
                batch[key] = _stacked(rows)
                continue
            fill = IGNORE_INDEX if key in LABEL_KEYS else token if key == "input_ids" else 0
            padded = np.full((len(rows), max(lengths)), fill or 0, np.result_type(first, np.int64))
            for row, values in zip(padded, rows, strict=True):
                start = len(row) - len(values) if is_left else 0
                row[start : start + len(values)] = values
            batch[key] = torch.from_numpy(padded)
        return batch


def collator_for(
    model: Any, batch_size: int, processor: Any, collate_fn: Any, keeps_columns: bool
) -> Collator:
    """A model's collator. As in a Trainer, a transformers model gets only what `forward` names."""
    if processor is not None and not callable(processor):
        raise InputError(
            f"processor is a {type(processor).__name__}. Pass the tokenizer or image processor "
            "itself, as from AutoTokenizer.from_pretrained, or a function of one input."
        )
    inner = model.get_base_model() if hasattr(model, "get_base_model") else model
    config = inner.config if from_transformers(inner) else None
    drops = not keeps_columns and (
        config is not None or (collate_fn and is_transformers_collator(collate_fn))
    )
    columns = {*inspect.signature(inner.forward).parameters, *LABEL_KEYS} if drops else None
    if getattr(model, "takes_text", False):
        processor = processor or str
    return Collator(batch_size, processor, collate_fn, columns, config)


def is_transformers_collator(collate_fn: Any) -> bool:
    """Whether a function or an object is one of transformers' data collators."""
    module = getattr(collate_fn, "__module__", None) or ""
    return from_transformers(collate_fn) or module.startswith("transformers.")


def _inputs(sample: Mapping[str, Any]) -> list[str]:
    return [key for key in sample if key not in LABEL_KEYS]


def _label(sample: Any) -> Any:
    """A raw sample's label. One of a pool has none, and None cannot be stacked."""
    if isinstance(sample, Mapping):
        key = label_key(sample)
        return sample[key] if key else np.nan
    return sample[1] if isinstance(sample, tuple | list) and len(sample) > 1 else np.nan


def _without_label(sample: Any) -> Any:
    return {k: sample[k] for k in _inputs(sample)} if isinstance(sample, Mapping) else sample[:1]


def _as_image(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        with Image.open(value) as image:
            return image.convert("RGB")
    return value.convert("RGB") if isinstance(value, Image.Image) else value


def _stacked(samples: list[Any]) -> Any:
    try:
        return data.default_collate([_with_tensors(sample) for sample in samples])
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"A Dataset's samples do not stack into a batch ({str(error)[:200]}). Pass processor= "
            "for raw text or images, or a collate_fn= that pads or converts them."
        ) from error


def _with_tensors(sample: Any) -> Any:
    """PyTorch would batch lists of numbers, such as a tokeniser's, by position."""
    if isinstance(sample, Mapping):
        return {key: _with_tensors(value) for key, value in sample.items()}
    if isinstance(sample, list) and sample and _holds_numbers(sample):
        return torch.tensor(sample)
    return tuple(map(_with_tensors, sample)) if isinstance(sample, tuple | list) else sample


def _holds_numbers(values: list[Any]) -> bool:
    """Whether a list is of numbers, or is an image that `datasets` stored as lists of lists."""
    first = values[0] if values else None
    if isinstance(first, list):
        return _holds_numbers(first) and all(
            isinstance(each, list) and len(each) == len(first) for each in values
        )
    return all(isinstance(each, Number) for each in values)
