"""The labels of a multilabel problem, as a sparse 0/1 matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.system.cache import digest_of


@dataclass(frozen=True, eq=False)
class LabelSets:
    """A set of labels for each sample, stored as the (row, label) pairs that are present.

    The pairs are distinct, and sorted by row and then by label. `from_pairs` puts them so.

    Example:
        >>> sets = LabelSets.from_dense(torch.tensor([[1, 0, 1], [0, 0, 0], [0, 0, 1]]))
        >>> sets.counts.tolist(), sets.subset(torch.tensor([2, 0])).labels.tolist()
        ([1, 0, 2], [2, 0, 2])
    """

    rows: Int[Tensor, " pairs"]
    labels: Int[Tensor, " pairs"]
    n_samples: int
    n_labels: int

    @classmethod
    def from_pairs(cls, rows: Any, labels: Any, n_samples: int, n_labels: int) -> "LabelSets":
        """Build the sets from pairs in any order, which may repeat."""
        keys = (torch.as_tensor(rows).long() * n_labels + torch.as_tensor(labels).long()).unique()
        return cls(keys // n_labels, keys % n_labels, n_samples, n_labels)

    @classmethod
    def from_dense(cls, matrix: Tensor) -> "LabelSets":
        """Build the sets from a 0/1 matrix of samples × labels."""
        rows, labels = matrix.nonzero().cpu().T.contiguous()
        return cls(rows, labels, len(matrix), matrix.shape[1])

    @classmethod
    def concatenate(cls, pieces: Sequence["LabelSets"]) -> "LabelSets":
        """Join sets of the same labels, one piece after another."""
        rows, start = [], 0
        for piece in pieces:
            rows.append(piece.rows + start)
            start += len(piece)
        labels = torch.cat([piece.labels for piece in pieces])
        return cls(torch.cat(rows), labels, start, pieces[0].n_labels)

    def __len__(self) -> int:
        return self.n_samples

    @cached_property
    def counts(self) -> Int[Tensor, " labels"]:
        """The number of samples that have each label."""
        return self.labels.bincount(minlength=self.n_labels)

    @cached_property
    def sizes(self) -> Int[Tensor, " samples"]:
        """The number of labels that each sample has."""
        return self.rows.bincount(minlength=self.n_samples)

    @cached_property
    def _starts(self) -> Int[Tensor, " samples"]:
        return self.sizes.cumsum(0) - self.sizes

    @cached_property
    def digest(self) -> str:
        """A hash of the sets."""
        return digest_of(self.rows, self.labels, self.n_samples, self.n_labels)

    def subset(self, rows: Int[Tensor, " n"]) -> "LabelSets":
        """Return the sets of these rows, in their order. A row may be given several times."""
        sizes = self.sizes[rows]
        new_rows = torch.repeat_interleave(sizes)
        offsets = self._starts[rows] - (sizes.cumsum(0) - sizes)
        pairs = torch.arange(len(new_rows)) + offsets[new_rows]
        return LabelSets(new_rows, self.labels[pairs], len(rows), self.n_labels)

    def dense(self, rows: Int[Tensor, " n"]) -> Bool[Tensor, "n labels"]:
        """Return a batch of rows as a dense matrix."""
        some = self.subset(rows)
        matrix = torch.zeros(len(rows), self.n_labels, dtype=torch.bool)
        matrix[some.rows, some.labels] = True
        return matrix

    def to_pairs(self) -> Int[Tensor, "2 pairs"]:
        """Return the sets as they are stored: a row of sample indices, and a row of labels."""
        return torch.stack([self.rows, self.labels])

    def to_scipy(self) -> Any:
        """Return the sets as a SciPy CSR array of zeros and ones."""
        from scipy.sparse import csr_array

        ones = torch.ones(len(self.rows), dtype=torch.int8).numpy()
        indices = self.rows.numpy(), self.labels.numpy()
        return csr_array((ones, indices), shape=(self.n_samples, self.n_labels))

    def has_any(self, mask: Bool[Tensor, " labels"]) -> Bool[Tensor, " samples"]:
        """Return whether each sample has any of the labels in the mask."""
        return self.rows[mask[self.labels]].bincount(minlength=self.n_samples) > 0

    def is_in(self, other: "LabelSets") -> Bool[Tensor, " pairs"]:
        """Return whether each pair is also a pair of `other`."""
        own, others = (each.rows * self.n_labels + each.labels for each in (self, other))
        return torch.isin(own, others, assume_unique=True)

    def rarest(self) -> Int[Tensor, " samples"]:
        """Return each sample's rarest label, or `n_labels` for a sample without a label."""
        by_count = torch.cat([self.counts.argsort(stable=True), torch.tensor([self.n_labels])])
        ranks = torch.full((self.n_samples,), self.n_labels)
        return by_count[
            ranks.scatter_reduce_(0, self.rows, by_count.argsort()[self.labels], "amin")
        ]
