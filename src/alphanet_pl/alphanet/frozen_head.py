"""The classifier that AlphaNet corrects, with each rare class's neighbours."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.alphanet.datamodule import FeatureDataModule
from alphanet_pl.alphanet.hyperparameters import Hyperparameters
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.head import Head
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, TASKS, Task
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.products import without_autocast
from alphanet_pl.system.torch_internals import Constants


class FrozenHead(Constants):
    """All that AlphaNet holds besides its network. None of it is trained.

    The tensors follow the module's device and precision. `original` stays on the CPU in single
    precision, so that the base classes of the corrected head keep every bit.
    """

    weight: Tensor
    bias: Tensor
    rare: Tensor
    rare_bias: Tensor
    neighbours: Tensor

    def __init__(
        self,
        head: Head,
        class_groups: ClassGroups,
        rare: Int[Tensor, " rare"],
        neighbours: Int[Tensor, "rare k"],
        score_scale: float,
        task: Task,
        has_own_neighbours: bool,
    ) -> None:
        super().__init__(
            weight=head.weight,
            bias=head.bias,
            rare=rare,
            rare_bias=head.bias[rare, None],
            neighbours=neighbours,
        )
        self.original, self.class_groups, self.score_scale = head, class_groups, score_scale
        self.task, self.has_own_neighbours = task, has_own_neighbours
        # Each rare class, followed by its neighbours.
        self.members = torch.cat([rare[:, None], neighbours], dim=1)

    @classmethod
    def from_data(
        cls, data: FeatureDataModule, settings: Hyperparameters, rule: Callable[..., Any] | None
    ) -> "FrozenHead":
        """Take the data's head, and find the neighbours by `rule` or else by the settings."""
        if not (rule is None or callable(rule)):
            raise InputError(
                f"neighbours is a {type(rule).__name__}. Give a function of (rare_means, "
                "base_means, k), or choose one of the paper's rules with metric=."
            )
        neighbours = data.find_neighbours(settings.k, settings.metric if rule is None else rule)
        return cls(
            data.head,
            data.class_groups,
            data.rare,
            neighbours,
            data.score_scale,
            data.task,
            has_own_neighbours=rule is not None,
        )

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "FrozenHead":
        """Restore it from the result of `as_dict`."""
        return cls(
            Head(stored["weight"].cpu(), stored["bias"].cpu()),
            ClassGroups(stored["splits"]),
            stored["rare"].cpu(),
            stored["neighbours"].cpu(),
            stored["score_scale"],
            TASKS[stored.get("task", SINGLE_LABEL.name)],
            stored.get("has_own_neighbours", False),
        )

    def as_dict(self) -> dict[str, Any]:
        """Return it as values that load with `weights_only=True`."""
        return {
            "weight": self.original.weight,
            "bias": self.original.bias,
            "splits": list(self.class_groups.groups),
            "rare": self.rare.cpu(),
            "neighbours": self.neighbours.cpu(),
            "score_scale": self.score_scale,
            "task": self.task.name,
            "has_own_neighbours": self.has_own_neighbours,
        }

    @property
    def digest(self) -> str:
        """A hash of the head and the neighbours."""
        return digest_of(self.original.digest, self.members)

    def scores(self, features: Float[Tensor, "n width"]) -> Float[Tensor, "classes n"]:
        """Compute w·x for every class, without the biases."""
        with without_autocast(features.device):
            return self.weight @ features.to(self.weight.dtype).T

    def merge(
        self, scores: Float[Tensor, "classes n"], rare_scores: Float[Tensor, "rare n"]
    ) -> Float[Tensor, "n classes"]:
        """Put the rare classes' new scores among the other classes' unchanged ones (Eq. 4)."""
        return (scores + self.bias[:, None]).index_copy(0, self.rare, rare_scores).T

    def fold(self, update: Callable[[Tensor, Tensor], Tensor], alphas: Tensor) -> Head:
        """Return the linear head whose rare classes score as `update(scores, alphas)` does.

        Column j of the weight matrix is the score of the j-th unit vector. So the update of the
        matrix itself gives the new weights, and the update of zero scores gives the new biases.
        """
        dtype = torch.promote_types(self.bias.dtype, torch.float32)
        weight, alphas = (
            each.to(self.bias.device, dtype) for each in (self.original.weight, alphas)
        )
        zeros, rare_bias = torch.zeros_like(weight[:, :1]), self.rare_bias
        new_bias = update(zeros, alphas)
        # Adding the biases and subtracting them again would round the weights.
        self.rare_bias = torch.zeros_like(rare_bias)
        try:
            new_weight = update(weight.clone(), alphas) - update(zeros, alphas)
        finally:
            self.rare_bias = rare_bias

        probes = weight[:16].T
        expected = update(weight @ probes, alphas)
        if (new_weight @ probes + new_bias - expected).abs().max() > 0.01 * expected.abs().max():
            raise InputError(
                "rare_scores is not linear in its scores, so no linear head can give what was "
                "trained. Keep nonlinear functions to the coefficients or to the loss."
            )
        head, rare = self.original, self.members[:, 0]
        return Head(
            head.weight.index_copy(0, rare, new_weight.to("cpu", torch.float32)),
            head.bias.index_add(0, rare, (new_bias - rare_bias)[:, 0].to("cpu", torch.float32)),
        )

    def unpack(self, batch: Any) -> tuple[Tensor, Tensor]:
        """Return the features and labels of a DataLoader's batch, after checking their shapes."""
        head, is_multilabel = self.original, self.task is MULTILABEL
        is_pair = isinstance(batch, Sequence) and len(batch) == 2
        if is_pair and all(isinstance(each, Tensor) for each in batch):
            features, labels = batch
            if is_multilabel:
                labels_fit = labels.shape == (len(features), head.classes)
            else:
                labels_fit = labels.shape == (len(features),) and not labels.is_floating_point()
            if labels_fit and features.shape[1:] == (head.width,):
                return features, labels.long()
            found = f"has shapes {tuple(features.shape)} and {tuple(labels.shape)} ({labels.dtype})"
        else:
            found = f"is a {type(batch).__name__} that is not a pair of tensors"
        wanted = "a 0/1 row of labels" if is_multilabel else "an integer row index of the head"
        raise InputError(
            f"A batch {found}. Give (features, labels): samples × {head.width} features, and for "
            f"each sample {wanted}."
        )

    def require_same_head(self, data: FeatureDataModule) -> None:
        """Refuse data whose cached scores are not those of this head."""
        if (
            data.head.digest != self.original.digest
            or list(data.class_groups.groups) != list(self.class_groups.groups)
            or not torch.equal(data.rare, self.members[:, 0])
            or (data.score_scale, data.task.name) != (self.score_scale, self.task.name)
        ):
            raise InputError(
                "This AlphaNet was made for another head, other rare classes or another "
                "score_scale than the datamodule has. Pass the same data to both."
            )
