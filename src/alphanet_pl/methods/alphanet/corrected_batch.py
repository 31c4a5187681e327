"""What a loss is given: a training batch, as the corrected head scores it."""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.methods.alphanet.frozen import OnDevice
from alphanet_pl.methods.alphanet.frozen_scores import TrainingBatch


@dataclass(frozen=True, eq=False)
class CorrectedBatch:
    alphas: Float[Tensor, "rare k"]
    _rare_scores: Float[Tensor, "rare batch"]
    _frozen: TrainingBatch
    _head: OnDevice

    @property
    def labels(self) -> Int[Tensor, " batch"]:
        """Rows of the head."""
        return self._frozen.labels

    @property
    def logits(self) -> Float[Tensor, "batch classes"]:
        head = self._head
        scores = self._frozen.scores + head.bias[:, None]
        return head.score_scale * scores.index_copy(0, head.rare, self._rare_scores).T

    def cross_entropy(self) -> Float[Tensor, " batch"]:
        """Each sample's cross-entropy of `logits`, in the fast form.

        All frozen classes act as one, and what a sample loses among them is a constant.
        """
        frozen, scale = self._frozen, self._head.score_scale
        rare = self._rare_scores if scale == 1 else scale * self._rare_scores
        log_chances = torch.cat([rare, frozen.frozen_log_sum_exp[None]]).log_softmax(dim=0)
        return frozen.loss_among_frozen - log_chances.gather(0, frozen.targets[None]).view(-1)
