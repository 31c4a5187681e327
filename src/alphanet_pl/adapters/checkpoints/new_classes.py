"""Rewriting a checkpoint for a head whose classes were added, merged, renamed or retired.

Tensors change their size, so the file cannot be edited in place. It is loaded with its library's
safe loader, changed together with whatever records the classes, and saved again.
"""

import argparse
import pickle
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PosixPath
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from alphanet_pl.adapters.checkpoints.candidates import StoredHead, is_named_as_head
from alphanet_pl.adapters.checkpoints.edits import OTHER_WAY, WITHOUT_BIAS, find_tied_key, refuse
from alphanet_pl.adapters.checkpoints.forms import Form
from alphanet_pl.adapters.checkpoints.stored_layers import Layer
from alphanet_pl.core.classes import Classes, Label
from alphanet_pl.core.head import Head
from alphanet_pl.formats.contents import join_key
from alphanet_pl.system.buffers import is_floating
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.global_state import ignoring_warnings
from alphanet_pl.system.writing import json_bytes

# The names under which configs and training scripts record their classes.
_COUNT = re.compile(r"_?(num|n|nb)_(classes|labels)")
_LIST = re.compile(r"class_names|classnames|label_names|classes_?|CLASSES")
_BY_ROW = re.compile(r"id2label|idx_to_class|idx2label")
_BY_NAME = re.compile(r"label2id|class_to_idx|label2idx")
_PLACEHOLDER = re.compile(r"LABEL_\d+")
_IN_PYTHON = "For a model with the new classes, give the loaded model to alphanet_pl in Python."


@dataclass(frozen=True)
class NewClasses:
    """A run's classes, and how they relate to the rows of the checkpoint's head.

    Attributes:
        original_labels: the label of each of the checkpoint's rows.
        target: the new row of each of those, or -1 for a retired class.
    """

    classes: Classes
    original_labels: Sequence[Label]
    target: Sequence[int]

    def find_sources(self) -> list[int | None]:
        """Find the old row that each new class continues, or None if it has a new label."""
        sources: list[int | None] = [None] * len(self.classes)
        for old, new in enumerate(self.target):
            if new >= 0 and self.classes.labels[new] == self.original_labels[old]:
                sources[new] = old
        return sources

    def rename(self, old_names: Sequence[Any]) -> list[str]:
        """Name the new classes. One that did not change keeps the name that the file gave it."""
        names = []
        for label, name, source in zip(
            self.classes.labels, self.classes.names, self.find_sources(), strict=True
        ):
            own = None if source is None else str(old_names[source])
            # Where labels are numbers, renaming a class changes only its name.
            is_kept = (
                not _PLACEHOLDER.fullmatch(own or "")
                if isinstance(label, str)
                else name == str(label)
            )
            names.append(own if own and is_kept else label if isinstance(label, str) else name)
        return names

    def update_entry(self, name: str, value: Any) -> Any:
        """Return a config's entry for the new classes, or None if it does not record classes."""
        n_old = len(self.target)
        if _COUNT.fullmatch(name) and isinstance(value, int) and value == n_old:
            return len(self.classes)
        if not isinstance(value, dict | list | tuple | np.ndarray | Tensor):
            return None
        if getattr(value, "ndim", 1) != 1 or len(value) != n_old:
            return None
        if not isinstance(value, dict):
            return self._update_list(value) if _LIST.fullmatch(name) else None
        if _BY_ROW.fullmatch(name) and (old := _order(value.items(), n_old)):
            key_type = type(next(iter(value)))
            return {key_type(row): each for row, each in enumerate(self.rename(old))}
        if _BY_NAME.fullmatch(name) and (old := _order(((v, k) for k, v in value.items()), n_old)):
            return {each: row for row, each in enumerate(self.rename(old))}
        return None

    def _update_list(self, old: Any) -> Any:
        new = self.rename(old) if isinstance(old[0], str) else list(self.classes.labels)
        if isinstance(old, Tensor):
            return old.new_tensor(range(len(new)) if isinstance(new[0], str) else new)
        return np.array(new) if isinstance(old, np.ndarray) else type(old)(new)


