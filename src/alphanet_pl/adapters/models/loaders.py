"""Turning a split, in any of the forms that users have, into batches that hold each sample once."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from numbers import Integral, Number
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from alphanet_pl.adapters.models.calls import label_key
from alphanet_pl.adapters.models.collation import (
    Batching,
    Collator,
    is_text_or_image,
    is_transformers_collator,
)
from alphanet_pl.system.errors import InputError, Note

_WORKER_OPTIONS = ("num_workers", "worker_init_fn", "multiprocessing_context", "timeout")
_WHOLE = (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)


@dataclass(frozen=True)
class Source:
    """The batches of one split.

    Attributes:
        batches: yields single batches, or a `Window` of them.
        size: the number of samples, if it is known.
        note: says how reading them differs from iterating over what the user gave.
        dataset: the object that holds the samples, and may name their classes.
        rows: the indices in `dataset` of the batches' samples, in order; None for all.
        is_pair: whether we paired the inputs with labels, so that `unpack` does not apply.
        trainer: the transformers Trainer whose loader this is, if any.
        labels: all labels, if they are a table or a sparse matrix and so not in the batches.
    """

    batches: Any
    size: int | None = None
    note: str | None = None
    dataset: Any = None
    rows: Sequence[Any] | None = None
    is_pair: bool = False
    trainer: Any = None
    labels: Any = None

    @property
    def collator(self) -> Collator | None:
        """Our collator, if we batch the samples and can also read them one at a time."""
        collator = getattr(self.batches, "collate_fn", None)
        return collator if self.size and isinstance(collator, Collator) else None

    def sample(self, index: int) -> Any:
        """Read one sample again. This needs a `collator`."""
        return self.batches.dataset[index if self.rows is None else self.rows[index]]

    def batched(self, batching: Batching) -> Iterable[Any]:
        """Return the batches, built in this way if we build them."""
        collator = getattr(self.batches, "collate_fn", None)
        if not isinstance(collator, Collator):
            return cast(Iterable[Any], self.batches)
        # A stream cannot be read again to check that padding leaves its scores unchanged.
        if not self.size and batching == "padded" and collator.config is not None:
            batching = "unpadded"
        loader: data.DataLoader[Any] = copy.copy(self.batches)
        loader.collate_fn = replace(collator, batching=batching)
        return loader


def open_splits(
    splits: Mapping[str, Any], collator: Collator, trainer: Any = None
) -> dict[str, Source]:
    """Open each split, through the Trainer's own loader where that can read it."""
    sources = {}
    for split, given in splits.items():
        others = (getattr(each, "dataset", each) for key, each in splits.items() if key != split)
        is_shared = any(each is getattr(given, "dataset", given) for each in others)
        is_dataset = trainer is not None and not _is_pair(given) and _is_dataset(given)
        if is_dataset and collator.raw_input(_first_sample(given)) is None:
            sources[split] = _open_with_trainer(trainer, given, split, collator)
        else:
            sources[split] = _open(given, split, collator, is_shared)
    return sources


def _first_sample(dataset: Any) -> Any:
    if isinstance(dataset, Sized) and not isinstance(dataset, data.IterableDataset):
        return cast(Any, dataset)[0] if len(dataset) else None
    # Only the streams of `datasets` are known to start again when they are read twice.
    return next(iter(dataset), None) if hasattr(dataset, "with_format") else None


def _open_with_trainer(trainer: Any, dataset: Any, split: str, collator: Collator) -> Source:
    """Read a data set with the columns, collator and batch size that `trainer.predict` uses."""
    names = ("get_test_dataloader", "get_eval_dataloader")
    own = (name for name in names if is_overridden(trainer, name))
    try:
        loader = getattr(copy.copy(trainer), next(own, names[0]))(dataset)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(
            f"{split}: the Trainer cannot load this data ({str(error)[:300]}). Prepare it as you "
            "did the Trainer's own, or pass trainer.model with processor=."
        ) from error
    loader = getattr(loader, "__dict__", {}).get("base_dataloader", loader)
    if not _is_plain_loader(loader):
        return _open_iterable(loader, split, is_shared=False)
    plain = Collator(1, None, loader.collate_fn, config=collator.config)
    return replace(_in_order(loader, split, plain, False, sorts=True), trainer=trainer)


