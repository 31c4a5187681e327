"""Files stored by earlier releases. The fixtures hold generated data, and are never made again."""

import shutil
from pathlib import Path

import pytest
import torch

import alphanet_pl
from tests.toy import ROOT

SETTINGS = ["data.features=bundle", "k=3", "epochs=8", "method.hidden=[4]"]


@pytest.fixture(autouse=True)
def _format_1(cli):
    shutil.copytree(ROOT / "tests/fixtures/format_1", ".", dirs_exist_ok=True)


def test_the_bundle_still_gives_the_stored_run(cli):
    stored, metrics = alphanet_pl.load("run"), cli.run("again", *SETTINGS)
    assert (metrics["fingerprint"], metrics["chosen"]) == (
        stored.metrics["fingerprint"],
        stored.metrics["chosen"],
    )
    torch.testing.assert_close(alphanet_pl.load("again").weight, stored.weight, atol=1e-4, rtol=0)


def test_the_run_is_recognised_reported_explained_and_exported(cli):
    assert "finished before" in cli(*SETTINGS, "hydra.run.dir=run").out
    cli("report", "run")
    assert "class é1" in Path("run/report/index.html").read_text()
    assert "coefficient" in cli("explain", "run", "1").out
    assert (
        "changed classes"
        in cli("export", "run", "bundle/classifier.safetensors", "--out", "new").out
    )


def test_the_checkpoint_resumes_to_the_stored_run(cli):
    cli.run("interrupted", *SETTINGS)
    assert "Resuming after epoch 6." in Path("interrupted/run.log").read_text()
    torch.testing.assert_close(
        alphanet_pl.load("interrupted").weight, alphanet_pl.load("run").weight, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("file", ["run/metrics.json", "interrupted/job.json"])
def test_a_later_format_is_refused_and_left_alone(cli, file):
    later = Path(file).read_text().replace('"format": 1', '"format": 99')
    Path(file).write_text(later)
    assert "Upgrade" in cli.refusal(*SETTINGS, f"hydra.run.dir={Path(file).parent}")
    assert Path(file).read_text() == later
