"""Taking a batch apart into inputs and labels, and calling a model on the inputs."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from alphanet_pl.adapters.models.layers import input_placement, is_out_of_memory, position_limit
from alphanet_pl.core.samples import without_single_axes
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Note, listed

Unpack = Callable[[Any], tuple[Any, Any]]
Result = TypeVar("Result")
LABEL_KEYS = ("labels", "label", "targets", "target", "y", "label_ids", "ner_tags")
_UNPACK = "unpack=lambda batch: (inputs, labels)"


def label_key(batch: Mapping[str, Any], stated: str | None = None) -> str | None:
    """Return the key of the labels in a sample or a batch: the stated one, or a usual name."""
    return next((key for key in (stated, *LABEL_KEYS) if key and key in batch), None)


class ForwardError(Exception):
    """Raised when the user's model fails. The model's own error is its cause."""


@dataclass(frozen=True)
class Call:
    """One way to pass a batch to the model. `note` is shown if this way is used."""

    description: str
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    note: str | None = None

    def __call__(self, model: nn.Module) -> Any:
        """Run the model on copies, as it may change its inputs in place."""
        placement = input_placement(model)
        try:
            return model(*_moved(self.args, *placement), **_moved(self.kwargs, *placement))
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise ForwardError from error


class BatchCaller:
    """Tries the usual ways to call a model on a split's first batch, and keeps one that works.

    Args:
        model: without wrappers.
        unpack: the user's function from a batch to `(inputs, labels)`, if any.
        datamodule: a LightningDataModule, whose batch hooks come before the model's.
        label_name: the key of the labels, if a Trainer names it.
    """

    def __init__(
        self,
        model: nn.Module,
        unpack: Unpack | None,
        datamodule: Any = None,
        label_name: str | None = None,
    ) -> None:
        self._label_name = label_name
        self._model, self._unpack, self._datamodule = model, unpack, datamodule
        self._ways: dict[str, str] = {}
        self.notes: list[str] = []
        parameters = inspect.signature(model.forward).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self._names = {p.name for p in named}
        self._required = [p.name for p in named if p.default is p.empty]
        self._takes_any_name = any(p.kind is p.VAR_KEYWORD for p in parameters)

    def prepare(
        self, batch: Any, split: str, has_labels: bool, is_pair: bool
    ) -> tuple[list[Call], Array]:
        """Return the possible calls for a batch, and its labels (zeros without `has_labels`)."""
        batch = batch if self._unpack else self._through_lightning_hooks(batch)
        if self._unpack and not is_pair:
            inputs, labels = self._unpack(batch)
        elif has_labels or (
            isinstance(batch, tuple | list) and len(batch) > 1 and not isinstance(batch[0], str)
        ):
            inputs, labels = self._inputs_and_labels(batch, split)
        else:
            inputs, labels = (
                batch[0] if isinstance(batch, tuple | list) and len(batch) == 1 else batch,
                None,
            )
        if not has_labels:
            labels = np.zeros(_length(inputs))
        elif isinstance(labels, Tensor) and labels.is_floating_point():
            labels = labels.cpu().double()
        return [*self._calls(inputs, batch)], _label_batch(labels, split)

    def run(self, calls: list[Call], split: str, attempt: Callable[[Call], Result]) -> Result:
        """Return the result of `attempt` for the first call that the model accepts."""
        calls = [each for each in calls if each.description == self._ways.get(split)] or calls
        errors = []
        for call in calls:
            try:
                result = attempt(call)
            except ForwardError as error:
                errors.append(error.__cause__)
            else:
                self._ways[split] = call.description
                self._note(call.note)
                return result
        if isinstance(errors[0], NotImplementedError) and "forward" in str(errors[0]):
            raise InputError(
                f"The {type(self._model).__name__} has no forward. Give it one that returns the "
                "scores, or give the network inside it."
            ) from errors[0]
        length = getattr(calls[0].kwargs.get("input_ids"), "shape", (0,))[-1]
        if length > (limit := position_limit(self._model) or length):
            raise InputError(
                f"{split}: a text of {length:,} tokens is too long for the model. Tokenise with "
                f"truncation=True, max_length={limit}."
            ) from errors[0]
        raise InputError(
            f"{split}: the model failed when given a batch {calls[0].description} "
            f"({type(errors[0]).__name__}: {str(errors[0])[:300]}). If that is not how it takes "
            f"one, or a training step prepares it, say how with {_UNPACK}."
        ) from errors[0]

    def _note(self, note: str | None) -> None:
        if note and note not in self.notes:
            self.notes.append(note)

    def _through_lightning_hooks(self, batch: Any) -> Any:
        """Apply Lightning's batch transfer hooks, which may for example normalise the inputs."""
        for name in ("on_before_batch_transfer", "on_after_batch_transfer"):
            hooks = (getattr(owner, name, None) for owner in (self._datamodule, self._model))
            own = (
                h for h in hooks if h and not h.__module__.startswith(("lightning.", "pytorch_l"))
            )
            if hook := next(own, None):
                device = input_placement(self._model)[0] if "after" in name else None
                try:
                    batch = hook(_moved(batch, device, None), 0)
                except (RuntimeError, AttributeError) as error:
                    raise InputError(
                        f"{name} failed outside a Trainer ({error}). Do its work yourself, in "
                        f"{_UNPACK}."
                    ) from error
        return batch

    def _inputs_and_labels(self, batch: Any, split: str) -> tuple[Any, Any]:
        if isinstance(batch, Mapping):
            if (key := label_key(batch, self._label_name)) is None:
                raise InputError(
                    f"{split}: a batch has {listed(batch)}, and no labels under a usual name "
                    f"({listed(LABEL_KEYS)}). Rename them, or pass {_UNPACK}."
                )
            return batch, batch[key]
        if not isinstance(batch, tuple | list) or len(batch) < 2:
            raise InputError(f"{split}: a batch is not (inputs, labels) or a dict. Pass {_UNPACK}.")
        if len(batch) == 2:
            return batch[0], batch[1]
        start = min(max(1, len(self._required)), len(batch) - 1)
        index = next(
            (i for i in range(start, len(batch)) if _could_be_labels(batch[i])), len(batch) - 1
        )
        self._note(
            Note(f"Item {index} of each batch, counted from 0, was taken as the labels.", "guess")
        )
        return batch[0] if index == 1 else tuple(batch[:index]), batch[index]

    def _calls(self, inputs: Any, batch: Any) -> Iterator[Call]:
        if isinstance(inputs, Mapping):
            # Given labels, a model would compute a loss, which fails on some unlabelled rows.
            keys = {label_key(inputs, self._label_name), "labels"} if inputs is batch else set()
            unwanted = keys - {*self._required}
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


