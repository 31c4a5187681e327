import numpy as np
import pytest
import torch

from alphanet_pl.adapters.models.agreement import gives_scores, output_activation
from alphanet_pl.adapters.models.features import FeatureFile, extract_features
from alphanet_pl.core.head import Head

ROWS = torch.randn(10, 3, generator=torch.Generator().manual_seed(0))
HEAD = Head(ROWS[:4].clone(), ROWS[:4, 0].clone())


@pytest.mark.parametrize(("factor", "expected_starts"), [(1, [4, 8]), (2, [4, 0])])
def test_a_file_resumes_only_if_its_last_batch_is_computed_again(tmp_path, factor, expected_starts):
    path, starts = tmp_path / "features.npy", []
    FeatureFile(path, (10, 3), 4).append(ROWS[:9])

    def batches_from(start):
        starts.append(start)
        return ROWS[start:].split(4)

    extract_features(batches_from, lambda batch: factor * batch, FeatureFile(path, (10, 3), 4))
    assert starts == expected_starts
    np.testing.assert_array_equal(np.load(path), factor * ROWS)


def test_scores_may_be_rounded_but_not_changed():
    scores = HEAD.scores(ROWS)
    assert gives_scores(HEAD, ROWS, scores.bfloat16(), torch.bfloat16)
    for other in (scores.bfloat16(), scores * 1.01, scores[:, :3], scores * torch.nan):
        assert not gives_scores(HEAD, ROWS, other)
    assert not gives_scores(HEAD, ROWS, scores.softmax(dim=1))
    assert output_activation(HEAD, ROWS, scores.softmax(dim=1)) == "softmax"
