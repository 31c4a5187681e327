"""A live model's layers: copying the model, reading a layer as a `Head`, and writing one back."""

import copy
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from alphanet_pl.core.head import Head
from alphanet_pl.system.buffers import from_tensor
from alphanet_pl.system.errors import InputError

OTHER_WAYS = "Give `correct` the features yourself, or `correct_scores` the model's outputs."
_IN_PLACE = "Pass copy=False to correct the model in place."
# What transformers calls a table of absolute positions, beyond whose end a model fails.
_POSITION_TABLES = ("position_embeddings", "position_embedding", "embed_positions", "wpe")

Convolution = nn.Conv1d | nn.Conv2d | nn.Conv3d
Layer = nn.Linear | Convolution
_CONVOLUTIONS: dict[int, type[Convolution]] = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}


def runnable_model(model: Any) -> nn.Module:
    """Refuse a model that cannot take hooks, and remove any DistributedDataParallel wrapper."""
    if not isinstance(model, nn.Module):
        raise InputError(
            f"The model is a {type(model).__name__}, not an nn.Module. For a scikit-learn model "
            "or a head alone, use `correct`."
        )
    if isinstance(model, nn.parallel.DistributedDataParallel):
        return runnable_model(model.module)
    if isinstance(model, torch.jit.ScriptModule):
        raise InputError(
            "The model is TorchScript, whose layers cannot be watched. Give the model as it was "
            f"before scripting. {OTHER_WAYS}"
        )
    if any(each.is_meta for each in model.parameters()):
        raise InputError("The model has weights on the meta device. Load it whole on one device.")
    return model


def copy_model(model: nn.Module) -> nn.Module:
    """Return a deep copy on the same devices, in eval mode."""
    # Pruning and weight_norm keep a computed weight, which PyTorch refuses to copy.
    attributes = (value for module in model.modules() for value in vars(module).values())
    computed = (each for each in attributes if isinstance(each, Tensor) and not each.is_leaf)
    try:
        copied = copy.deepcopy(model, {id(each): each.detach().clone() for each in computed})
    except (TypeError, RuntimeError, MemoryError, copy.Error) as error:
        if is_out_of_memory(error):
            raise InputError(
                f"The device ran out of memory while the model was being copied. {_IN_PLACE}"
            ) from error
        raise InputError(f"The model cannot be copied ({error}). {_IN_PLACE}") from error
    _remove_mixed_precision(copied, ExitStack())
    for (name, original), duplicate in zip(model.named_modules(), copied.modules(), strict=False):
        forward = vars(duplicate).get("forward")
        if isinstance(forward, FunctionType) and forward is vars(original).get("forward"):
            raise InputError(
                f"The forward of {name or 'the model'} was replaced by a function, so a copy would "
                f"still run the original. {_IN_PLACE}"
            )
    return copied.eval()


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an allocation failed. On the CPU and MPS, only the message shows that."""
    signs = ("out of memory", "can't allocate memory", "not enough memory")
    is_typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_typed or (isinstance(error, RuntimeError) and any(s in str(error) for s in signs))


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Run a model as it is served: in eval mode, without gradients. Its modes are restored."""
    modes = {module: module.training for module in model.modules()}
    with ExitStack() as stack, torch.no_grad():
        # Compiled parts would skip our hooks, or be compiled again for them.
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        _remove_mixed_precision(model, stack)
        model.eval()
        try:
            yield
        finally:
            # Some layers undo in `train` what they did in `eval`, such as merging weights.
            model.train(modes[model])
            for module, mode in modes.items():
                module.training = mode


def _remove_mixed_precision(model: nn.Module, undo: ExitStack) -> None:
    """Remove the autocast that accelerate leaves on a model, since a saved model has none."""
    for module in model.modules():
        if original := vars(module).get("_original_forward"):
            undo.callback(vars(module).update, forward=module.forward, _original_forward=original)
            module.forward = vars(module).pop("_original_forward")


def unwrap(model: nn.Module) -> nn.Module:
    """Return the module inside DataParallel and torch.compile."""
    if isinstance(model, nn.DataParallel):
        return unwrap(model.module)
    compiled = dict(model.named_children()).get("_orig_mod")
    return model if compiled is None else unwrap(compiled)


def input_placement(model: nn.Module) -> tuple[torch.device, torch.dtype]:
    """Return the device and type of the model's first weights, which inputs should match."""
    for each in chain(model.parameters(), model.buffers()):
        if each.is_floating_point():
            return each.device, each.dtype
    return torch.device("cpu"), torch.float32


