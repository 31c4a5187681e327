"""One forward pass seen from a layer, and whether that layer explains the model's outputs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.files.models.batches import Call
from alphanet_pl.files.models.layers import Layer

# What a model may do to its scores without changing which class leads, and whether that gives
# probabilities, whose errors are relative.
_LINKS: tuple[tuple[Callable[[Tensor], Tensor], bool], ...] = (
    (lambda scores: scores, False),
    (lambda scores: scores.log_softmax(dim=1), False),
    (lambda scores: scores.softmax(dim=1), True),
    (functional.logsigmoid, False),
    (torch.sigmoid, True),
)


def outputs_of(result: Any) -> list[Tensor]:
    """The tensors in what a model returns that could be its scores."""
    if isinstance(result, Tensor):
        return [result] if result.is_floating_point() else []
    if isinstance(result, Mapping):
        result = [result["logits"]] if "logits" in result else list(result.values())
    elif hasattr(result, "logits"):
        result = [result.logits]
    elif not isinstance(result, tuple | list):
        result = [
            each for each in getattr(result, "__dict__", {}).values() if torch.is_tensor(each)
        ]
    return [output for each in result for output in outputs_of(each)]


@dataclass(frozen=True)
class Pass:
    """For each call of the layer: its input and output, with features and classes last.

    A layer may score every token or pixel, of which the model averages some or keeps one, as GPT-2
    does. `shares` then tells how much each counts towards the model's outputs.
    """

    samples: int
    inputs: list[Tensor]
    own_outputs: list[Tensor]
    shares: list[Tensor]
    outputs: list[Tensor]

    @classmethod
    def of(cls, model: nn.Module, layer: Layer, call: Call, samples: int) -> "Pass":
        inputs: list[Tensor] = []
        own_outputs: list[Tensor] = []
        tracers: list[Tensor] = []
        axis, rows = -1 if isinstance(layer, nn.Linear) else 1, len(layer.weight)

        def record(_: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
            given = args[0] if args else next(iter(kwargs.values()))
            inputs.append(given.detach().to_dense().movedim(axis, -1).clone())
            own_outputs.extend(t.detach().movedim(axis, -1).clone() for t in outputs_of(output)[:1])
            if not isinstance(output, Tensor) or output.numel() <= samples * rows:
                return output
            # Only what follows the layer is traced, until the `no_grad` below ends.
            torch.set_grad_enabled(True)
            tracers.append(torch.zeros_like(output, requires_grad=True))
            return output.detach() + tracers[-1]

        with torch.no_grad(), layer.register_forward_hook(record, with_kwargs=True):
            outputs = outputs_of(call(model))
        traced = [each for each in outputs if each.requires_grad and _fits(each, samples, rows)]
        shares = [torch.ones_like(each[..., :1]) for each in inputs]
        if traced and len(tracers) == len(inputs):
            gradients = _gradients(traced[0], tracers)
            shares = [each.movedim(axis, -1).abs().sum(-1, keepdim=True) for each in gradients]
        return cls(samples, inputs, own_outputs, shares, [each.detach() for each in outputs])

    def scores(self, rows: int) -> list[Float[Tensor, "samples rows"]]:
        """The model's outputs that have this many numbers for each sample."""
        fitting = (each for each in self.outputs if _fits(each, self.samples, rows))
        return [each.reshape(self.samples, rows).float() for each in fitting]

    def features(self, head: Head) -> Float[Tensor, "samples width"] | None:
        """The features from which `head` gives the model's outputs, if there are any."""
        return next((each for each in self.pooled() if self.agree(each, head)), None)

    def pooled(self) -> Iterator[Float[Tensor, "samples width"]]:
        """A row for each sample: from all the layer's calls, as for several views, or the last."""
        for start in dict.fromkeys([0, len(self.inputs) - 1] if self.inputs else []):
            # Sequence models may put the samples on the second axis.
            for axis in (0, 1):
                features = self._by_sample(self.inputs[start:], axis)
                shares = self._by_sample(self.shares[start:], axis)
                if features is not None and shares is not None:
                    # A saturated softmax or sigmoid passes no gradient.
                    shares = shares + (shares.sum(dim=1, keepdim=True) == 0)
                    weighted = shares / shares.sum(dim=1, keepdim=True) * features
                    yield weighted.masked_fill_(shares == 0, 0).sum(dim=1)

    def _by_sample(self, calls: list[Tensor], axis: int) -> Tensor | None:
        calls = [torch.atleast_2d(each) for each in calls]
        if not all(each.ndim > axis + 1 and each.shape[axis] == self.samples for each in calls):
            return None
        shape = (self.samples, -1, calls[0].shape[-1])
        return torch.cat([each.movedim(axis, 0).reshape(shape) for each in calls], dim=1).float()

    def agree(self, features: Float[Tensor, "samples width"], head: Head) -> bool:
        head = head.to(features.device)
        scores = functional.linear(features, head.weight, head.bias)
        moved, steps = self.rounding(features, head), 4 * self._precision
        for outputs in self.scores(head.classes):
            for link, is_probability in _LINKS:
                linked = link(scores)
                allowed = linked * (2 * moved).expm1() + 1e-7 if is_probability else 2 * moved
                if ((linked - outputs.to(scores)).abs() <= allowed + steps * linked.abs()).all():
                    return True
        return False

    def rounding(self, features: Tensor, head: Head) -> Tensor:
        """How far the model's own arithmetic may put each sample's scores from ours."""
        terms = functional.linear(features.abs(), head.weight.abs(), head.bias.abs())
        scores = functional.linear(features, head.weight, head.bias).abs()
        # On NVIDIA GPUs, convolutions round their inputs to TF32.
        of_terms = max(2e-4 if features.is_cuda else 1e-5, self._precision / 8)
        return (of_terms * terms + 2 * self._precision * scores).amax(dim=-1, keepdim=True)

    @property
    def _precision(self) -> float:
        types = [torch.float32, *(each.dtype for each in self.own_outputs)]
        return max(torch.finfo(each).eps for each in types)


def _fits(output: Tensor, samples: int, rows: int) -> bool:
    return [n for n in output.shape if n > 1] == [n for n in (samples, rows) if n > 1]


def _gradients(output: Tensor, tracers: list[Tensor]) -> list[Tensor]:
    """Of a sum with unequal factors, as a softmax's plain sum is constant."""
    factors = torch.rand(output.shape, generator=torch.Generator().manual_seed(0)) + 0.5
    found = torch.autograd.grad(output, tracers, factors.to(output), materialize_grads=True)
    return [each.float() for each in found]