class SampleLabels:
    """Collects a split's labels by batch: one for each sample, a list for each, or 0/1 rows."""

    def __init__(self, split: str) -> None:
        self._split = split
        self._batches: list[Any] = []

    def add(self, labels: Array) -> None:
        """Add a batch's labels. Rows of 0 and 1 are stored sparsely."""
        labels = without_single_axes(labels, 2)
        if labels.size == len(labels):
            self._batches.append(labels.reshape(-1).copy())
        elif labels.ndim > 2 or (labels.dtype.kind == "f" and (labels % 1 != 0).any()):
            raise InputError(
                f"{self._split}: a batch's labels have shape {labels.shape}, which is not a label "
                "or a 0/1 row for each sample, nor a label for each token or pixel. Several labels "
                "a token or pixel, soft labels and mixup do not work. If those are not the labels, "
                f"pass {_UNPACK}."
            )
        elif labels.dtype.kind in "iubf" and labels.size and np.isin(labels, (0, 1)).all():
            from scipy import sparse

            self._batches.append(sparse.csr_array(labels.astype(np.uint8)))
        else:
            self._batches.append(labels.copy())

    def finish(self, keeps_rows: bool) -> Any:
        """Return all labels as a flat array, a sparse matrix or an array of lists.

        One-hot rows become a flat array, unless `keeps_rows`.
        """
        batches = self._batches
        if all(each.ndim == 1 for each in batches):
            return np.concatenate(batches)
        is_sparse = [hasattr(each, "toarray") for each in batches]
        if all(is_sparse) and len({each.shape[1] for each in batches}) == 1:
            from scipy import sparse

            matrix = sparse.vstack(batches, format="csr")
            is_one_hot = (np.diff(matrix.indptr) == 1).all()
            return matrix.indices.astype(np.int64) if is_one_hot and not keeps_rows else matrix
        # These are lists of labels. Those of a batch may by chance have had one length.
        cells = (cell for each in batches for cell in as_array(each, self._split).tolist())
        return np.fromiter(cells, object)


def _label_batch(labels: Any, split: str) -> Array:
    """Convert a batch's labels to an array, whose cells are lists if their lengths differ."""
    if isinstance(labels, list | tuple) and are_label_lists(labels):
        return np.fromiter(labels, object)
    return np.atleast_1d(as_array(labels, split))


def are_label_lists(labels: Sequence[Any]) -> bool:
    """Return whether these are collections of labels that do not stack into a numeric array."""
    if not any(isinstance(each, list | tuple | set) or getattr(each, "ndim", 0) for each in labels):
        return False
    if any(each is None or np.isscalar(each) or isinstance(each, set) for each in labels):
        return True
    lengths = {len(each) for each in labels}
    return len(lengths) > 1 or lengths == {0} or isinstance(next(iter(labels[0])), str)


def _could_be_labels(values: Any) -> bool:
    if isinstance(values, Tensor):
        return values.shape[1:].numel() == 1 and bool((values == values.long()).all())
    return isinstance(values, np.ndarray) and values.ndim == 1


def _length(inputs: Any) -> int:
    """Count the samples in a batch's inputs."""
    if isinstance(inputs, Mapping):
        return _length(next(iter(inputs.values())))
    is_nested = isinstance(inputs, tuple | list) and not isinstance(inputs[0], str)
    return _length(inputs[0]) if is_nested else len(inputs)


def _moved(value: Any, device: torch.device | None, dtype: torch.dtype | None) -> Any:
    """Copy the tensors in a batch to a device, and convert floating-point ones to `dtype`."""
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
