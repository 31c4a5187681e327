"""The fast form: AlphaNet's loss and predictions from cached scores, with no approximation.

The update needs only the frozen scores w·x of a sample (see `AlphaNet.rare_scores`), and those
never change, so each sample is scored once. The classes that are not corrected, called *frozen*
here, never change either. The loss therefore needs only their log-sum-exp, and a prediction only
their maximum. A step then does no work in the dimension of the features or of all classes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.evaluation.ranking import winner
from alphanet_pl.system.cache import Cache, digest_of
from alphanet_pl.system.products import inner_products

# Rows are always scored in blocks of this size. A row's rounding then does not depend on which
# other rows were scored with it, and so not on which jobs ran before.
BLOCK = 256
_SCORES_PER_EVALUATION_BATCH = 2**23


class TrainingBatch(NamedTuple):
    """Training samples as their frozen scores, without the biases.

    Attributes:
        frozen_log_sum_exp: the logit of all frozen classes, taken together as one class.
        loss_among_frozen: the cross-entropy among the frozen classes alone, or 0 for a rare sample.
        targets: the index of the label among the rare classes, or their number for a frozen class.
    """

    scores: Float[Tensor, "classes batch"]
    frozen_log_sum_exp: Float[Tensor, " batch"]
    loss_among_frozen: Float[Tensor, " batch"]
    targets: Int[Tensor, " batch"]
    labels: Int[Tensor, " batch"]

    def cross_entropy(
        self, rare_scores: Float[Tensor, "rare batch"], scale: float
    ) -> Float[Tensor, " batch"]:
        """Compute each sample's cross-entropy over all classes.

        For a frozen label y, −log p(y) = −log p(any frozen class) − log p(y | a frozen class).
        The last term does not depend on α.
        """
        rare_logits = rare_scores if scale == 1 else scale * rare_scores
        log_p = torch.cat([rare_logits, self.frozen_log_sum_exp[None]]).log_softmax(dim=0)
        return self.loss_among_frozen - log_p.gather(0, self.targets[None]).view(-1)


class EvaluationBatch(NamedTuple):
    """Samples as their frozen scores without the biases, and each one's best frozen class."""

    scores: Float[Tensor, "classes batch"]
    best_frozen_score: Float[Tensor, " batch"]
    best_frozen_class: Int[Tensor, " batch"]
    labels: Int[Tensor, " batch"]

    def predictions(
        self, rare_scores: Float[Tensor, "rare batch"], rare: Int[Tensor, " rare"]
    ) -> Int[Tensor, " batch"]:
        """Return each sample's best class. Ties go to the first class, as with argmax."""
        # This is rare_scores.max(dim=0), which is not vectorised and takes four times as long.
        scores = rare_scores.to(torch.float32, copy=True)
        best, countdown = scores.amax(dim=0), torch.arange(len(rare), 0, -1, device=rare.device)
        from_end = scores.eq_(best).mul_(countdown[:, None].float()).amax(dim=0).long()
        best_class = rare[len(rare) - from_end.clamp(min=1)]
        return winner(self.best_frozen_score, self.best_frozen_class, best, best_class)


CachedBatch = TrainingBatch | EvaluationBatch


