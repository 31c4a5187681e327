"""What a loss is given: a training batch, as the corrected head scores it."""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.methods.alphanet.frozen_scores import TrainingBatch


@dataclass(frozen=True, eq=False)
class CorrectedBatch:
    alphas: Float[Tensor, "rare k"]
    _rare_scores: Float[Tensor, "rare batch"]
    _frozen: TrainingBatch
    _rare: Int[Tensor, " rare"]
    _bias: Float[Tensor, " classes"]
    _scale: float

    @property
    def labels(self) -> Int[Tensor, " batch"]:
        """Rows of the head."""
        return self._frozen.labels

    @property
    def logits(self) -> Float[Tensor, "batch classes"]:
        scores = self._frozen.scores + self._bias[:, None]
        return self._scale * scores.index_copy(0, self._rare, self._rare_scores).T

    def cross_entropy(self) -> Float[Tensor, " batch"]:
        """Each sample's cross-entropy of `logits`, in the fast form.

        All frozen classes act as one, and what a sample loses among them is a constant.
        """
        frozen = self._frozen
        rare = self._rare_scores if self._scale == 1 else self._scale * self._rare_scores
        log_chances = torch.cat([rare, frozen.frozen_log_sum_exp[None]]).log_softmax(dim=0)
        return frozen.loss_among_frozen - log_chances.gather(0, frozen.targets[None]).view(-1)
