"""The forms in which a checkpoint holds a weight or a bias: how to read each, and to write it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.formats.contents import Container
from alphanet_pl.system.buffers import Array, as_single, is_floating, is_real
from alphanet_pl.system.errors import InputError

PACKED = "_packed_params._packed_params"


@dataclass(frozen=True, eq=False)
class Form:
    """A plain array. In other forms too, the first of `keys` has the shape of the value."""

    container: Container
    keys: tuple[str, ...]
    name: ClassVar[str] = ""
    # What a user should know once a value was written in this form.
    caveat: ClassVar[str] = ""

    @property
    def array(self) -> Array:
        return self.container.arrays[self.keys[0]]

    def parts(self) -> list[Tensor]:
        return [as_single(self.container.arrays[key]) for key in self.keys]

    def read(self) -> Tensor:
        return self.parts()[0]

    def parts_for(self, value: Tensor) -> list[Tensor]:
        """What to store under `keys` so that `read` gives `value`."""
        return [value]


class WeightNorm(Form):
    name = "weight_norm"

    def _norm(self, value: Tensor) -> Tensor:
        shape = self.container.arrays[self.keys[1]].shape or (1,) * value.ndim
        axes = [axis for axis, length in enumerate(shape) if length == 1]
        return torch.linalg.vector_norm(value, dim=axes, keepdim=True)

    def read(self) -> Tensor:
        direction, length = self.parts()
        return direction * (length / self._norm(direction))

    def parts_for(self, value: Tensor) -> list[Tensor]:
        direction, length = self.parts()
        changed = self._norm(value - self.read()) > 0
        new_length = self._norm(value).where(changed, length).reshape(length.shape)
        return [value.where(changed, direction), new_length]


class SpectralNorm(Form):
    name = "spectral norm"
    caveat = "It holds in eval mode only: in training mode, spectral norm scales the weight anew."

    def read(self) -> Tensor:
        weight, left, right = self.parts()
        return weight / (left @ weight.flatten(1) @ right)

    def parts_for(self, value: Tensor) -> list[Tensor]:
        _, left, right = self.parts()
        return [value, left / (left @ value.flatten(1) @ right), right]


class Pruned(Form):
    name = "its pruning mask"
    caveat = "The pruning mask was opened where the correction changed a pruned value."

    def read(self) -> Tensor:
        original, mask = self.parts()
        return original * mask

    def parts_for(self, value: Tensor) -> list[Tensor]:
        original, mask = self.parts()
        kept = value == original * mask
        return [original.where(kept, value), mask.where(kept, 1)]


class Quantised(Form):
    name = "its quantisation scales"

    def read(self) -> Tensor:
        values, *others = self.parts()
        scale, *zero_point = (
            part.reshape(-1, *[1] * (values.ndim - 1)) if part.ndim < 2 else part for part in others
        )
        return (values - sum(zero_point)) * scale


class Parametrised(Form):
    """The function that gives the value is in the model's code, and not in the checkpoint."""

    def read(self) -> Tensor:
        raise InputError(
            f"{self.container.path}[{self.keys[0]}] is the input of a parametrisation that only "
            "the model's code knows. Save the model after torch.nn.utils.parametrize."
            "remove_parametrizations, or give it to alphanet_pl.correct_model."
        )


def find_form(container: Container, prefix: str, name: str) -> Form | None:
    """The form of the parameter `name` of the layer whose keys begin with `prefix`."""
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
