"""The frozen head's scores, which are all that AlphaNet's fast form needs of a sample."""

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

# Rows are always scored in blocks of this size, so that a row's bits do not depend on which
# other rows were wanted with it, nor therefore on which jobs ran before.
BLOCK = 256
_EVALUATION_VALUES = 2**23


class TrainingBatch(NamedTuple):
    """Training samples as their frozen scores, without bias.

    *Frozen* classes are all that AlphaNet does not correct. A target is a place among the corrected
    classes, or one past them for a frozen class.
    """

    scores: Float[Tensor, "classes batch"]
    frozen_log_sum_exp: Float[Tensor, " batch"]
    loss_among_frozen: Float[Tensor, " batch"]
    targets: Int[Tensor, " batch"]
    labels: Int[Tensor, " batch"]


class EvaluationBatch(NamedTuple):
    """Samples as their frozen scores, with the best of the classes that are not corrected."""

    scores: Float[Tensor, "classes batch"]
    best_frozen_score: Float[Tensor, " batch"]
    best_frozen_class: Int[Tensor, " batch"]
    labels: Int[Tensor, " batch"]

    def predictions(
        self, rare: Int[Tensor, " rare"], rare_scores: Float[Tensor, "rare batch"]
    ) -> Int[Tensor, " batch"]:
        """Find each sample's best class. This overwrites `rare_scores`."""
        # The first best, as by max(dim=0), which is not vectorised and takes four times as long.
        scores = rare_scores.float()
        best, countdown = scores.amax(dim=0), torch.arange(len(rare), 0, -1, device=rare.device)
        from_end = scores.eq_(best).mul_(countdown[:, None].float()).amax(dim=0).long()
        first = rare[len(rare) - from_end.clamp(min=1)]
        return winner(self.best_frozen_score, self.best_frozen_class, best, first)


class TrainingScores:
    """The training samples' frozen scores, in a table on the device.

    The table is filled as rows are first used, and is bypassed if it is too small. A row is a
    sample's scores followed by the two frozen terms of its loss.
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
        places = torch.full((head.classes,), len(rare))
        places[rare] = torch.arange(len(rare))
        self._targets = places[train.labels]
        self._is_base = self._targets == len(rare)

        few_rows = (~self._is_base).nonzero()[:, 0]
        capacity = min(len(train), max_bytes // (4 * (head.classes + 2)))
        capacity = capacity if capacity >= len(few_rows) else 0
        self._table = torch.zeros(capacity, head.classes + 2, device=device)
        self._slots = torch.full((len(train),), -1)
        self._used = 0
        if capacity:
            key = (
                "rare_scores",
                train.digest,
                head.digest,
                digest_of(rare),
                scale,
                device.type,
            )
            scores = cache.on_disk(key, lambda: {"scores": self._fill(few_rows)})["scores"]
            if not self._used:
                self._table[: len(few_rows)] = scores
                self._assign(few_rows)
        self._pinned = self._used

    def batches(self, rows: Int[Tensor, " rows"], size: int) -> Iterator[TrainingBatch]:
        """Yield those training rows, in order."""
        targets = _send(self._targets[rows], self._device).split(size)
        labels = _send(self._train.labels[rows], self._device).split(size)
        pieces: Iterator[Tensor]
        if self._hold(rows.unique()):
            slots = _send(self._slots[rows], self._device).split(size)
            pieces = (self._table.index_select(0, batch) for batch in slots)
        else:
            pieces = self._streamed(rows, size)
        for piece, *truth in zip(pieces, targets, labels, strict=True):
            by_class = piece.T.contiguous()
            yield TrainingBatch(by_class[:-2], by_class[-2], by_class[-1], *truth)

    def _streamed(self, rows: Tensor, size: int) -> Iterator[Tensor]:
        for group in rows.split(size * max(1, BLOCK // size)):
            yield from torch.cat([self._score(block) for block in group.split(BLOCK)]).split(size)

    def _hold(self, rows: Tensor) -> bool:
        if len(rows) > len(self._table):
            return False
        if self._used + int((self._slots[rows] < 0).sum()) > len(self._table):
            self._slots[self._slots >= self._pinned] = -1
            self._used = self._pinned
        missing = rows[self._slots[rows] < 0]
        if self._used + len(missing) > len(self._table):
            return False
        self._fill(missing)
        return True

    def _fill(self, rows: Tensor) -> Tensor:
        filled = self._table[self._used : self._used + len(rows)]
        for start in range(0, len(rows), BLOCK):
            filled[start : start + BLOCK] = self._score(rows[start : start + BLOCK])
        self._assign(rows)
        return filled

    def _assign(self, rows: Tensor) -> None:
        self._slots[rows] = torch.arange(self._used, self._used + len(rows))
        self._used += len(rows)

    def _score(self, rows: Tensor) -> Tensor:
        padding = BLOCK - len(rows)
        features = self._train.features.rows(rows)
        features = functional.pad(features, (0, 0, 0, padding)) if padding else features
        scores = inner_products(_send(features, self._device), self._head.weight)
        base_scores = (scores + self._frozen_bias).mul_(self._scale)
        log_sum_exp = base_scores.logsumexp(dim=1, keepdim=True)[: len(rows)]
        labels = _send(self._train.labels[rows, None], self._device)
        is_base = _send(self._is_base[rows, None], self._device)
        within_base = torch.where(is_base, log_sum_exp - base_scores.gather(1, labels), 0)
        return torch.cat([scores[: len(rows)], log_sum_exp, within_base], dim=1)


def _send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to the device without making the host wait for it."""
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


class EvaluationScores:
    """Batches that stay on the device if they fit, and are scored afresh each epoch if not."""

    def __init__(
        self,
        val: Samples,
        head: Head,
        rare: Int[Tensor, " rare"],
        device: torch.device,
        max_bytes: int,
        cache: Cache,
    ) -> None:
        self._val, self._head, self._device = val, head.to(device), device
        self._frozen_bias = head.bias.index_fill(0, rare, -torch.inf).to(device)
        self._groups = torch.arange(len(val)).split(max(BLOCK, _EVALUATION_VALUES // head.classes))
        self._held: Sequence[EvaluationBatch] | None = None
        if 4 * len(val) * head.classes <= max_bytes:
            scores = cache.on_disk(
                ("val_scores", val.digest, head.digest, device.type),
                lambda: {str(i): self._score(rows) for i, rows in enumerate(self._groups)},
            )
            self._held = [self._batch(scores[str(i)], rows) for i, rows in enumerate(self._groups)]

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[EvaluationBatch]:
        if self._held is not None:
            return iter(self._held)
        return (self._batch(self._score(rows), rows) for rows in self._groups)

    def _score(self, rows: Tensor) -> Tensor:
        blocks = (
            _send(self._val.features.rows(block), self._device) for block in rows.split(4 * BLOCK)
        )
        return torch.cat([inner_products(self._head.weight, block) for block in blocks], dim=1)

    def _batch(self, scores: Tensor, rows: Tensor) -> EvaluationBatch:
        scores = scores.to(self._device)
        best, classes = (scores + self._frozen_bias[:, None]).max(dim=0)
        return EvaluationBatch(scores, best, classes, _send(self._val.labels[rows], self._device))
