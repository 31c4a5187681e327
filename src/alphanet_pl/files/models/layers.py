"""The layers that can be a head: reading one as a `Head`, and writing a `Head` into one."""

import torch
from torch import Tensor, nn

from alphanet_pl.bundle.head import Head
from alphanet_pl.files.checkpoints.stored_head import two_rows_if_binary
from alphanet_pl.system.buffers import from_tensor
from alphanet_pl.system.errors import InputError

Convolution = nn.Conv1d | nn.Conv2d | nn.Conv3d
Layer = nn.Linear | Convolution
_CONVOLUTIONS: dict[int, type[Convolution]] = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}


def is_linear(module: nn.Module) -> bool:
    """A convolution is, if it maps each position alone."""
    if isinstance(module, Convolution):
        is_unpadded = isinstance(module.padding, str) or not any(module.padding)
        return {*module.kernel_size, *module.stride, module.groups} == {1} and is_unpadded
    return isinstance(module, nn.Linear)


def head_of(layer: Layer, name: str) -> Head:
    """With one row if the layer has one. Read it after a pass, which computes a pruned weight."""
    bias = None if layer.bias is None else from_tensor(layer.bias.float())
    return Head.from_arrays(from_tensor(layer.weight.flatten(1).float()), bias, name or "the model")


def with_rows(head: Head, rows: int) -> Head:
    """One row scores the second of two classes against the first."""
    return head if head.classes == rows else Head(head.weight.diff(dim=0), head.bias.diff())


def as_stored(head: Head, layer: Layer) -> Head:
    """The head after rounding to the layer's precision."""
    own, dtype = with_rows(head, len(layer.weight)), layer.weight.dtype
    rounded = Head(own.weight.to(dtype).float(), own.bias.to(dtype).float())
    if not (rounded.weight.isfinite().all() and rounded.bias.isfinite().all()):
        raise InputError(f"The correction overflows the head's {dtype}. Give model.float().")
    return two_rows_if_binary(rounded)


def is_tied(model: nn.Module, layer: Layer) -> bool:
    others = (module for module in model.modules() if module is not layer)
    return any(p is layer.weight for module in others for p in module.parameters(recurse=False))


def is_computed(layer: Layer) -> bool:
    """Whether its weight or bias is pruned or parametrised."""
    return not layer._parameters.keys() >= {"weight", "bias"}


def with_head(model: nn.Module, layer: Layer, head: Head) -> nn.Module:
    """Change the model so that this layer holds `head`, in parameters that are its alone."""
    old, head = layer.weight, with_rows(head, len(layer.weight))
    is_trained = any(each.requires_grad for each in layer.parameters())

    def parameter(values: Tensor) -> nn.Parameter:
        return nn.Parameter(values.to(old.device, old.dtype, copy=True), is_trained)

    # Removing a parametrisation would also break the original, which shares the layer's class.
    new = _plain_layer(old) if is_computed(layer) else layer
    new.weight, new.bias = parameter(head.weight.reshape(old.shape)), parameter(head.bias)
    for module in list(model.modules()):
        for name in [name for name, child in module._modules.items() if child is layer]:
            setattr(module, name, new)
    return new if model is layer else model


def _plain_layer(weight: Tensor) -> Layer:
    rows, width, meta = *weight.shape[:2], torch.device("meta")
    if weight.ndim == 2:
        return nn.Linear(width, rows, device=meta).eval()
    return _CONVOLUTIONS[weight.ndim - 2](width, rows, 1, device=meta).eval()
