import runpy
from pathlib import Path

import pytest

from tests.toy import ROOT

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*LeafSpec", "ignore:The `srun` command", "ignore:GPU available but not used"
)


@pytest.mark.parametrize("name", ["own_trainer", "own_network"])
def test_an_example_helps_the_rare_classes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        monkeypatch.setenv(variable, "0")
    names = runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    problem, figures = (
        names["data"].problem,
        names["trainer"].validate(names["module"], datamodule=names["data"], verbose=False),
    )
    before = problem.evaluate(problem.head, problem.val).accuracy["top1"]["few"]
    assert figures[0]["val/few"] > before + 3


@pytest.mark.usefixtures("unrendered_figures")
def test_the_examples_network_runs_from_the_command_line(cli, toy, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    network = "+method.network._target_=own_network.Attention", "+method.network.size=4"
    metrics = cli.run("run", *toy.save("data"), "epochs=2", *network)
    assert metrics["settings"]["network"] == {"_target_": "own_network.Attention", "size": 4}
    assert b"query.weight" in Path("run/network.safetensors").read_bytes()
    cli("report", "run")
