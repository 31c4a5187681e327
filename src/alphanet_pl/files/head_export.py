"""Writing a corrected head into a copy of the checkpoint that it came from."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.files.formats.containers import Container, edited_copy, open_container
from alphanet_pl.files.head_files import Layer, StoredHead, ensemble_files, stored_heads
from alphanet_pl.system.atomic import write_bytes
from alphanet_pl.system.buffers import BFLOAT16, Array, as_single, from_tensor
from alphanet_pl.system.errors import InputError

_OTHER_WAY = "Deploy the run's classifier.safetensors as an nn.Linear instead."


def export_head(head: Head, baseline_digest: str, checkpoint: Path, out: Path) -> list[str]:
    """Replace the head whose digest is the run's baseline. Returns notes for the user."""
    container = open_container(checkpoint)
    shaped = [s for s in stored_heads(container) if s.shape == (head.classes, head.width)]
    matching = [stored for stored in shaped if stored.head().digest == baseline_digest]
    if not matching:
        raise InputError(
            f"{checkpoint} does not hold the {head.classes} × {head.width} head that this run "
            "corrected. Give the checkpoint that the run's classifier came from."
        )
    baseline = matching[0].head()
    changed = (head.weight != baseline.weight).any(dim=1) | (head.bias != baseline.bias)
    for stored in matching:
        _check_form(stored, head, baseline)

    members = ensemble_files(container)
    copies = {checkpoint: out} if not members else {p: _beside(p, checkpoint, out) for p in members}
    for destination in {out, *copies.values()}:
        if destination.exists():
            raise InputError(f"{destination} exists and is left as it is. Choose another --out.")
    with ExitStack() as stack:
        edited = {path: stack.enter_context(edited_copy(path, copies[path])) for path in copies}
        for stored in matching:
            experts = [layer.head() for layer in stored.layers]
            weights = head.weight.split([expert.width for expert in experts], dim=1)
            for layer, expert, weight in zip(stored.layers, experts, weights, strict=True):
                bias = expert.bias + head.bias - baseline.bias if members else head.bias
                corrected = Head(weight * len(experts), bias)
                _write(edited[layer.container.path], layer, corrected, changed)
    if members:
        write_bytes(out, checkpoint.read_bytes())

    notes = [
        f"Wrote {int(changed.sum())} changed classes into {stored.key}." for stored in matching
    ]
    layer = matching[0].layers[0]
    if layer.container.arrays[layer.weight].itemsize < 4:
        notes.append("The head is stored in half precision, so the correction was rounded to it.")
    return notes


def _beside(member: Path, checkpoint: Path, out: Path) -> Path:
    if ".." in member.parts[len(checkpoint.parent.parts) :] or not member.is_relative_to(
        checkpoint.parent
    ):
        raise InputError(f"The expert {member} lies outside {checkpoint.parent}. {_OTHER_WAY}")
    return out.parent / member.relative_to(checkpoint.parent)


def _check_form(stored: StoredHead, head: Head, baseline: Head) -> None:
    for layer in stored.layers:
        arrays, where = layer.container.arrays, f"{layer.container.path}[{layer.weight}]"
        weight = arrays[layer.weight]
        problem = None
        if layer.is_cosine:
            problem = "it is a cosine classifier, which normalises every row and has no bias"
        elif layer.bias is None and not torch.equal(head.bias, baseline.bias):
            problem = "it has no bias, and the correction changes biases (alphanet alone does not)"
        elif layer.scales and not as_single(arrays[layer.scales]).all():
            problem = "one of its scales is zero"
        elif weight.dtype.kind in "iub":
            problem = f"its weights are of type {weight.dtype}"
        elif tied := _tied_key(layer):
            problem = f"its weight is tied to {tied}, which would change too"
        if problem:
            raise InputError(f"{where} cannot hold the correction: {problem}. {_OTHER_WAY}")


def _tied_key(layer: Layer) -> str | None:
    arrays, name = layer.container.arrays, layer.weight.split(".")[-2:]
    others = (key for key in arrays if key.split(".")[-2:] != name)
    return next(
        (key for key in others if np.shares_memory(arrays[key], arrays[layer.weight])), None
    )


def _write(container: Container, layer: Layer, head: Head, changed: Tensor) -> None:
    arrays = container.arrays
    if len(arrays[layer.weight]) == 1:
        # One row scores the second of two classes against the first.
        head, changed = (
            Head(head.weight.diff(dim=0), head.bias.diff()),
            changed.any(0, keepdim=True),
        )
    scales = as_single(arrays[layer.scales]) if layer.scales else torch.ones(head.classes)
    for key, values in (
        (layer.weight, head.weight / scales[:, None]),
        (layer.bias, head.bias / scales),
    ):
        if key is not None:
            _assign(arrays[key], values, changed, f"{container.path}[{key}]")


def _assign(array: Array, values: Tensor, rows: Tensor, where: str) -> None:
    if not array.flags.writeable or array.base is None:
        raise InputError(f"{where} is not stored as an array that can be rewritten. {_OTHER_WAY}")
    with np.errstate(over="ignore"):
        stored = values.bfloat16() if array.dtype == BFLOAT16 else values
        array[rows.numpy()] = from_tensor(stored[rows])
    if not as_single(array).isfinite().all():
        raise InputError(f"{where}: the correction overflows its {array.dtype}. {_OTHER_WAY}")
