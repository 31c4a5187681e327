"""A live model's layers: copying the model, reading a layer as a `Head`, and writing one back."""

import copy
import sys
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from alphanet_pl.bundle.head import Head
from alphanet_pl.heads.candidates import expand_binary_head
from alphanet_pl.system.buffers import from_tensor
from alphanet_pl.system.errors import InputError

OTHER_WAYS = "Give `correct` the features yourself, or `correct_scores` the model's outputs."


def copy_of(model: Any) -> nn.Module:
    """In eval mode. A DistributedDataParallel is left behind, as it belongs to its processes."""
    if not isinstance(model, nn.Module):
        raise InputError(
            f"The model is a {type(model).__name__}, not an nn.Module. For a scikit-learn model "
            "or a head alone, use `correct`."
        )
    if isinstance(model, nn.parallel.DistributedDataParallel):
        return copy_of(model.module)
    if isinstance(model, torch.jit.ScriptModule):
        raise InputError(
            "The model is TorchScript, whose layers cannot be watched. Give the model as it was "
            f"before scripting. {OTHER_WAYS}"
        )
    if any(each.is_meta for each in model.parameters()):
        raise InputError("The model has weights on the meta device. Load it whole on one device.")
    # Pruning and weight_norm keep a computed weight, which PyTorch refuses to copy.
    attributes = (value for module in model.modules() for value in vars(module).values())
    computed = (each for each in attributes if isinstance(each, Tensor) and not each.is_leaf)
    try:
        copied = copy.deepcopy(model, {id(each): each.detach().clone() for each in computed})
    except (TypeError, RuntimeError, copy.Error) as error:
        raise InputError(
            f"The model cannot be copied ({error}). Remove what holds that from it. {OTHER_WAYS}"
        ) from error
    for (name, original), duplicate in zip(model.named_modules(), copied.modules(), strict=False):
        forward = vars(duplicate).get("forward")
        if isinstance(forward, FunctionType) and forward is vars(original).get("forward"):
            raise InputError(
                f"The forward of {name or 'the model'} was replaced by a function, so a copy would "
                "still run the original. Give the model as it was before; torch.compile(model) "
                "and model.compile() are fine."
            )
    return copied.eval()


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside DataParallel and torch.compile."""
    if isinstance(model, nn.DataParallel):
        return unwrapped(model.module)
    return unwrapped(model._modules["_orig_mod"]) if "_orig_mod" in model._modules else model  # type: ignore[arg-type]


def uncompiled() -> AbstractContextManager[Any]:
    """Compiled parts would skip our hooks, or be compiled again for them."""
    is_in_use = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if is_in_use else nullcontext()


def device_and_type(model: nn.Module) -> tuple[torch.device, torch.dtype]:
    """Of the first weights, which are as a rule the first to see a sample."""
    for each in chain(model.parameters(), model.buffers()):
        if each.is_floating_point():
            return each.device, each.dtype
    return torch.device("cpu"), torch.float32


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
    return expand_binary_head(rounded)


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
