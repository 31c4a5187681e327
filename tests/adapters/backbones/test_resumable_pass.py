"""Writing a bundle's features: resuming, and never replacing a finished bundle."""

import shutil
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from alphanet_pl.adapters.backbones.resumable_pass import FeatureFile, _fill
from tests.adapters.backbones.test_extract import EXTRACT, bundle_files, images  # noqa: F401

ROWS = torch.randn(10, 3, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("factor", "expected_starts"), [(1, [4, 8]), (2, [4, 0])])
def test_a_file_resumes_only_if_its_last_batch_is_computed_again(tmp_path, factor, expected_starts):
    path, starts = tmp_path / "features.npy", []
    FeatureFile(path, (10, 3), 4).append(ROWS[:9])

    def batches_from(start):
        starts.append(start)
        return iter(ROWS[start:].split(4))

    backbone = SimpleNamespace(compute_features=lambda batch: factor * batch)
    assert list(_fill(FeatureFile(path, (10, 3), 4), backbone, batches_from))[-1] == 10
    assert starts == expected_starts
    np.testing.assert_array_equal(np.load(path), factor * ROWS)


@pytest.mark.usefixtures("images")
def test_a_bundle_that_was_finished_during_the_wait_for_the_lock_is_kept(cli, monkeypatch):
    cli(*EXTRACT, "--out", "first", "--statistics", "imagenet")

    @contextmanager
    def wait_for_the_first(folder):
        shutil.copytree("first", folder, dirs_exist_ok=True)
        yield

    monkeypatch.setattr(f"{_fill.__module__}.folder_lock", wait_for_the_first)
    assert "left as it is" in cli.refusal(*EXTRACT, "--out", "contested")
    assert bundle_files("contested") == bundle_files("first")
