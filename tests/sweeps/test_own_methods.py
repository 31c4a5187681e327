import json
import os
import pickle
import runpy
import sys
from pathlib import Path

import pytest
import torch

import alphanet_pl
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.registry import all_methods
from alphanet_pl.sweeps.plan import make_plan
from tests.system.processes import start
from tests.toy import FEW, ROOT, classifier_bytes, classifiers, saved_linear

pytestmark = pytest.mark.usefixtures("package")
ENTRY_POINTS = (
    "[alphanet_pl.methods]\nraise_rare = mine:lift\nbroken = absent:x\nblend = mine:lift\n"
)


@pytest.fixture
def installed(package, write, monkeypatch):
    write(package / "more/mine-1.dist-info/METADATA", "Name: mine\nVersion: 1\n")
    write(package / "more/mine-1.dist-info/entry_points.txt", ENTRY_POINTS)
    monkeypatch.syspath_prepend(package / "more")


def lifts(toy, folder):
    return (saved_linear(folder).bias - torch.from_numpy(toy.bias))[FEW].tolist()


@pytest.mark.parametrize("target", ["mine.lift", "mine.Lift"])
def test_a_target_runs_and_is_part_of_the_identity(cli, toy, target):
    stated = [*toy.save("data"), "method.amount=2"]
    metrics = cli.run("run", *stated, f"+method._target_={target}")
    assert lifts(toy, "run") == pytest.approx([2] * 4)
    assert (metrics["method"], metrics["settings"]["_target_"]) == (target[5:], target)
    other = ["method._target_=mine.in_place", f"method.name={target[5:]}", "hydra.run.dir=run"]
    assert f"_target_={target}" in cli.refusal(*stated, *other)


def test_a_fit_is_stored_in_plain_types(cli, toy):
    metrics = cli.run("run", *toy.save("data"), "method._target_=mine.Lift")
    assert metrics["chosen"] == {"amount": 1}
    assert "One note." in metrics["notes"]
    assert Path("run/history.csv").read_text().split() == ["step,loss", "1,", "2,0.5"]


@pytest.mark.usefixtures("unrendered_figures")
def test_an_own_config_is_swept_within_a_budget_and_reported_without_its_package(
    cli, toy, write, package
):
    write("conf/method/mine.yaml", "_target_: mine.lift\namount: 1\n")
    sweep = ["-m", "method=mine,shift", "budget=0,5", "hydra.sweep.dir=sweep"]
    assert "4 run" in cli(*toy.save("data"), "-cd", "conf", *sweep).out
    (folder,) = Path("sweep").glob("*-mine-budget0-*")
    metrics = json.loads((folder / "metrics.json").read_text())
    assert "budget_shift" in metrics["chosen"]

    (package / "mine.py").write_text("import os; os.mkdir('imported')")
    del sys.modules["mine"]
    cli("report", "sweep", "--out", "report")
    assert "mine" in Path("report/index.html").read_text()
    assert alphanet_pl.load(folder).metrics == metrics
    assert not Path("imported").exists()


@pytest.mark.usefixtures("installed")
def test_an_entry_point_is_a_method_by_name(cli, toy, caplog):
    cli.run("run", *toy.save("data"), "method=raise_rare", "method.amount=3")
    assert lifts(toy, "run") == pytest.approx([3] * 4)
    fixed = alphanet_pl.correct(toy.head, **toy.parts, method="raise_rare", amount=3)
    assert torch.equal(fixed.bias, saved_linear("run").bias)
    assert "raise_rare" in cli.refusal("method=raise")
    assert "absent" in cli.refusal("method=broken")

    found = all_methods()
    assert list(found) == [*METHODS, "raise_rare"]
    assert found["blend"] is METHODS["blend"]
    assert "broken is left out" in caplog.text


@pytest.mark.system
@pytest.mark.usefixtures("installed")
def test_compare_includes_the_stated_method_and_installed_ones(cli, toy, package):
    stated = ["method._target_=mine.lift", "epochs=5", "--out", "all"]
    environment = os.environ | {"PYTHONPATH": f"{package}/more:{os.environ['PYTHONPATH']}"}
    out, err = start("compare", *toy.save("data"), *stated, env=environment).communicate(
        timeout=300
    )
    assert "raise_rare" in out, err
    assert "broken is left out" in err
    assert lifts(toy, "all/lift") == pytest.approx([1] * 4)


