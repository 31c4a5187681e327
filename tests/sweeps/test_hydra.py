"""Hydra's flags, saved configs, resolvers and callbacks."""

import json
import logging
import os
import runpy
from pathlib import Path

import pytest
import yaml

import alphanet_pl
from alphanet_pl.sweeps import ConfigFlags, hydra_internals
from alphanet_pl.sweeps.plan import make_plan
from alphanet_pl.system.errors import InputError
from tests.toy import classifier_bytes


def read(path):
    return yaml.safe_load(Path(path).read_text())


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ("--info", "Installed Hydra Plugins"),
        ("--info config k=7", "k: 7"),
        ("method=blend trainer.precision=32 -i defaults", "method/blend"),
        ("--info defaults-tree", "callbacks: none"),
        ("--info plugins", "BasicSweeper"),
        ("--info searchpath", "pkg://alphanet_pl.conf"),
        ("--hydra-help", "hydra/launcher: basic"),
        ("-sc install=bash", "complete"),
        ("--cfg job -p trainer --resolve epochs=7", "max_epochs: 7"),
        ("-m k=1,2 --cfg all --resolve", "k: 5"),
        ("hydra/sweeper=optuna --cfg hydra -p hydra.sweeper", "direction: maximize"),
        ("--help", "method=stack"),
    ],
)
def test_flags_that_print_run_nothing(cli, arguments, shown):
    root = logging.getLogger()
    before = root.level, list(root.handlers)
    assert shown in cli(*arguments.split()).out
    assert not list(Path().iterdir())
    assert (root.level, root.handlers) == before


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("--rho=0.25 --k 3 --budget=None", {"rho": 0.25, "k": 3, "budget": None}),
        ("--base-budget 2 --method.lr=1e-2", {"base_budget": 2, "method.lr": 0.01}),
        ("--method shift --method.amount -1.5", {"method.amount": -1.5}),
        ("--+experiment=inat_crt --data.splits=None", {"epochs": 10, "data.splits": None}),
        (
            "callbacks=None logger=null data.test=~",
            {"logger.name": "local", "data.use_test": False},
        ),
    ],
)
def test_settings_as_a_wandb_agent_or_python_writes_them(cli, arguments, expected):
    config = yaml.safe_load(cli(*arguments.split(), "--cfg", "job").out)
    for key, value in expected.items():
        group, _, name = key.rpartition(".")
        assert (config[group] if group else config)[name] == value


def test_none_is_null_in_a_sweep_and_in_any_case():
    jobs = make_plan(["budget=None,none,NULL,1"], multirun=True).jobs
    assert [job.choices.budget for job in jobs] == [None, 1]


def test_a_glob_sweeps_a_groups_options():
    jobs = make_plan(["method=glob(s*)"], multirun=True).jobs
    assert [job.method.name for job in jobs] == ["shift", "stack"]


@pytest.mark.parametrize(
    "key", ["trainer.max_epochs", "+trainer.max_epochs", "++trainer.max_epochs"]
)
def test_max_epochs_is_epochs(key):
    one, other = (
        make_plan([f"{k}=7,8", "hydra.sweep.dir=d"], multirun=True) for k in (key, "epochs")
    )
    assert one.jobs == other.jobs
    assert [job.method.epochs for job in one.jobs] == [7, 8]


def test_max_epochs_in_a_config_file(cli, write):
    write("conf/trainer/long.yaml", "max_epochs: 40\n")

    def epochs(*overrides):
        plan = make_plan(["trainer=long", *overrides], configs=ConfigFlags(folder=Path("conf")))
        return plan.jobs[0].method.epochs

    assert (epochs(), epochs("epochs=3")) == (40, 3)
    assert "one setting" in cli.refusal("-cd", "conf", "trainer=long", "+experiment=inat_crt")


@pytest.mark.parametrize(
    ("file", "base", "flags"),
    [("mine", "config", "-cd conf -cn mine"), ("config", "alphanet_base", "--config-path conf")],
)
def test_an_own_primary_config_with_own_keys(cli, toy, write, file, base, flags):
    text = f"defaults: [{base}, _self_, {{override method: shift}}]\nlift: 2\ntags: [a]\n"
    text += "method: {amount: '${lift}'}\npaths: {out: here}\nhydra: {run: {dir: '${paths.out}'}}\n"
    write(f"conf/{file}.yaml", text)
    finished = cli(*toy.save("data"), *flags.split(), "--run", "lift=3")
    assert json.loads(Path("here/metrics.json").read_text())["settings"]["amount"] == 3
    assert "tags in your config is not a setting" in finished.err
    write(f"conf/{file}.yaml", f"{text}sede: 1\n")
    assert "Did you mean seed?" in cli.refusal(*flags.split())
    write(f"conf/{file}.yaml", "k: 3\n")
    assert "defaults: [alphanet_base" in cli.refusal(*flags.split())