class TrainingScores:
    """The training samples' frozen scores, cached in a table on the device.

    The rare samples are in every epoch, so they are scored first and stay. Other rows are scored
    when they are first drawn, and are evicted when the table is full. An epoch that does not fit
    is scored batch by batch. A row holds the scores, and then the two frozen terms of the loss.
    """

    def __init__(
        self,
        train: Samples,
        head: Head,
        rare: Int[Tensor, " rare"],
        scale: float,
        device: torch.device,
        max_bytes: int,
        cache: Cache,
    ) -> None:
        self._train, self._scale, self._device = train, scale, device
        self._head = head.to(device)
        self._frozen_bias = head.bias.index_fill(0, rare, -torch.inf).to(device)
        target_of_class = torch.full((head.classes,), len(rare))
        target_of_class[rare] = torch.arange(len(rare))
        self._targets = target_of_class[train.labels]
        self._is_base = self._targets == len(rare)

        rare_rows = (~self._is_base).nonzero()[:, 0]
        capacity = min(len(train), max_bytes // (4 * (head.classes + 2)))
        capacity = capacity if capacity >= len(rare_rows) else 0
        self._table = torch.zeros(capacity, head.classes + 2, device=device)
        # Each sample's row in the table, or -1.
        self._slots = torch.full((len(train),), -1)
        self._n_used = 0
        if capacity:
            key = ("rare_scores", train.digest, head.digest, digest_of(rare), scale, device.type)
            scores = cache.on_disk(key, lambda: {"scores": self._fill(rare_rows)})["scores"]
            if not self._n_used:  # They were read from disk.
                self._table[: len(rare_rows)] = scores
                self._assign_slots(rare_rows)
        self._n_pinned = self._n_used

    def batches(self, rows: Int[Tensor, " rows"], size: int) -> Iterator[TrainingBatch]:
        """Yield these training rows in order, in batches of this size."""
        targets = _to_device(self._targets[rows], self._device).split(size)
        labels = _to_device(self._train.labels[rows], self._device).split(size)
        entries: Iterator[Tensor]
        if self._try_to_cache(rows.unique()):
            slots = _to_device(self._slots[rows], self._device).split(size)
            entries = (self._table.index_select(0, batch) for batch in slots)
        else:
            entries = self._stream(rows, size)
        for entry, batch_targets, batch_labels in zip(entries, targets, labels, strict=True):
            columns = entry.T.contiguous()
            yield TrainingBatch(columns[:-2], columns[-2], columns[-1], batch_targets, batch_labels)

    def _stream(self, rows: Tensor, size: int) -> Iterator[Tensor]:
        for group in rows.split(size * max(1, BLOCK // size)):
            yield from torch.cat([self._score(block) for block in group.split(BLOCK)]).split(size)

    def _try_to_cache(self, rows: Tensor) -> bool:
        """Put these rows into the table, and return whether they fit."""
        if len(rows) > len(self._table):
            return False
        if self._n_used + int((self._slots[rows] < 0).sum()) > len(self._table):
            self._slots[self._slots >= self._n_pinned] = -1
            self._n_used = self._n_pinned
        missing = rows[self._slots[rows] < 0]
        if self._n_used + len(missing) > len(self._table):
            return False
        if len(missing) and len(self._table) == len(self._train):
            # A whole block is computed anyway, so fill it up with rows that may be drawn later.
            others = self._slots.index_fill(0, missing, 0).lt_(0).nonzero()[:, 0]
            missing = torch.cat([missing, others[: -len(missing) % BLOCK]])
        self._fill(missing)
        return True

    def _fill(self, rows: Tensor) -> Tensor:
        """Score these rows into the next free part of the table, and return that part."""
        filled = self._table[self._n_used : self._n_used + len(rows)]
        for start in range(0, len(rows), BLOCK):
            filled[start : start + BLOCK] = self._score(rows[start : start + BLOCK])
        self._assign_slots(rows)
        return filled

    def _assign_slots(self, rows: Tensor) -> None:
        self._slots[rows] = torch.arange(self._n_used, self._n_used + len(rows))
        self._n_used += len(rows)

    def _score(self, rows: Tensor) -> Tensor:
        """Compute the table's entries for at most one block of rows."""
        padding = BLOCK - len(rows)
        features = self._train.features.rows(rows)
        features = functional.pad(features, (0, 0, 0, padding)) if padding else features
        scores = inner_products(_to_device(features, self._device), self._head.weight)
        frozen_logits = (scores + self._frozen_bias).mul_(self._scale)
        log_sum_exp = frozen_logits.logsumexp(dim=1, keepdim=True)[: len(rows)]
        labels = _to_device(self._train.labels[rows, None], self._device)
        is_base = _to_device(self._is_base[rows, None], self._device)
        loss_among_frozen = torch.where(is_base, log_sum_exp - frozen_logits.gather(1, labels), 0)
        return torch.cat([scores[: len(rows)], log_sum_exp, loss_among_frozen], dim=1)


class EvaluationScores:
    """A split's batches, kept on the device if they fit and otherwise scored in every pass."""

    def __init__(
        self,
        samples: Samples,
        head: Head,
        rare: Int[Tensor, " rare"],
        device: torch.device,
        max_bytes: int,
        cache: Cache,
    ) -> None:
        self._samples, self._head, self._device = samples, head.to(device), device
        self._frozen_bias = head.bias.index_fill(0, rare, -torch.inf).to(device)
        size = max(BLOCK, _SCORES_PER_EVALUATION_BATCH // head.classes)
        self._rows = torch.arange(len(samples)).split(size)
        self._cached: Sequence[EvaluationBatch] | None = None
        if 4 * len(samples) * head.classes <= max_bytes:
            scores = cache.on_disk(
                ("val_scores", samples.digest, head.digest, device.type),
                lambda: {str(i): self._score(rows) for i, rows in enumerate(self._rows)},
            )
            self._cached = [self._batch(scores[str(i)], rows) for i, rows in enumerate(self._rows)]

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[EvaluationBatch]:
        if self._cached is not None:
            return iter(self._cached)
        return (self._batch(self._score(rows), rows) for rows in self._rows)

    def _score(self, rows: Tensor) -> Tensor:
        features = self._samples.features
        blocks = (_to_device(features.rows(block), self._device) for block in rows.split(4 * BLOCK))
        return torch.cat([inner_products(self._head.weight, block) for block in blocks], dim=1)

    def _batch(self, scores: Tensor, rows: Tensor) -> EvaluationBatch:
        scores, labels = scores.to(self._device), self._samples.labels[rows]
        best, classes = (scores + self._frozen_bias[:, None]).max(dim=0)
        return EvaluationBatch(scores, best, classes, _to_device(labels, self._device))


def _to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy a tensor to the device without making the host wait for it."""
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)
