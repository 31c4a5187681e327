"""Files stored by earlier releases. The fixtures hold generated data, and are never made again."""

import json
import re
import shutil
from pathlib import Path

import pytest
import torch

import alphanet_pl
from alphanet_pl.report.study import collect_studies
from tests.toy import ROOT

SETTINGS = ["data.features=bundle", "k=3", "epochs=8", "method.hidden=[4]"]


@pytest.fixture(autouse=True)
def _format_1(cli, unrendered_figures):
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


def test_the_stored_run_groups_with_new_ones_and_compare_goes_on_beside_it(cli):
    shutil.copytree("run", "all/alphanet")
    cli("compare", *SETTINGS, "--out", "all")
    cli.run("all/seed", *SETTINGS, "seed=1")
    (study,), _ = collect_studies(Path("all"))
    assert [len(s.runs) for s in study.settings if s.values["method"] == "alphanet"] == [2]
    assert "Report:" in cli("report", "all").out


def test_a_finished_run_is_kept_when_our_own_head_is_fitted_otherwise(cli, monkeypatch):
    command = ["data.features=bundle", "data.classifier=fit", "method=shift", "paths.cache=null"]
    cli.run("fitted", *command)
    monkeypatch.setattr("alphanet_pl.methods.logistic._FIRST_HEAD_PENALTY", 0.1)
    monkeypatch.setattr("alphanet_pl.runs.job._current", {})
    assert "finished before" in cli(*command, "hydra.run.dir=fitted").out
    assert "other data" in cli.refusal(*command, "data.use_val=false", "hydra.run.dir=fitted")


def test_a_stored_comparison_leads_its_report(cli):
    shutil.copytree(ROOT / "tests/fixtures/format_2/compared", "compared")
    record = json.loads(Path("compared/comparison.json").read_text())
    assert "refit" in cli("explain", "compared/stack", "1").out
    cli("report", "compared")
    assert record["recommendation"] in Path("compared/report/index.html").read_text()
    Path("compared/comparison.json").write_text(json.dumps(record | {"format": 99}))
    assert "Upgrade" in cli.refusal("report", "compared")


def test_a_stored_bundle_of_tokens_keeps_its_objective(cli):
    bundle = ROOT / "tests/fixtures/bundle_format_2_positions"
    metrics = cli.run("tagged", f"data.features={bundle}", "method=stack")
    assert metrics["objective"] == "f1_macro"
    assert metrics["support"]["val"]["samples"]["overall"] == 128


def test_a_stored_run_keeps_its_heads_half_precision():
    stored = alphanet_pl.load(ROOT / "tests/fixtures/run_format_1_half")
    assert stored.linear().weight.dtype == torch.bfloat16
    assert torch.equal(stored.linear().weight.float(), stored.weight)


def test_the_public_names_are_those_that_the_docs_list():
    page = (ROOT / "docs/architecture.md").read_text().partition("## What stays stable")[2]
    listed = re.search(r"\| `alphanet_pl` \| (.*) \|", page)[1]
    assert sorted(re.findall(r"`(\w+)`", listed)) == sorted([*alphanet_pl.__all__, "__version__"])
    assert all(getattr(alphanet_pl, name) for name in alphanet_pl.__all__)
