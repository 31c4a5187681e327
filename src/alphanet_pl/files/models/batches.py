"""Telling a batch's labels from its inputs, and calling the model on those."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from alphanet_pl.files.models.copies import device_and_type
from alphanet_pl.files.objects import as_array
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
