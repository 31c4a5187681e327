"""Writing corrected values into a stored layer's arrays."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from torch import Tensor

from alphanet_pl.adapters.checkpoints.forms import Form
from alphanet_pl.adapters.checkpoints.stored_layers import Layer
from alphanet_pl.core.head import Head
from alphanet_pl.system.buffers import BFLOAT16, Array, as_single, from_tensor, is_floating
from alphanet_pl.system.errors import InputError

OTHER_WAY = "Deploy the run's classifier.safetensors as an nn.Linear instead."
ROUNDED = (
    "The head is stored in half precision, so the correction was rounded to it. The run's metrics "
    "are from before that, and a few close samples may differ."
)
WITHOUT_BIAS = (
    "method=alphanet without a budget changes no bias. Or give the model's last layer a bias, and "
    "load the run's classifier.safetensors into it."
)


@dataclass(frozen=True)
class Edit:
    """A new value for a layer's weight or bias."""

    layer: Layer
    form: Form
    value: Tensor

    def notes(self) -> list[str]:
        """List what a user should know about how the value is stored."""
        notes = [self.form.caveat] if self.form.caveat else []
        parts, dtype = self.form.parts_for(self.value), self.form.dtype
        if dtype.itemsize < 4 and any(not p.equal(p.to(dtype).float()) for p in parts):
            notes.append(ROUNDED)
        return notes

    def apply(self, arrays: Mapping[str, Array]) -> None:
        """Write the value into `arrays`, an editable copy of the layer's file, and check it."""
        for key, values in zip(self.form.keys, self.form.parts_for(self.value), strict=True):
            array, changed = arrays[key], values != as_single(arrays[key])
            if changed.any():
                if not array.flags.writeable or array.base is None:
                    refuse(self.layer, f"{key} is not stored as an array that can be rewritten")
                stored = values.bfloat16() if array.dtype == BFLOAT16 else values
                with np.errstate(over="ignore"):
                    array[changed.numpy()] = from_tensor(stored[changed])
        written = replace(self.form, container=replace(self.form.container, arrays=dict(arrays)))
        tolerance = 0.03 if self.form.array.itemsize < 4 else 1e-4
        error = (written.read() - self.value).abs().max()
        if not error <= tolerance * self.value.abs().max():
            refuse(
                self.layer,
                f"the new values overflow {self.form.keys[0]}, or it repeats its values",
            )


def plan_edits(
    layer: Layer, wanted: Head, weight_rows: Tensor, bias_rows: Tensor, aliases: Collection[str]
) -> list[Edit]:
    """Plan the edits that make the masked rows of the layer read as `wanted`.

    `aliases` are other keys of the same layer, which may share its memory.
    """
    if layer.is_cosine:
        refuse(layer, "it is a cosine classifier, which normalises every row and has no bias")
    if layer.shape[0] == 1 and wanted.classes == 2:
        # One row scores the second of two classes against the first.
        wanted = Head(wanted.weight.diff(dim=0), wanted.bias.diff())
        weight_rows, bias_rows = (rows.any(0, keepdim=True) for rows in (weight_rows, bias_rows))
    factors, edits = layer.factors(), []
    if not factors[weight_rows | bias_rows].all():
        refuse(layer, "one of its scales is zero")
    for form, values, rows in (
        (layer.weight, wanted.weight / factors[:, None], weight_rows[:, None]),
        (layer.bias, wanted.bias / factors, bias_rows),
    ):
        if not rows.any():
            continue
        if form is None or form.array.size != values.numel():
            refuse(
                layer,
                "it has no bias for each class, and the correction changes biases",
                WITHOUT_BIAS,
            )
        if not is_floating(form.array) or form.array.itemsize == 1:
            refuse(
                layer,
                f"{form.keys[0]} is quantised, which would round the correction away",
                "Export into the model as it was before quantisation, after a run on that model.",
            )
        if tied := find_tied_key(form, aliases):
            refuse(layer, f"{form.keys[0]} is tied to {tied}, which would change too")
        current = form.read()
        value = values.where(rows, current.reshape(values.shape)).reshape(current.shape)
        edits.append(Edit(layer, form, value))
    return edits


def find_tied_key(form: Form, aliases: Collection[str]) -> str | None:
    """Find another parameter that shares its memory with this one."""
    arrays = form.container.arrays
    for own in form.keys:
        for key, array in arrays.items():
            is_same_layer = key in aliases or key.split(".")[-2:] == own.split(".")[-2:]
            if not is_same_layer and _overlap(array, arrays[own]):
                return key
    return None


def _overlap(first: Array, second: Array) -> bool:
    try:
        return bool(np.shares_memory(first, second, max_work=100_000))  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return True


def refuse(layer: Layer, problem: str, fix: str = "") -> NoReturn:
    """Raise the error for a layer that the correction cannot be written into."""
    raise InputError(f"{layer} cannot hold the correction: {problem}. {fix or OTHER_WAY}")
