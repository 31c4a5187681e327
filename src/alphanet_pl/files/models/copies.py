"""A copy of the user's model, which is the only one that is ever run or changed."""

import copy
import sys
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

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
