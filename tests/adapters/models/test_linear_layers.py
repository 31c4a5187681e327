import torch

from alphanet_pl.adapters.models.linear_layers import output_activation
from alphanet_pl.core.head import Head

ROWS = torch.randn(10, 3, generator=torch.Generator().manual_seed(0))
HEAD = Head(ROWS[:4].clone(), ROWS[:4, 0].clone())


def test_scores_may_be_rounded_but_not_changed():
    scores = HEAD.scores(ROWS)
    assert output_activation(HEAD, ROWS, scores.bfloat16(), torch.bfloat16) == "identity"
    for other in (scores.bfloat16(), scores * 1.01, scores[:, :3], scores * torch.nan):
        assert output_activation(HEAD, ROWS, other) is None
    assert output_activation(HEAD, ROWS, scores.softmax(dim=1)) == "softmax"