def is_overridden(trainer: Any, method: str) -> bool:
    """Return whether the user has replaced one of a transformers Trainer's methods."""
    return not getattr(trainer, method).__module__.startswith("transformers.")


def open_unlabelled(given: Any, split: str, collator: Collator) -> Source:
    """Open samples that need no labels, such as a list of texts or a tensor of images."""
    if hasattr(given, "iloc") and given.ndim == 2:
        return _open(given, split, collator)
    if isinstance(given, Mapping | Tensor | np.ndarray) or _is_column(given):
        size = len(next(iter(given.values())) if isinstance(given, Mapping) else given)
        return replace(_open((given, np.zeros(size)), split, collator), is_pair=True)
    if isinstance(given, list) and given and not _holds_batches(given):
        return _open_dataset(given, collator)
    return _open(given, split, collator)


def _open(given: Any, split: str, collator: Collator, is_shared: bool = False) -> Source:
    # accelerate's loaders wrap a plain one.
    given = getattr(given, "__dict__", {}).get("base_dataloader", given)
    if _is_plain_loader(given):
        return _in_order(given, split, collator, is_shared)
    if type(given).__module__.startswith("fastai.") and hasattr(given, "fake_l"):
        return Source(given.new(shuffle=False, drop_last=False), given.n, dataset=given)
    if hasattr(given, "iloc") and given.ndim == 2:
        return _open_dataset(given.to_dict("records"), collator)
    if _is_pair(given):
        inputs, labels = given
        if _is_label_table(labels):
            source = _open((inputs, np.zeros(labels.shape[0])), split, collator)
            return replace(source, is_pair=True, labels=labels)
        _require_same_length(inputs, labels, split)
        if _are_model_inputs(inputs, collator):
            return Source(_sliced(inputs, labels, collator.batch_size), len(labels), dataset=labels)
        return replace(_open_dataset(_Pairs(inputs, labels), collator), dataset=labels)
    if _is_dataset(given):
        return _open_dataset(given, collator)
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping | Tensor):
        return _open_iterable(given, split, is_shared)
    raise InputError(
        f"{split} is a {type(given).__name__}. Give a DataLoader, a Dataset or an "
        "(inputs, labels) pair."
    )


def _open_iterable(given: Any, split: str, is_shared: bool) -> Source:
    """Open any other iterable of batches. A DataLoader inside a wrapper is put in order."""
    held = getattr(given, "__dict__", {})
    names = [name for name, each in held.items() if _is_plain_loader(each)]
    if len(names) == 1 and not any(isinstance(each, Iterator) for each in (given, *held.values())):
        inner, wrapper = _in_order(held[names[0]], split, None, is_shared), copy.copy(given)
        vars(wrapper)[names[0]] = inner.batches
        return replace(inner, batches=wrapper, dataset=given, rows=None)
    loaders = (each for each in (given, *held.values()) if isinstance(each, data.DataLoader))
    if any(isinstance(each.sampler, data.WeightedRandomSampler) for each in loaders):
        text = (
            f"{split} is drawn by a WeightedRandomSampler that cannot be bypassed, so its classes' "
            "counts and metrics are not the data's. Give the Dataset instead."
        )
        return Source(given, note=Note(text, "warning"), dataset=given)
    note = "The training batches were counted as they came, so resampling would show."
    return Source(given, note=note if split == "train" else None, dataset=given)


def _is_plain_loader(given: Any) -> bool:
    return isinstance(given, data.DataLoader) and type(given).__iter__ is data.DataLoader.__iter__


def _open_dataset(dataset: Any, collator: Collator) -> Source:
    is_indexed = isinstance(dataset, Sized) and not isinstance(dataset, data.IterableDataset)
    size = len(dataset) if is_indexed else None
    at_once = collator.window_size(dataset[0]) if size else collator.batch_size
    return Source(data.DataLoader(dataset, at_once, collate_fn=collator), size, dataset=dataset)


