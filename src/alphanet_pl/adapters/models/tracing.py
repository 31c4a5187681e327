"""Watching a forward pass: which modules ran, and what went into and out of one layer."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from alphanet_pl.adapters.models.agreement import output_activation
from alphanet_pl.adapters.models.calls import Call
from alphanet_pl.adapters.models.layers import Layer, is_linear
from alphanet_pl.core.head import Head

# Where transformers, and torchvision's segmentation models, put their scores.
_SCORE_KEYS = ("logits", "out")


def output_tensors(result: Any) -> list[Tensor]:
    """The tensors in what a model returns that could be its scores."""
    if isinstance(result, Tensor):
        return [result] if result.is_floating_point() else []
    if isinstance(result, Mapping):
        result = [result[key] for key in _SCORE_KEYS if key in result][:1] or [*result.values()]
    elif hasattr(result, "logits"):
        result = [result.logits]
    elif not isinstance(result, tuple | list):
        result = [
            each for each in getattr(result, "__dict__", {}).values() if torch.is_tensor(each)
        ]
    return [output for each in result for output in output_tensors(each)]


@dataclass(frozen=True)
class ModelTrace:
    """One forward pass: the modules in the order in which they finished, and the outputs."""

    call: Call
    modules: list[nn.Module]
    outputs: list[Tensor]


def trace_model(model: nn.Module, call: Call) -> ModelTrace:
    """Run the model, and watch its linear layers and the modules that have no children."""
    order: dict[nn.Module, None] = {}

    def record(module: nn.Module, *_: Any) -> None:
        order[module] = order.pop(module, None)

    with ExitStack() as stack:
        for module in model.modules():
            is_watched = is_linear(module) or not any(module.children())
            if is_watched and not isinstance(module, torch.jit.ScriptModule):
                stack.enter_context(module.register_forward_hook(record))
        outputs = output_tensors(call(model))
    return ModelTrace(call, list(order), outputs)


@dataclass(frozen=True)
class LayerTrace:
    """What one layer saw in a forward pass. The lists have an entry for each time that it ran.

    Attributes:
        samples: how many rows of features are wanted.
        inputs: of the layer, with the features on the last axis.
        layer_outputs: of the layer, with the classes on the last axis.
        pooling_weights: how much each position counts towards the model's outputs. A layer may
            score every token or pixel, of which the model averages some or, as GPT-2, keeps one.
        outputs: of the whole model.
    """

    samples: int
    inputs: list[Tensor]
    layer_outputs: list[Tensor]
    pooling_weights: list[Tensor]
    outputs: list[Tensor]

    @property
    def dtype(self) -> torch.dtype:
        """The least precise type that the layer computed in."""
        types = [torch.float32, *(each.dtype for each in self.layer_outputs)]
        return max(types, key=lambda each: torch.finfo(each).eps)

    def scores(self, classes: int) -> list[Float[Tensor, "samples classes"]]:
        """The model's outputs that have this many numbers for each sample."""
        fitting = (each for each in self.outputs if has_shape(each, self.samples, classes))
        return [each.reshape(self.samples, classes).float() for each in fitting]

    def candidate_features(self) -> Iterator[Float[Tensor, "samples width"]]:
        """Ways to pool a row for each sample: over all the layer's runs, or over the last."""
        for start in dict.fromkeys([0, len(self.inputs) - 1] if self.inputs else []):
            # Sequence models may put the samples on the second axis.
            for axis in (0, 1):
                features = self._by_sample(self.inputs[start:], axis)
                weights = self._by_sample(self.pooling_weights[start:], axis)
                if features is not None and weights is not None:
                    # A saturated softmax or sigmoid passes no gradient.
                    weights = weights + (weights.sum(dim=1, keepdim=True) == 0)
                    weighted = weights / weights.sum(dim=1, keepdim=True) * features
                    yield weighted.masked_fill_(weights == 0, 0).sum(dim=1)

    def features(self, head: Head) -> Float[Tensor, "samples width"] | None:
        """The features from which `head` gives the model's outputs, if there are any."""
        return next((x for x in self.candidate_features() if self.activation(x, head)), None)

    def activation(self, features: Float[Tensor, "samples width"], head: Head) -> str | None:
        """What turns the head's scores of these features into the model's outputs, if anything."""
        outputs = self.scores(head.classes)
        found = (output_activation(head, features, each, self.dtype) for each in outputs)
        return next(filter(None, found), None)

    def _by_sample(self, runs: list[Tensor], axis: int) -> Tensor | None:
        runs = [torch.atleast_2d(each) for each in runs]
        if not all(each.ndim > axis + 1 and each.shape[axis] == self.samples for each in runs):
            return None
        shape = (self.samples, -1, runs[0].shape[-1])
        return torch.cat([each.movedim(axis, 0).reshape(shape) for each in runs], dim=1).float()


def trace_layer(model: nn.Module, layer: Layer, call: Call, samples: int | None) -> LayerTrace:
    """Run the model and watch one layer. Without `samples`, no pooling is looked for."""
    inputs: list[Tensor] = []
    layer_outputs: list[Tensor] = []
    tracers: list[Tensor] = []
    axis, classes = -1 if isinstance(layer, nn.Linear) else 1, len(layer.weight)

    def record(_: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        given = args[0] if args else next(iter(kwargs.values()))
        # In a model that is spread over GPUs, the input may still be on the one before.
        inputs.append(_plain(given).to_dense().movedim(axis, -1).to(layer.weight.device, copy=True))
        layer_outputs.extend(
            _plain(t).movedim(axis, -1).clone() for t in output_tensors(output)[:1]
        )
        if samples is None or not isinstance(output, Tensor) or output.numel() <= samples * classes:
            return output
        # Gradients show the pooling. They are on only after the layer, until `no_grad` below ends.
        torch.set_grad_enabled(True)
        tracers.append(torch.zeros_like(output, requires_grad=True))
        return output.detach() + tracers[-1]

    with torch.no_grad(), layer.register_forward_hook(record, with_kwargs=True):
        outputs = output_tensors(call(model))
    samples = samples or 0
    traced = [each for each in outputs if each.requires_grad and has_shape(each, samples, classes)]
    weights = [torch.ones_like(each[..., :1]) for each in inputs]
    if traced and len(tracers) == len(inputs):
        gradients = _gradients(traced[0], tracers)
        weights = [each.movedim(axis, -1).abs().sum(-1, keepdim=True) for each in gradients]
    return LayerTrace(samples, inputs, layer_outputs, weights, [*map(_plain, outputs)])


def has_shape(output: Tensor, samples: int, classes: int) -> bool:
    """Whether a tensor is samples × classes, apart from axes of length one."""
    return [n for n in output.shape if n > 1] == [n for n in (samples, classes) if n > 1]


def _plain(values: Tensor) -> Tensor:
    """fastai's and torchvision's subclasses would spread to all that is computed from them."""
    values = values.detach()
    return values if type(values) is Tensor else values.as_subclass(Tensor)


def _gradients(output: Tensor, tracers: list[Tensor]) -> list[Tensor]:
    """Gradients of a sum with unequal factors, as a softmax's plain sum is constant."""
    factors = torch.rand(output.shape, generator=torch.Generator().manual_seed(0)) + 0.5
    found = torch.autograd.grad(output, tracers, factors.to(output), materialize_grads=True)
    return [_plain(each).float() for each in found]