def test_a_run_saves_its_config_which_repeats_it_and_is_never_replaced(cli, toy):
    stated = [*toy.save("data"), "method=shift", "method.amount=1.5"]
    cli.run("run", *stated)
    saved = {path: path.read_bytes() for path in Path("run/.hydra").iterdir()}
    assert read("run/.hydra/config.yaml")["method"] == {"name": "shift", "amount": 1.5}
    assert read("run/.hydra/overrides.yaml")[-2:] == stated[-2:]
    assert read("run/.hydra/hydra.yaml")["hydra"]["runtime"]["output_dir"] == str(
        Path("run").absolute()
    )

    again = ["--config-path", "run/.hydra", "--config-name", "config"]
    cli.run("again", *again, "data.features=data")
    assert classifier_bytes("again") == classifier_bytes("run")
    cli(*again, "-m", "budget=1,2", "hydra.sweep.dir=sweep")
    configs = sorted(Path("sweep").glob("*-shift-budget?-*/.hydra"))
    assert [read(each / "config.yaml")["budget"] for each in configs] == [1, 2]
    assert read(configs[1] / "overrides.yaml") == ["budget=2"]
    assert read("sweep/multirun.yaml")["hydra"]["overrides"]["task"] == ["budget=1,2"]
    assert not list(Path().rglob("alphanet.log"))

    cli.run("run", *stated, "jobs_per_task=1")
    cli.refusal(*stated, "seed=1", "hydra.run.dir=run")
    assert saved == {path: path.read_bytes() for path in saved}
    Path("run/.hydra/config.yaml").write_text("!!python/object/apply:os.mkdir [ran]")
    assert alphanet_pl.load("run").metrics["method"] == "shift"
    assert not Path("ran").exists()


def test_output_subdir_and_another_programs_config(cli, toy, write):
    stated = [*toy.save("data"), "method=shift"]
    cli.run("a", *stated, "hydra.output_subdir=null")
    cli.run("b", *stated, "hydra.output_subdir=conf", "hydra/job_logging=default")
    assert [str(path) for path in Path().rglob("config.yaml")] == ["b/conf/config.yaml"]
    assert "Finished shift" in Path("b/alphanet.log").read_text()
    write("c/.hydra/config.yaml", "theirs: 1\n")
    assert "another program's" in cli(*stated, "hydra.run.dir=c").err
    assert read("c/.hydra/config.yaml") == {"theirs": 1}


@pytest.mark.usefixtures("package")
def test_resolvers_and_the_environment_are_each_jobs_own(cli, toy):
    stated = [*toy.save("data"), "-m", "method._target_=mine.nosy", "budget=50,60"]
    stated += ["seed=${hydra:job.num}", "method.where=${hydra:runtime.output_dir}/x"]
    stated += ["+hydra.job.env_set.COLOUR=red${seed}"]
    cli(*stated, "hydra.sweep.dir=sweep")
    for seed in (0, 1):
        (folder,) = Path("sweep").absolute().glob(f"*-seed{seed}-*")
        notes = json.loads((folder / "metrics.json").read_text())["notes"]
        assert {str(folder), f"red{seed}", f"{folder}/x"} <= {*notes}
    assert "COLOUR" not in os.environ
    assert "2 finished before" in cli(*stated, "hydra.sweep.dir=sweep").out


@pytest.mark.usefixtures("package")
def test_hydras_callbacks_hear_of_each_job(cli, toy):
    stated = [*toy.save("data"), "method._target_=mine.lift"]
    stated += ["+hydra.callbacks.diary={_target_:mine.Diary,path:diary}"]
    cli(*stated, "seed=4")
    assert cli.attempt(*stated, "-m", "method.amount=1,13").status == 1
    assert Path("diary").read_text().splitlines() == [
        "on_run_start",
        "on_job_start",
        "on_job_end 4 COMPLETED",
        "on_run_end 4 COMPLETED",
        "on_multirun_start",
        "on_job_start",
        "on_job_end 0 COMPLETED",
        "on_job_start",
        "on_job_end 0 FAILED",
        "on_multirun_end",
    ]


def test_a_hydra_without_a_part_that_we_need_is_named(monkeypatch):
    monkeypatch.delattr("hydra._internal.hydra.Hydra.show_cfg")
    with pytest.raises(InputError, match=r"show_cfg.*hydra-core"):
        runpy.run_path(hydra_internals.__file__)