def _in_order(
    loader: data.DataLoader[Any],
    split: str,
    collator: Collator | None,
    is_shared: bool,
    sorts: bool = False,
) -> Source:
    """Rebuild a loader so that it gives each of its samples once, in the data set's order.

    With `sorts`, texts are sorted by length across batches.
    """
    options = {name: getattr(loader, name) for name in (*_WORKER_OPTIONS, "collate_fn")}
    dataset, batcher = _unsharded(loader.dataset, "dataset"), _unsharded(loader.batch_sampler)
    if isinstance(dataset, data.IterableDataset):
        options["collate_fn"] = _collate_fn(loader, collator, loader.batch_size)
        return Source(data.DataLoader(dataset, loader.batch_size, **options), dataset=dataset)
    if batcher is None:
        own = _unsharded(loader.sampler)
        sampler = None if type(own) in _WHOLE else _copy(own, dataset)
        return Source(data.DataLoader(dataset, None, sampler=sampler, **options), dataset=dataset)
    is_plain = type(batcher) is data.BatchSampler
    sampler = batcher.sampler if is_plain else batcher
    name, everything = type(sampler).__name__, range(len(dataset))
    rows: Sequence[Any]
    size, is_resampled = getattr(batcher, "batch_size", None), False
    if type(sampler) in _WHOLE:
        # The sampler may have been made for fewer samples than the data set has.
        rows = range(len(getattr(sampler, "data_source", everything)))
    elif isinstance(sampler, data.WeightedRandomSampler):
        rows, is_resampled = sampler.weights.nonzero()[:, 0].tolist(), True
    else:
        drawer = _copy(sampler, dataset)
        draws = [[[*drawer]] if is_plain else [[*batch] for batch in drawer] for _ in range(2)]
        size = size or max(map(len, draws[0]), default=1)
        first, second = ([_index(each) for batch in draw for each in batch] for draw in draws)
        is_resampled = len(set(first)) < len(first) or set(first) != set(second)
        rows = sorted(first) if all(isinstance(each, int) for each in first) else first
        if is_resampled and hasattr(sampler, "indices"):
            rows = sorted({*map(_index, sampler.indices)})
        elif is_resampled and is_shared:
            raise InputError(
                f"{split}: its {name} resamples a data set that another split uses too, so its own "
                "samples are not known. Give each split a Subset."
            )
        elif is_resampled:
            rows = everything
    note = None
    if is_resampled:
        note = (
            f"The {name} of {split} would distort the classes' counts, so each of its "
            f"{len(rows):,} samples was read once instead."
        )
    elif len(rows) < len(everything) and not is_shared:
        note = f"The {name} of {split} gives {len(rows):,} of its {len(everything):,} samples."
    options["collate_fn"] = _collate_fn(loader, collator, size)
    if sorts and rows:
        size = options["collate_fn"].window_size(dataset[rows[0]])
    batches = data.DataLoader(dataset, size, sampler=rows, **options)
    return Source(batches, len(rows), note, dataset, rows)


def _unsharded(value: Any, inner: str = "batch_sampler") -> Any:
    """Return the data set or sampler that accelerate divided among its processes."""
    is_shard = type(value).__module__.startswith("accelerate.") and hasattr(value, inner)
    return _unsharded(getattr(value, inner), inner) if is_shard else value


def _collate_fn(loader: data.DataLoader[Any], collator: Collator | None, size: int | None) -> Any:
    """Wrap a loader's `collate_fn`. Ours replaces the default one if samples need preparing."""
    own = loader.collate_fn
    if collator is None or size is None:
        return own
    if own is data.default_collate and any(
        each is not None for each in (collator.processor, collator.config, collator.collate_fn)
    ):
        return replace(collator, batch_size=size)
    if is_transformers_collator(own) or own is collator.collate_fn:
        return replace(collator, batch_size=size, collate_fn=own)
    return Collator(size, collate_fn=own)


def _copy(sampler: Any, dataset: Any) -> Any:
    """Copy a sampler, since drawing from the user's own would advance its generator."""
    try:
        return copy.deepcopy(sampler, {id(dataset): dataset})
    except TypeError:
        return sampler


def _index(value: Any) -> Any:
    return int(value) if isinstance(value, Integral | Tensor) else value