def test_the_seed_decides_global_draws_and_the_baseline_is_safe_from_the_method(cli, toy):
    stated = [*toy.save("data"), "method._target_=mine.in_place"]
    state = torch.get_rng_state()
    runs = [cli.run(name, *stated, f"seed={seed}") for name, seed in zip("abc", "010", strict=True)]
    assert classifier_bytes("a") == classifier_bytes("c") != classifier_bytes("b")
    assert runs[0]["baseline"] == runs[2]["baseline"] != runs[2]["result"]
    assert torch.equal(state, torch.get_rng_state())


def test_top_level_keys_reach_a_method_only_where_they_are_set():
    def settings(*overrides):
        plan = make_plan(["method._target_=mine.in_place", *overrides], multirun=True)
        return [dict(pickle.loads(pickle.dumps(job)).method) for job in plan.jobs]

    assert settings() == [{"k": 3, "epochs": 100}]
    assert [each["k"] for each in settings("k=3,5")] == [3, 5]
    assert settings("+experiment=inat_crt", "method.x=true") == [{"k": 3, "epochs": 10, "x": True}]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.f", "PYTHONPATH"),
        ("mine.absent", "no attribute 'absent'"),
        ("lift", "my_package.my_method"),
        ("mine.Plain", "is not a method"),
        ("mine.np", "is not a method"),
        ("mine.no_problem", "does not take a problem"),
        ("mine.seeded", "problem.seed"),
        ("mine.needy", "Add method.amount="),
        ("mine.lift method.amonut=1", "Did you mean method.amount?"),
        ("mine.lift method.amount=much", "method.amount=much"),
        ("mine.lift method.loud=7", "method.loud=7"),
        ("mine.Lift method.amount=-1", "method.amount=-1"),
        ("mine.in_place method.budget=1", "taken"),
        ("mine.lift method=blend", "is mixed with"),
        ("mine.lift method.name=../x", "cannot be called"),
    ],
)
def test_a_wrong_target_or_setting_is_refused_before_any_work(cli, arguments, cause):
    assert cause in cli.refusal(*f"+method._target_={arguments}".split())
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("name", "cause"),
    [("silent", "returned NoneType"), ("short", "must be (12, 8)"), ("wordy", "chosen['best']")],
)
def test_a_wrong_result_is_one_message(cli, toy, name, cause):
    message = cli.refusal(*toy.save("data"), f"method._target_=mine.{name}")
    assert cause in message
    assert f"mine.{name}" in message


def test_the_example(cli, monkeypatch, capsys):
    runpy.run_path(str(ROOT / "examples/own_method.py"), run_name="__main__")
    before, after = (
        float(line.split()[1].rstrip("%")) for line in capsys.readouterr().out.splitlines()
    )
    assert after > before + 5
    monkeypatch.syspath_prepend(ROOT / "examples")
    metrics = cli.run(
        "run", "+method._target_=own_method.imprint", "method.strength=0.3", "budget=1"
    )
    assert metrics["result"]["test"]["top1"]["few"] > metrics["baseline"]["test"]["top1"]["few"]


@pytest.mark.system
def test_joblib_workers_run_an_own_method_on_relative_paths_with_chdir(cli, toy):
    toy.save("data")
    sweep = ["-m", "data.features=data", "data.classifier=data/head.npz", "paths.cache=cache"]
    sweep += ["method._target_=mine.Lift", "method.amount=1,2", "hydra.job.chdir=True"]
    cli(*sweep, "hydra.sweep.dir=plain")
    process = start(*sweep, "hydra/launcher=joblib", "hydra.sweep.dir=workers")
    out, err = process.communicate(timeout=300)
    assert "2 run" in out, err
    assert classifiers("workers") == classifiers("plain")
    assert len(list(Path("workers").glob("*/.hydra/config.yaml"))) == 2
