"""Batches that hold each of a part's samples once, however the user's loader draws them."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from alphanet_pl.files.models.batches import label_key
from alphanet_pl.system.errors import InputError

_WORKER_OPTIONS = ("num_workers", "worker_init_fn", "multiprocessing_context", "timeout")
_WHOLE = (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)


@dataclass(frozen=True)
class Source:
    batches: Iterable[Any]
    note: str | None = None


def sources_of(parts: Mapping[str, Any], batch_size: int) -> dict[str, Source]:
    sources = {}
    for part, given in parts.items():
        if isinstance(given, data.DataLoader) and type(given).__iter__ is data.DataLoader.__iter__:
            others = (getattr(each, "dataset", each) for key, each in parts.items() if key != part)
            sources[part] = _in_order(given, part, any(each is given.dataset for each in others))
        elif _is_pair_of_arrays(given):
            sources[part] = Source(_sliced(given, part, batch_size))
        elif _is_dataset(given):
            loader = data.DataLoader(given, batch_size, collate_fn=_collated)
            sources[part] = Source(loader)
        elif isinstance(given, Iterable) and not isinstance(given, str | Mapping | Tensor):
            note = "The training batches were counted as they came, so resampling would show."
            sources[part] = Source(given, note if part == "train" else None)
        else:
            raise InputError(
                f"{part} is a {type(given).__name__}. Give a DataLoader, a Dataset or an "
                "(inputs, labels) pair."
            )
    return sources


def _in_order(loader: data.DataLoader[Any], part: str, is_shared: bool) -> Source:
    options = {name: getattr(loader, name) for name in (*_WORKER_OPTIONS, "collate_fn")}
    if isinstance(loader.dataset, data.IterableDataset):
        return Source(data.DataLoader(loader.dataset, loader.batch_size, **options))
    batcher: Any = loader.batch_sampler
    if batcher is None:
        sampler = None if type(loader.sampler) in _WHOLE else _copy(loader.sampler, loader.dataset)
        return Source(data.DataLoader(loader.dataset, None, sampler=sampler, **options))
    is_plain = type(batcher) is data.BatchSampler
    sampler = batcher.sampler if is_plain else batcher
    name, everything = type(sampler).__name__, range(len(loader.dataset))  # type: ignore[arg-type]
    rows: Sequence[Any]
    size, is_resampled = getattr(batcher, "batch_size", None), False
    if type(sampler) in _WHOLE:
        # The sampler may have been made for fewer samples than the data set has.
        rows = range(len(getattr(sampler, "data_source", everything)))
    elif isinstance(sampler, data.WeightedRandomSampler):
        rows, is_resampled = sampler.weights.nonzero()[:, 0].tolist(), True
    else:
        drawer = _copy(sampler, loader.dataset)
        draws = [[[*drawer]] if is_plain else [[*batch] for batch in drawer] for _ in range(2)]
        size = size or max(map(len, draws[0]), default=1)
        first, second = ([_index(each) for batch in draw for each in batch] for draw in draws)
        is_resampled = len(set(first)) < len(first) or set(first) != set(second)
        rows = sorted(first) if all(isinstance(each, int) for each in first) else first
        if is_resampled and hasattr(sampler, "indices"):
            rows = sorted({*map(_index, sampler.indices)})
        elif is_resampled and is_shared:
            raise InputError(
                f"{part}: its {name} resamples a data set that another part uses too, so its own "
                "samples are not known. Give each part a Subset."
            )
        elif is_resampled:
            rows = everything
    note = None
    if is_resampled:
        note = (
            f"The {name} of {part} would distort the classes' counts, so each of its "
            f"{len(rows):,} samples was read once instead."
        )
    elif len(rows) < len(everything) and not is_shared:
        note = f"The {name} of {part} gives {len(rows):,} of its {len(everything):,} samples."
    return Source(data.DataLoader(loader.dataset, size, sampler=rows, **options), note)


def _copy(sampler: Any, dataset: Any) -> Any:
    """Drawing from the user's own sampler would advance its generator."""
    try:
        return copy.deepcopy(sampler, {id(dataset): dataset})
    except TypeError:
        return sampler


def _index(value: Any) -> Any:
    return int(value) if isinstance(value, Integral | Tensor) else value


def _is_pair_of_arrays(given: Any) -> bool:
    if not isinstance(given, tuple | list) or len(given) != 2:
        return False
    inputs, labels = given
    if isinstance(inputs, Mapping):
        return not isinstance(labels, Mapping)
    return isinstance(inputs, Tensor | np.ndarray)


def _sliced(pair: Sequence[Any], part: str, size: int) -> Iterator[tuple[Any, Any]]:
    inputs, labels = pair
    by_name = inputs if isinstance(inputs, Mapping) else {"inputs": inputs}
    for name, values in by_name.items():
        if len(values) != len(labels):
            raise InputError(
                f"{part} has {len(labels):,} labels for {len(values):,} {name}. "
                "Give one label a sample."
            )
    for start in range(0, len(labels), size):
        batch = {name: values[start : start + size] for name, values in by_name.items()}
        yield batch if by_name is inputs else batch["inputs"], labels[start : start + size]


def _is_dataset(given: Any) -> bool:
    """A list may hold samples or batches: a sample has a single label."""
    if isinstance(given, list | tuple):
        first = given[0] if given else None
        if isinstance(first, Mapping):
            label = first.get(label_key(first))
        else:
            label = first[-1] if isinstance(first, list | tuple) else None
        return isinstance(label, Number | str) or getattr(label, "ndim", None) == 0
    is_indexed = hasattr(given, "__getitem__") and hasattr(given, "__len__")
    is_table = isinstance(given, str | Mapping | Tensor | np.ndarray) or hasattr(given, "columns")
    return isinstance(given, data.Dataset) or (is_indexed and not is_table)


def _collated(samples: list[Any]) -> Any:
    try:
        return data.default_collate([_with_tensors(sample) for sample in samples])
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"A Dataset's samples do not stack into a batch ({str(error)[:200]}). Give a "
            "DataLoader whose collate_fn pads or converts them."
        ) from error


def _with_tensors(sample: Any) -> Any:
    """PyTorch would batch lists of numbers, such as a tokeniser's, by position."""
    if isinstance(sample, Mapping):
        return {key: _with_tensors(value) for key, value in sample.items()}
    if isinstance(sample, list) and sample and all(isinstance(each, Number) for each in sample):
        return torch.tensor(sample)
    return tuple(map(_with_tensors, sample)) if isinstance(sample, tuple | list) else sample