def _order(pairs: Any, count: int) -> list[Any] | None:
    """List the names of (row, name) pairs by row, if they cover every row."""
    by_row = {str(row): name for row, name in pairs}
    rows = [str(row) for row in range(count)]
    return [by_row[row] for row in rows] if by_row.keys() == {*rows} else None


def plan_tensors(
    head: Head, baseline: Sequence[StoredHead], others: Sequence[StoredHead], new: NewClasses
) -> tuple[dict[str, Tensor], list[str]]:
    """Return the new value under each key that changes, and notes for the user.

    `baseline` has every copy of the head that the run corrected. Among `others`, a second head for
    the same classes, such as an auxiliary one, is resized so that the model's weights still load.
    """
    aliases = {key for stored in baseline for layer in stored.layers for key in layer.keys}
    tensors: dict[str, Tensor] = {}
    for stored in baseline:
        tensors |= _plan_layer(_require_plain(stored, aliases), head)
    notes = [f"Wrote {head.classes} classes into {stored.key}." for stored in baseline]
    first = baseline[0].layers[0]
    holder = first.container.holders[first.weight.keys[0]]
    for stored in others:
        layer = stored.layers[0]
        is_second_head = is_named_as_head(stored.key) or "aux" in stored.key.lower()
        is_in_model = layer.container.holders[layer.weight.keys[0]] == holder
        # A layer with as many outputs as the head has inputs may be the one that feeds it.
        if is_second_head and is_in_model and layer.shape[0] == len(new.target) != head.width:
            resized = _carry_rows(stored.head(), new)
            tensors |= _plan_layer(_require_plain(stored, aliases), resized)
            notes.append(f"{stored.key} was resized to the new classes, but is not corrected.")
    return tensors, notes


def _require_plain(stored: StoredHead, aliases: set[str]) -> Layer:
    """Return the head's layer, and refuse one whose classes cannot be changed."""
    layer = stored.layers[0]
    forms = [form for form in (layer.weight, layer.bias) if form]
    if len(stored.layers) > 1 or layer.is_cosine or layer.shape[0] == 1:
        kind = "has one logit" if stored.shape[0] > layer.shape[0] else "is made of several layers"
        refuse(layer, f"the run changed its classes, and the head {kind}")
    for form in forms:
        if type(form) is not Form or not is_floating(form.array) or form.array.itemsize == 1:
            how = form.name or "quantisation"
            refuse(layer, f"the run changed its classes, and it is stored through {how}")
        if tied := find_tied_key(form, aliases):
            refuse(layer, f"{form.keys[0]} is tied to {tied}, which would change too")
    return layer


def _plan_layer(layer: Layer, head: Head) -> dict[str, Tensor]:
    tensors = {layer.weight.keys[0]: head.weight}
    if layer.bias is not None and layer.bias.array.size == layer.shape[0]:
        tensors[layer.bias.keys[0]] = head.bias
    elif layer.bias is not None or head.bias.any():
        refuse(layer, "it has no bias for each class, and the correction has", WITHOUT_BIAS)
    if layer.scales:
        # The corrected head already includes the scales.
        tensors[layer.scales] = torch.ones(head.classes)
    return tensors


def _carry_rows(old: Head, new: NewClasses) -> Head:
    """Give each new class the mean of its members' rows, or of all rows if it was added."""
    target = torch.tensor(new.target)
    members = (torch.arange(len(new.classes))[:, None] == target).float()
    members[members.sum(dim=1) == 0] = 1
    members /= members.sum(dim=1, keepdim=True)
    return Head(members @ old.weight, members @ old.bias)


def rewrite_weights(
    source: Path, destination: Path, tensors: Mapping[str, Tensor], new: NewClasses
) -> None:
    """Copy a file of weights with these tensors in it, and with the new classes in its entries."""
    content, save = _load(source)
    save(_rewrite(content, "", tensors, new), destination)


