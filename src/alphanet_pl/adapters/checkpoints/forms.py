"""The ways in which a checkpoint can store a weight or a bias, and how to read and write each."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.formats.contents import Container
from alphanet_pl.system.buffers import BFLOAT16, Array, as_single, is_floating, is_real
from alphanet_pl.system.errors import InputError

PACKED = "_packed_params._packed_params"


@dataclass(frozen=True, eq=False)
class Form:
    """A parameter stored as a plain array, and the base class of the other forms.

    In every form, the array under the first of `keys` has the parameter's shape.
    """

    container: Container
    keys: tuple[str, ...]
    name: ClassVar[str] = ""
    # A note for the user, shown when a value is written in this form.
    caveat: ClassVar[str] = ""

    @property
    def array(self) -> Array:
        """The stored array that has the parameter's shape."""
        return self.container.arrays[self.keys[0]]

    @property
    def dtype(self) -> torch.dtype:
        """The precision that a written value is rounded to."""
        if self.array.dtype == BFLOAT16:
            return torch.bfloat16
        return torch.float16 if self.array.dtype == np.float16 else torch.float32

    def parts(self) -> list[Tensor]:
        """Read the arrays under `keys` in single precision."""
        return [as_single(self.container.arrays[key]) for key in self.keys]

    def read(self) -> Tensor:
        """Compute the parameter's value."""
        return self.parts()[0]

    def parts_for(self, value: Tensor) -> list[Tensor]:
        """Compute what to store under `keys` so that `read` gives `value`."""
        return [value]


class WeightNorm(Form):
    """A weight stored as a direction and a length."""

    name = "weight_norm"

    def _norm(self, value: Tensor) -> Tensor:
        shape = self.container.arrays[self.keys[1]].shape or (1,) * value.ndim
        axes = [axis for axis, length in enumerate(shape) if length == 1]
        return torch.linalg.vector_norm(value, dim=axes, keepdim=True)

    def read(self) -> Tensor:
        """Scale the direction to the stored length."""
        direction, length = self.parts()
        return direction * (length / self._norm(direction))

    def parts_for(self, value: Tensor) -> list[Tensor]:
        """Give changed rows a new direction and length."""
        direction, length = self.parts()
        changed = self._norm(value - self.read()) > 0
        new_length = self._norm(value).where(changed, length).reshape(length.shape)
        return [value.where(changed, direction), new_length]


class SpectralNorm(Form):
    """A weight stored with the singular vectors that estimate its spectral norm."""

    name = "spectral norm"
    caveat = "It holds in eval mode only: in training mode, spectral norm scales the weight anew."

    def read(self) -> Tensor:
        """Divide by the norm, as the layer does in eval mode."""
        weight, left, right = self.parts()
        return weight / (left @ weight.flatten(1) @ right)

    def parts_for(self, value: Tensor) -> list[Tensor]:
        """Rescale the left vector so that the estimated norm is 1."""
        _, left, right = self.parts()
        return [value, left / (left @ value.flatten(1) @ right), right]


class Pruned(Form):
    """A parameter stored with a pruning mask."""

    name = "its pruning mask"
    caveat = "The pruning mask was opened where the correction changed a pruned value."

    def read(self) -> Tensor:
        """Apply the mask."""
        original, mask = self.parts()
        return original * mask

    def parts_for(self, value: Tensor) -> list[Tensor]:
        """Open the mask wherever a value changed."""
        original, mask = self.parts()
        kept = value == original * mask
        return [original.where(kept, value), mask.where(kept, 1)]


class Quantised(Form):
    """A weight stored as integers or 8-bit floats, with scales and perhaps zero points."""

    name = "its quantisation scales"

    def read(self) -> Tensor:
        """Dequantise the weight."""
        values, *others = self.parts()
        scale, *zero_point = (
            part.reshape(-1, *[1] * (values.ndim - 1)) if part.ndim < 2 else part for part in others
        )
        return (values - sum(zero_point)) * scale


class Parametrised(Form):
    """A parameter computed by a function that is in the model's code, and not in the file."""

    def read(self) -> Tensor:
        """Refuse, as the value cannot be computed."""
        raise InputError(
            f"{self.container.path}[{self.keys[0]}] is the input of a parametrisation that only "
            "the model's code knows. Save the model after torch.nn.utils.parametrize."
            "remove_parametrizations, or give it to alphanet_pl.correct_model."
        )


def find_form(container: Container, prefix: str, name: str) -> Form | None:
    """Find how the parameter `name` is stored in the layer whose keys begin with `prefix`."""
    key, inner = prefix + name, f"{prefix}parametrizations.{name}."
    packed = f"{prefix}{PACKED}.{0 if name == 'weight' else 1}"
    layouts: list[tuple[type[Form], tuple[str, ...]]] = [
        (WeightNorm, (f"{key}_v", f"{key}_g")),
        (WeightNorm, (f"{inner}original1", f"{inner}original0")),
        (SpectralNorm, (f"{key}_orig", f"{key}_u", f"{key}_v")),
        (SpectralNorm, (f"{inner}original", f"{inner}0._u", f"{inner}0._v")),
        (Pruned, (f"{key}_orig", f"{key}_mask")),
        (Quantised, (key, f"{key}.q_scale", f"{key}.q_zero_point")),
        (Quantised, (packed, f"{packed}.q_scale", f"{packed}.q_zero_point")),
        (Quantised, (key, f"{key}_scale", f"{key}_zero_point")),
        (Quantised, (key, f"{key}_scale")),
        (Quantised, (key, f"{key}_scale_inv")),
        (Form, (key,)),
        (Form, (packed,)),
        *((Parametrised, (f"{inner}original{end}",)) for end in ("", "1", "0", "1_orig")),
        *((Parametrised, (key + end,)) for end in ("_orig", "_v_orig")),
    ]
    arrays = container.arrays
    for kind, keys in layouts:
        if all(k in arrays and is_real(arrays[k]) for k in keys) and _fits(kind, keys, arrays):
            return kind(container, keys)
    return None


def _fits(kind: type[Form], keys: tuple[str, ...], arrays: dict[str, Array]) -> bool:
    """Return True if the arrays under `keys` have the shapes and types that this form needs."""
    main, *others = (arrays[key] for key in keys)
    shapes = [other.shape for other in others]
    along_an_axis = [
        tuple(length if index == axis else 1 for index, length in enumerate(main.shape))
        for axis in range(-1, main.ndim)
    ]
    if kind is WeightNorm:
        return main.ndim > 1 and shapes[0] in [(), *along_an_axis]
    if kind is SpectralNorm:
        return shapes == [main.shape[:1], (int(np.prod(main.shape[1:])),)]
    if kind is Quantised:
        is_coded = main.itemsize == 1 or not is_floating(main)
        return is_coded and all(s in [(), (1,), main.shape[:1], *along_an_axis] for s in shapes)
    return all(shape == main.shape for shape in shapes)
