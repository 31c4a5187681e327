"""A part's samples as batches that hold each of them once, and calling a model on those."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils import data

from alphanet_pl.formats.arrays import as_array
from alphanet_pl.heads.models.layers import device_and_type
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

Unpack = Callable[[Any], tuple[Any, Any]]
_LABEL_KEYS = ("labels", "label", "targets", "target", "y")
_MEND = "Say how with unpack=lambda batch: (inputs, labels)."


def label_key(batch: Mapping[str, Any]) -> str | None:
    return next((key for key in _LABEL_KEYS if key in batch), None)


@dataclass(frozen=True)
class Call:
    """One way to hand a batch to the model. `note` is for a way that could be silently wrong."""

    description: str
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    note: str | None = None

    def __call__(self, model: nn.Module) -> Any:
        """On copies, as a model may change its inputs in place."""
        place = device_and_type(model)
        return model(*_moved(self.args, *place), **_moved(self.kwargs, *place))


class Feeder:
    """Tries the usual ways to call the model on a part's first batch, and keeps one that works."""

    def __init__(self, model: nn.Module, unpack: Unpack | None) -> None:
        self._model, self._unpack = model, unpack
        self._ways: dict[str, str] = {}
        self.notes: list[str] = []
        parameters = inspect.signature(model.forward).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self._names = {p.name for p in named}
        self._required = [p.name for p in named if p.default is p.empty]
        self._takes_any_name = any(p.kind is p.VAR_KEYWORD for p in parameters)

    def __call__(self, batch: Any, part: str) -> tuple[Call, Array]:
        batch = batch if self._unpack else self._through_lightning_hooks(batch)
        inputs, labels = self._unpack(batch) if self._unpack else self._split(batch, part)
        calls = [*self._calls(inputs, batch)]
        call = next((each for each in calls if each.description == self._ways.get(part)), None)
        if call is None:
            call = self._first_that_works(calls, part)
            self._ways[part] = call.description
            self._note(call.note)
        return call, _label_array(labels, part)

    def _note(self, note: str | None) -> None:
        if note and note not in self.notes:
            self.notes.append(note)

    def _through_lightning_hooks(self, batch: Any) -> Any:
        """A LightningModule may prepare its batches there, as by normalising them."""
        for name in ("on_before_batch_transfer", "on_after_batch_transfer"):
            hook = getattr(self._model, name, None)
            if hook is not None and not hook.__module__.startswith(("lightning.", "pytorch_l")):
                device = device_and_type(self._model)[0] if "after" in name else None
                try:
                    batch = hook(_moved(batch, device, None), 0)
                except (RuntimeError, AttributeError) as error:
                    raise InputError(
                        f"The model's {name} failed outside a Trainer ({error}). Do its work "
                        "yourself, in unpack=lambda batch: (inputs, labels)."
                    ) from error
        return batch

    def _split(self, batch: Any, part: str) -> tuple[Any, Any]:
        if isinstance(batch, Mapping):
            if (key := label_key(batch)) is None:
                raise InputError(
                    f"{part}: a batch has {listed(batch)}, and none of {listed(_LABEL_KEYS)}. "
                    f"{_MEND}"
                )
            return batch, batch[key]
        if not isinstance(batch, tuple | list) or len(batch) < 2:
            raise InputError(f"{part}: a batch is not (inputs, labels) or a dict. {_MEND}")
        if len(batch) == 2:
            return batch[0], batch[1]
        start = min(max(1, len(self._required)), len(batch) - 1)
        places = [place for place in range(start, len(batch)) if _could_be_labels(batch[place])]
        place = places[0] if places else len(batch) - 1
        self._note(f"Item {place} of each batch, counted from 0, was taken as the labels.")
        return batch[0] if place == 1 else tuple(batch[:place]), batch[place]

    def _calls(self, inputs: Any, batch: Any) -> Iterator[Call]:
        if isinstance(inputs, Mapping):
            # Given labels, a model would compute a loss, which fails on some unlabelled rows.
            unwanted = {label_key(inputs) if inputs is batch else None} - {*self._required}
            given = {key: value for key, value in inputs.items() if key not in unwanted}
            arrays = {k: v for k, v in given.items() if isinstance(v, Tensor | np.ndarray)}
            named = {key: value for key, value in given.items() if key in self._names}
            if self._takes_any_name:
                yield Call(f"as the keywords {listed(arrays | named)}", kwargs=arrays | named)
            if named:
                unused = listed(key for key in arrays if key not in named)
                note = unused and f"The model's forward has no {unused}, so that was left out."
                yield Call(f"as the keywords {listed(named)}", kwargs=named, note=note)
            if len(arrays) == 1:
                yield Call(f"as its {listed(arrays)} alone", tuple(arrays.values()))
        elif isinstance(inputs, tuple | list) and not all(isinstance(each, str) for each in inputs):
            yield Call(f"as {len(inputs)} arguments", tuple(inputs))
        yield Call("as one argument", (inputs,))
        if self._unpack is None and inputs is not batch:
            yield Call("whole", (batch,))

    def _first_that_works(self, calls: list[Call], part: str) -> Call:
        errors = []
        for call in calls:
            try:
                call(self._model)
            except (MemoryError, torch.OutOfMemoryError):
                raise
            except Exception as error:
                errors.append(error)
            else:
                return call
        if isinstance(errors[0], NotImplementedError) and "forward" in str(errors[0]):
            raise InputError(
                f"The {type(self._model).__name__} has no forward. Give it one that returns the "
                "scores, or give the network inside it."
            ) from errors[0]
        raise InputError(
            f"{part}: the model failed when given a batch {calls[0].description} "
            f"({type(errors[0]).__name__}: {str(errors[0])[:300]}). If that is not how it takes "
            f"one, or a training step prepares it: {_MEND[0].lower()}{_MEND[1:]}"
        ) from errors[0]


def _could_be_labels(values: Any) -> bool:
    if isinstance(values, Tensor):
        return values.shape[1:].numel() == 1 and bool((values == values.long()).all())
    return isinstance(values, np.ndarray) and values.ndim == 1


def _label_array(labels: Any, part: str) -> Array:
    if isinstance(labels, Tensor) and labels.is_floating_point():
        labels = labels.cpu().double()
    array = np.atleast_1d(as_array(labels, part))
    if array.size == len(array):
        return array.reshape(-1).copy()
    if array.ndim == 2 and np.isin(array, (0, 1)).all() and (array.sum(axis=1) == 1).all():
        return array.argmax(axis=1)
    raise InputError(
        f"{part}: a batch's labels have shape {array.shape}. Each sample needs one label, so "
        "several labels, a label for each token and mixed samples (mixup) do not work. If those "
        f"are not the labels: {_MEND[0].lower()}{_MEND[1:]}"
    )


def _moved(value: Any, device: torch.device | None, dtype: torch.dtype | None) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        value = torch.from_numpy(value.copy())
    if isinstance(value, Tensor):
        return value.to(device, dtype if value.is_floating_point() else None, copy=True)
    if isinstance(value, nn.utils.rnn.PackedSequence):
        packed: Any = value
        return packed.to(device=device)
    if isinstance(value, Mapping):
        return {key: _moved(each, device, dtype) for key, each in value.items()}
    if isinstance(value, tuple | list):
        items = [_moved(each, device, dtype) for each in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    return value.to(device) if hasattr(value, "to") else value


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