def rewrite_config(config: dict[str, Any], new: NewClasses) -> bytes:
    """Encode the config.json of a transformers or timm model for the new classes."""
    is_timm = "pretrained_cfg" in config
    if not is_timm and not config.get("id2label"):
        # transformers leaves out its default labels, and takes the number of classes from these.
        config["id2label"] = {str(row): f"LABEL_{row}" for row in range(len(new.target))}
    config = _rewrite(config, "", {}, new)
    if "id2label" in config:
        config["label2id"] = {name: int(row) for row, name in config["id2label"].items()}
    descriptions = config.get("label_descriptions")
    if is_timm and isinstance(descriptions, dict) and "label_names" in config:
        config["label_descriptions"] = {k: descriptions.get(k, k) for k in config["label_names"]}
    return json_bytes(config)


def _rewrite(value: Any, key: str, tensors: Mapping[str, Tensor], new: NewClasses) -> Any:
    """Replace tensors and class entries within a loaded value, whose dotted key is `key`."""
    if key in tensors and not isinstance(value, dict):
        return _cast_like(value, tensors[key])
    if (entry := new.update_entry(key.rpartition(".")[2], value)) is not None:
        return entry
    if isinstance(value, argparse.Namespace):
        _rewrite(vars(value), key, tensors, new)
    elif isinstance(value, dict):
        # In place, since a state dict has attributes of its own.
        for name in value:
            value[name] = _rewrite(value[name], join_key(key, str(name)), tensors, new)
    elif type(value) in (list, tuple):
        items = (_rewrite(v, join_key(key, str(i)), tensors, new) for i, v in enumerate(value))
        return type(value)(items)
    return value


def _cast_like(old: Any, values: Tensor) -> Any:
    """Give new values the type of the old ones, and their shape if they are a row or a column."""
    if values.ndim == 1 and getattr(old, "ndim", 1) == 2:
        values = values[None] if len(old) == 1 else values[:, None]
    if isinstance(old, Tensor):
        cast = values.to(old.dtype, copy=True).contiguous()
        is_parameter = isinstance(old, torch.nn.Parameter)
        return torch.nn.Parameter(cast, old.requires_grad) if is_parameter else cast
    return values.numpy().astype(old.dtype) if isinstance(old, np.ndarray) else values.tolist()


def _load(path: Path) -> tuple[Any, Callable[[Any, Path], None]]:
    """Load a file without running any code, and return its content and a function to save it."""
    with path.open("rb") as file:
        start = file.read(9)
    try:
        if start[4:] == b"\0\0\0\0{":
            with safetensors.safe_open(path, "pt") as opened:
                metadata = opened.metadata()
            content = safetensors.torch.load_file(path)
            return content, lambda new, to: safetensors.torch.save_file(new, to, metadata)
        if start.startswith(b"\x93NUMPY"):
            return np.load(path), _save_numpy
        if start.startswith(b"PK") and _is_npz(path):
            with np.load(path) as arrays:
                return dict(arrays), _save_numpy
        with torch.serialization.safe_globals(_plain_types()), ignoring_warnings():
            return torch.load(path, map_location="cpu", weights_only=True), torch.save
    except (pickle.UnpicklingError, RuntimeError, ValueError, EOFError, IndexError) as error:
        raise InputError(
            f"The run changed the classes, so {path} must be loaded and saved again. That cannot "
            "be done without running code, as it is not a safetensors, NumPy or PyTorch file of "
            f"plain tensors. {_IN_PYTHON} Or: {OTHER_WAY}"
        ) from error


def _is_npz(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


def _save_numpy(content: Any, path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, **content) if isinstance(content, dict) else np.save(file, content)


def _plain_types() -> list[Any]:
    """List the harmless types that training scripts often save beside their weights."""
    scalar = np.float64(0).__reduce__()[0]
    dtypes = (type(np.dtype(code)) for code in ("f4", "f8", "i4", "i8"))
    # NumPy 1 had another name for the module of its scalars.
    renamed = (scalar, "numpy.core.multiarray.scalar")
    return [argparse.Namespace, PosixPath, np.dtype, scalar, renamed, *dtypes]