def position_limit(model: Any) -> int | None:
    """Return the most tokens that a model's table of positions allows, or None if it has none."""
    get_config = getattr(getattr(model, "config", None), "get_text_config", lambda: None)
    limit: Any = getattr(get_config(), "max_position_embeddings", None)
    for name, table in model.named_modules() if limit else ():
        is_table = name.rpartition(".")[2] in _POSITION_TABLES and hasattr(table, "padding_idx")
        # A model of images and text also has a table for its patches, of another length.
        if is_table and limit <= len(table.weight) <= limit + 2:
            # RoBERTa and its relatives number positions from after the padding index.
            first = 0 if table.padding_idx is None else table.padding_idx + 1
            return int(min(limit, len(table.weight) - first))
    return None


def is_linear(module: nn.Module) -> bool:
    """Return whether a module is an nn.Linear or a 1×1 convolution."""
    if isinstance(module, Convolution):
        is_unpadded = isinstance(module.padding, str) or not any(module.padding)
        return {*module.kernel_size, *module.stride, module.groups} == {1} and is_unpadded
    return isinstance(module, nn.Linear)


def is_tied(model: nn.Module, layer: Layer) -> bool:
    """Return whether another layer of the model shares this layer's weight."""
    others = (module for module in model.modules() if module is not layer)
    return any(p is layer.weight for module in others for p in module.parameters(recurse=False))


def is_parametrised(layer: Layer) -> bool:
    """Return whether the weight or bias is computed, as under pruning or weight_norm."""
    own = dict(layer.named_parameters(recurse=False))
    return "weight" not in own or (layer.bias is not None and "bias" not in own)


def read_layer(layer: Layer, name: str) -> Head:
    """Copy a layer's weight and bias. A pruned weight is up to date only after a forward pass."""
    bias = None if layer.bias is None else from_tensor(layer.bias.float())
    head = Head.from_arrays(from_tensor(layer.weight.flatten(1).float()), bias, name or "the model")
    return Head(head.weight.clone(), head.bias.clone())


def as_layer_rows(head: Head, layer: Layer) -> Head:
    """Reduce a two-class head to one row if the layer has a single logit."""
    is_single = (head.classes, len(layer.weight)) == (2, 1)
    return Head(head.weight.diff(dim=0), head.bias.diff()) if is_single else head


def scaled(head: Head, scale: float) -> Head:
    """Return the head whose scores are `scale` times as large."""
    return head if scale == 1 else Head(scale * head.weight, scale * head.bias)


def write_layer(model: nn.Module, layer: Layer, head: Head, undo: ExitStack) -> Layer:
    """Write a head into a layer, or into a plain replacement for it, and return that layer.

    The layer is resized to the head. Without a bias, it gets one only if the head needs it. Closing
    `undo` reverses the change.
    """
    old, head = layer.weight, as_layer_rows(head, layer)
    values = {"weight": head.weight.reshape(-1, *old.shape[1:])}
    if layer.bias is not None or head.bias.any():
        values["bias"] = head.bias
    is_trained = any(each.requires_grad for each in layer.parameters())
    if is_parametrised(layer):
        # Removing a parametrisation would also break the original, which shares the layer's class.
        plain = _plain_layer(old)
        replace_module(model, layer, plain, undo)
        layer = plain
    size = "out_features" if isinstance(layer, nn.Linear) else "out_channels"
    undo.callback(setattr, layer, size, getattr(layer, size))
    setattr(layer, size, head.classes)
    needs_new = is_tied(model, layer) or head.classes != len(old)
    for name, value in values.items():
        value, current = value.to(old.device, old.dtype, copy=True), getattr(layer, name)
        if not value.isfinite().all():
            raise InputError(
                f"The correction overflows the head's {old.dtype}. Give model.float()."
            )
        if current is None or current.is_meta or needs_new:
            undo.callback(setattr, layer, name, current)
            setattr(layer, name, nn.Parameter(value, is_trained))
        else:
            # The parameter stays the one that an optimiser may hold.
            undo.callback(setattr, current, "data", current.data)
            current.data = value
    return layer


def replace_module(model: nn.Module, old: nn.Module, new: nn.Module, undo: ExitStack) -> None:
    """Put `new` wherever the model has `old`. Closing `undo` puts `old` back."""
    modules = model.named_modules(remove_duplicate=False)
    for name in [name for name, module in modules if module is old and name]:
        parent, _, child = name.rpartition(".")
        undo.callback(setattr, model.get_submodule(parent), child, old)
        setattr(model.get_submodule(parent), child, new)


def _plain_layer(weight: Tensor) -> Layer:
    rows, n_features, meta = *weight.shape[:2], torch.device("meta")
    if weight.ndim == 2:
        return nn.Linear(n_features, rows, bias=False, device=meta).eval()
    return _CONVOLUTIONS[weight.ndim - 2](n_features, rows, 1, bias=False, device=meta).eval()
