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

# What a model may do to its scores without changing which class leads.
_LINKS: tuple[Callable[[Tensor], Tensor], ...] = (
    lambda scores: scores,
    lambda scores: scores.log_softmax(dim=-1),
    lambda scores: scores.softmax(dim=-1),
    torch.sigmoid,
    functional.logsigmoid,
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
    """`inputs` has what the layer was given in each of its calls, with the features last."""

    samples: int
    inputs: list[Tensor]
    own_outputs: list[Tensor]
    outputs: list[Tensor]

    @classmethod
    def of(cls, model: nn.Module, layer: Layer, call: Call, samples: int) -> "Pass":
        inputs: list[Tensor] = []
        own_outputs: list[Tensor] = []
        axis = -1 if isinstance(layer, nn.Linear) else 1

        def record(_: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
            given = args[0] if args else next(iter(kwargs.values()))
            inputs.append(given.to_dense().movedim(axis, -1).clone())
            own_outputs.extend(each.movedim(axis, -1).clone() for each in outputs_of(output)[:1])

        with layer.register_forward_hook(record, with_kwargs=True):
            return cls(samples, inputs, own_outputs, outputs_of(call(model)))

    def scores(self, rows: int) -> list[Float[Tensor, "samples rows"]]:
        """The model's outputs that have this many numbers for each sample."""
        shape = (self.samples, rows)
        sizes = [size for size in shape if size > 1]
        fitting = (each for each in self.outputs if [n for n in each.shape if n > 1] == sizes)
        return [each.reshape(shape).float() for each in fitting]

    def features(self, head: Head) -> Float[Tensor, "samples width"] | None:
        """The features from which `head` gives the model's outputs, if there are any."""
        for positions in self.positions():
            head = head.to(positions.device)
            mean = positions.mean(dim=1)
            if self.agree(mean, head):
                return mean
            for outputs in self.scores(head.classes) if positions.shape[1] > 1 else ():
                # The model may score every token and keep one, as GPT-2 keeps the last.
                scores = functional.linear(positions, head.weight, head.bias)
                for link in _LINKS:
                    gaps = (link(scores) - outputs.to(scores)[:, None]).abs().amax(dim=2)
                    kept = positions[torch.arange(self.samples), gaps.argmin(dim=1)]
                    if self.agree(kept, head):
                        return kept
        return None

    def positions(self) -> Iterator[Float[Tensor, "samples positions width"]]:
        """A sample has a position for each of its tokens or pixels, and each call of the layer."""
        last = self.inputs[-1:]
        for calls in [self.inputs, last] if len(self.inputs) > 1 else [last] if last else []:
            for axis in (0, 1):
                if all(each.ndim > axis + 1 and each.shape[axis] == self.samples for each in calls):
                    shape = (self.samples, -1, calls[0].shape[-1])
                    yield torch.cat(
                        [each.movedim(axis, 0).reshape(shape) for each in calls], 1
                    ).float()
            if self.samples == 1 and calls[0].ndim == 1:
                yield torch.stack(calls)[None].float()

    def agree(self, features: Float[Tensor, "samples width"], head: Head) -> bool:
        head = head.to(features.device)
        scores = functional.linear(features, head.weight, head.bias)
        allowed = self.rounding(features, head)
        for outputs in self.scores(head.classes):
            for link in _LINKS:
                linked = link(scores)
                gaps = (linked - outputs.to(scores)).abs()
                if (gaps <= allowed + 4 * self._precision * linked.abs()).all():
                    return True
        return False

    def rounding(self, features: Tensor, head: Head) -> Tensor:
        """How far the model's own arithmetic may put each sample's scores from ours."""
        terms = functional.linear(features.abs(), head.weight.abs(), head.bias.abs())
        scores = functional.linear(features, head.weight, head.bias).abs()
        # On NVIDIA GPUs, convolutions round their inputs to TF32.
        of_terms = max(2e-4 if features.is_cuda else 1e-5, self._precision / 8)
        return (of_terms * terms + 4 * self._precision * scores).amax(dim=-1, keepdim=True)

    @property
    def _precision(self) -> float:
        types = [torch.float32, *(each.dtype for each in self.own_outputs)]
        return max(torch.finfo(each).eps for each in types)