def _is_pair(given: Any) -> bool:
    """Return whether this is (inputs, labels), and not two samples or two batches."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        return False
    inputs, labels = given
    if isinstance(inputs, Mapping):
        return not isinstance(labels, Mapping)
    if isinstance(inputs, Tensor | np.ndarray):
        return True
    if isinstance(inputs, list) and inputs and isinstance(inputs[0], np.ndarray | Mapping):
        # Sounds or images of different sizes. In a batch or a sample, the sizes would not match.
        is_flat = isinstance(labels, list | np.ndarray) and all(map(np.isscalar, labels))
        return is_flat and len(inputs) == len(labels)
    if not (_is_column(inputs) and isinstance(labels, Sized)) or isinstance(labels, str):
        return False
    # Two samples, each (text, label), are tuples.
    return not (isinstance(inputs, tuple) and len(inputs) == len(labels) == 2)


def _is_label_table(labels: Any) -> bool:
    """Return whether labels are a sparse matrix, or a DataFrame with a column for each."""
    is_sparse = (
        hasattr(labels, "tocsr") or getattr(labels, "layout", torch.strided) != torch.strided
    )
    return is_sparse or (hasattr(labels, "columns") and labels.shape[1] > 1)


def _is_column(values: Any) -> bool:
    """Return whether these are raw inputs in a list, a pandas Series or a data set's column."""
    if hasattr(values, "iloc") or type(values).__name__ in ("Column", "Series"):
        return True
    if not isinstance(values, list | tuple) or not values:
        return False
    first, last = values[0], values[-1]
    if isinstance(first, list | tuple):
        return bool(first) and all(isinstance(each, str) for each in first)
    return is_text_or_image(first) and not isinstance(last, list | tuple | Tensor | np.ndarray)


def _are_model_inputs(inputs: Any, collator: Collator) -> bool:
    """Return whether slices of these inputs can go to the model unchanged."""
    if isinstance(inputs, Mapping):
        return all(isinstance(each, Tensor | np.ndarray) for each in inputs.values()) or (
            "input_ids" not in inputs
        )
    if not isinstance(inputs, Tensor | np.ndarray):
        return False
    return not len(inputs) or collator.raw_input((inputs[0],)) is None


def _require_same_length(inputs: Any, labels: Any, split: str) -> None:
    for name, values in (inputs if isinstance(inputs, Mapping) else {"inputs": inputs}).items():
        if len(values) != len(labels):
            raise InputError(
                f"{split} has {len(labels):,} labels for {len(values):,} {name}. "
                "Give one label a sample."
            )


def _sliced(inputs: Any, labels: Any, size: int) -> Iterator[tuple[Any, Any]]:
    for start in range(0, len(labels), size):
        rows = slice(start, start + size)
        if isinstance(inputs, Mapping):
            yield {name: values[rows] for name, values in inputs.items()}, labels[rows]
        else:
            yield inputs[rows], labels[rows]


class _Pairs(data.Dataset[Any]):
    """Raw inputs, or a tokenizer's lists, with their labels."""

    def __init__(self, inputs: Any, labels: Any) -> None:
        # A pandas Series is indexed by its labels, not by position.
        self._inputs = inputs.tolist() if hasattr(inputs, "iloc") else inputs
        self._labels = list(labels)

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, row: int) -> Any:
        if isinstance(self._inputs, Mapping):
            return {k: v[row] for k, v in self._inputs.items()} | {"labels": self._labels[row]}
        return self._inputs[row], self._labels[row]


def _holds_batches(given: list[Any]) -> bool:
    """Return whether a list holds labelled batches. Unlabelled items count as samples."""
    first = given[0]
    has_labels = label_key(first) if isinstance(first, Mapping) else isinstance(first, tuple | list)
    return bool(has_labels) and not _is_dataset(given)


def _is_dataset(given: Any) -> bool:
    """Return whether this holds single samples rather than batches."""
    if isinstance(given, list | tuple):
        first = given[0] if given else None
        if isinstance(first, Mapping):
            for key in {"input_ids", "tokens"} & first.keys():
                return np.ndim(first[key][0]) == 0
            label = first.get(label_key(first))
        else:
            label = first[-1] if isinstance(first, list | tuple) else None
        values = [*first.values()] if isinstance(first, Mapping) else first
        # A batch has a list of texts where a sample has one.
        if isinstance(values, list | tuple) and any(map(is_text_or_image, values)):
            return True
        return isinstance(label, Number | str) or getattr(label, "ndim", None) == 0
    is_indexed = hasattr(given, "__getitem__") and hasattr(given, "__len__")
    is_table = isinstance(given, str | Mapping | Tensor | np.ndarray) or hasattr(given, "columns")
    return isinstance(given, data.Dataset) or (is_indexed and not is_table)
