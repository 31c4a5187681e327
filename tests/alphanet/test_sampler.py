import numpy as np
import pytest
import torch

from alphanet_pl import CachedFeatures
from alphanet_pl.alphanet.sampler import rho_sampler

LABELS = torch.arange(4).repeat_interleave(torch.tensor([100, 2000, 20, 200]))


@pytest.mark.parametrize(("rho", "drawn"), [(0, 0), (0.29, 29), (0.505, 50), (3, 300)])
def test_an_epoch_has_every_rare_row_once_and_rho_times_as_many_base_rows(rho, drawn):
    rows = rho_sampler(LABELS, LABELS == 0, np.random.default_rng(0), float(rho))
    assert sorted(rows[rows < 100].tolist()) == list(range(100))
    assert len(rows) == 100 + drawn


def test_base_classes_are_equally_likely_and_so_are_their_rows():
    rows = rho_sampler(LABELS, LABELS == 0, np.random.default_rng(0), 600.0)
    assert LABELS[rows].bincount()[1:].tolist() == pytest.approx([20_000] * 3, rel=0.025)
    assert rows.bincount()[2100:2120].tolist() == pytest.approx([1000] * 20, rel=0.13)


@pytest.mark.parametrize(
    "sampler", [None, lambda labels, *_: torch.randperm(len(labels))], ids=["ours", "global"]
)
def test_a_draw_depends_on_seed_and_epoch_alone(toy, sampler):
    draws = [
        CachedFeatures(toy.head, toy.parts["train"], sampler=sampler, seed=s).draw_epoch(e).tolist()
        for s, e in ((0, 3), (0, 3), (0, 4), (1, 3))
    ]
    assert [draw == draws[0] for draw in draws] == [True, True, False, False]
