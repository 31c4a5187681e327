import runpy
from pathlib import Path

import pytest

from tests.toy import ROOT, all_rows

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*LeafSpec", "ignore:The `srun` command", "ignore:GPU available but not used"
)
PARTS = ["network", "neighbours", "constraint", "sampler", "metric", "update"]


@pytest.fixture(autouse=True)
def _as_a_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    for variable in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        monkeypatch.setenv(variable, "0")


@pytest.mark.parametrize("name", ["trainer", *PARTS])
def test_an_example_helps_the_rare_classes_and_reports_what_its_layer_scores(name):
    names = runpy.run_path(str(ROOT / f"examples/own_{name}.py"), run_name="__main__")
    data, module = names["data"], names["module"]
    labels, features = data.test_samples.labels, all_rows(data.test_samples)
    is_rare = data.class_groups.masks["few"][labels]
    before, after = (
        100 * float((scores(features).argmax(dim=1) == labels)[is_rare].double().mean())
        for scores in (data.head.scores, module.linear())
    )
    assert after > before + 3
    assert names["results"]["test/few"] == pytest.approx(after)
    assert ("test/ece" in names["results"]) == (name == "metric")


@pytest.mark.usefixtures("unrendered_figures")
def test_the_examples_parts_run_together_from_the_command_line(cli, toy):
    parts = {
        "network": "own_network.Attention",
        "neighbours": "own_neighbours.minkowski",
        "constraint": "own_constraint.ScaledSoftmax",
        "sampler": "own_sampler.undersample",
        "module": "own_update.ShiftedAlphaNet",
        "metrics.ece": "torchmetrics.classification.MulticlassCalibrationError",
    }
    overrides = [f"+method.{key}._target_={target}" for key, target in parts.items()]
    metrics = cli.run("run", *toy.save("data"), "epochs=2", *overrides, "+method.network.size=4")
    assert metrics["settings"]["network"] == {"_target_": "own_network.Attention", "size": 4}
    assert b"query.weight" in Path("run/network.safetensors").read_bytes()
    cli("report", "run")
