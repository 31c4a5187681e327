import os
from collections import Counter
from pathlib import Path

import pytest
from hydra._internal.callbacks import Callbacks

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.trainer_settings import TrainerSettings
from alphanet_pl.sweeps.launching import run_each, split_into_tasks
from alphanet_pl.sweeps.plan import make_plan
from tests.toy import ROOT

CONFIGS = sorted(path.relative_to(ROOT / "conf") for path in (ROOT / "conf").glob("*/**/*.yaml"))
NEEDS = {"files": ["data.features=x"], "authors": ["+experiment=inat_crt"]}
EXPERIMENTS = {
    "imagenetlt_crt": ("ImageNetLT", "resnext50_crt", 25, 64, 1, True),
    "imagenetlt_lws": ("ImageNetLT", "resnext50_lws", 25, 64, 1, True),
    "imagenetlt_ride": ("ImageNetLT", "resnext50_ride", 25, 64, 1, True),
    "placeslt_crt": ("PlacesLT", "resnet152_crt", 25, 64, 1, True),
    "placeslt_lws": ("PlacesLT", "resnet152_lws", 25, 64, 1, True),
    "cifarlt_ride": ("CIFARLT", "resnet32_ride", 10, 64, 1, False),
    "cifarlt_ltr": ("CIFARLT", "resnet34_ltr", 10, 64, 100, False),
    "inat_crt": ("iNaturalist", "resnet152_crt", 10, 256, 1, False),
}


@pytest.mark.parametrize("config", [c for c in CONFIGS if c.parent.name != "sweep"], ids=str)
def test_every_config_composes(config):
    assert make_plan([f"{config.parent}={config.stem}", *NEEDS.get(config.stem, [])]).jobs


@pytest.mark.parametrize("name", METHODS)
def test_the_configs_and_the_python_api_have_the_same_defaults(name):
    (job,) = make_plan([f"method={name}"]).jobs
    assert (job.method, job.choices, job.trainer) == (METHODS[name](), Choices(), TrainerSettings())
    assert job.data == DataSettings(name="demo", features="pkg://demo")


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_experiments_are_the_papers_and_say_what_is_missing(cli, name):
    dataset, model, *settings = EXPERIMENTS[name]
    (job,) = make_plan([f"+experiment={name}"]).jobs
    assert [
        job.method.epochs,
        job.method.batch_size,
        job.method.score_scale,
        job.data.use_val,
    ] == settings
    message = cli.refusal(f"+experiment={name}", "paths.data=here")
    assert f"missing here/{dataset}/features/{model}/train*.pkl" in message
    assert f"missing here/{dataset}/classifiers/{model}.pth" in message
    assert "github.com/jayanthkoushik/alphanet" in message


def test_an_experiment_reads_the_authors_layout(cli, shared):
    place = [f"paths.data={shared}/data/bundles", "paths.model=resnet32_ensemble"]
    metrics = cli.run("run", "+experiment=cifarlt_ride", *place)
    assert metrics["baseline"]["test"]["top1"]["overall"] == pytest.approx(51.163, abs=0.03)
    assert (metrics["chosen"], metrics["result"]["val"]["top1"]["few"]) == ({"epoch": 10}, None)
    assert "aquarium_fish" in Path("run/per_class.csv").read_text()


@pytest.mark.parametrize(
    ("preset", "jobs"), [("main", 30), ("rho", 120), ("rho_inat", 50), ("k", 800), ("random", 240)]
)
@pytest.mark.system
def test_presets_are_the_papers_grids(preset, jobs):
    assert len(list((ROOT / "conf/sweep").iterdir())) == 6, "a new preset needs a row here"
    plan = make_plan([f"+sweep={preset}", "+experiment=placeslt_lws"])
    assert len({job.folder for job in plan.jobs}) == jobs
    assert {job.choices.seed for job in plan.jobs} == set(range(10))


def test_the_study_fits_a_deterministic_method_once_on_each_data_set():
    plan = make_plan(["+sweep=study", "data=demo,demo_ir200", "method=alphanet,stack,crt"])
    jobs = Counter(job.method.name for job in plan.jobs)
    assert (jobs, plan.fitted_once) == ({"alphanet": 24, "stack": 2, "crt": 6}, ["stack"])


def test_the_command_line_narrows_a_preset_and_a_job_keeps_its_folder():
    narrow = make_plan(
        ["+sweep=k", "k=5", "metric=euclidean", "rho=1", "seed=3", "hydra.sweep.dir=d"]
    )
    assert len(narrow.jobs) == 1
    assert narrow.jobs[0].folder in {
        job.folder for job in make_plan(["+sweep=main", "hydra.sweep.dir=d"]).jobs
    }
    assert len(make_plan(["method=alphanet,blend", "rho=1,2"], multirun=True).jobs) == 3


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("rho=1 seed=3", "demo-alphanet-k5-rho1-euclidean-seed3-8d2493dc"),
        (
            "method.hidden=[4] method.lr=1e-2 metric=cosine",
            "demo-alphanet-k5-rho0.5-cosine-seed0-c0fb5b58",
        ),
        (
            "data.features=a/b data.classifier=fit data.val_from_test=0.2 "
            "method=shift method.amount=2",
            "b+fit-shift-seed0-3c371099",
        ),
        (
            "method=logit_adjust method.rare_only=true data=demo_crt score_scale=3",
            "demo_crt-logit_adjust-seed0-f66f3e15",
        ),
        (
            "+method.k=3 data.name=.a/b data.use_val=false trainer.threads=1",
            "a_b-alphanet-k3-rho0.5-euclidean-seed0-b7857dd5",
        ),
    ],
)
def test_a_job_has_the_folder_that_the_first_release_gave_it(arguments, name):
    assert make_plan(arguments.split(), multirun=True).jobs[0].folder.name == name


def test_a_folders_name_shows_the_objective_and_the_base_budget():
    (job,) = make_plan(["method=shift", "objective=f1_macro", "base_budget=2"], multirun=True).jobs
    assert job.folder.name.startswith("demo-shift-f1_macro-base_budget2-seed0-")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("rhoo=1", "Did you mean rho?"),
        ("+rhoo=1", "Did you mean rho?"),
        ("method.hiden=[4]", "Did you mean method.hidden?"),
        ("trainer.max_epochs=3 epochs=4", "are one setting"),
        ("method=blnd", "blend"),
        ("+experiment=imagenet", "imagenetlt_crt"),
        ("k=0", "k=0 is not possible"),
        ("k=2.5", "k=2.5"),
        ("k=true", "k=True"),
        ("rho=nan", "rho=nan"),
        ("budget=-1", "budget=-1"),
        ("metric=manhattan", "'cosine'"),
        ("method.lr=0", "method.lr=0"),
        ("data.few_below=500", "many_above"),
        ("data=files", "data.features is needed"),
        ("~k", "k cannot be removed"),
        ("k=${nowhere}", "cannot be resolved"),
        ("k=(", "cannot be read"),
        ("rho=1,2", "Add -m"),
        ("-m k=3,-1", "k=-1"),
        ("-m seed=range(0)", "no values"),
        ("+sweep=main +experiment=inat_crt", "missing data/iNaturalist"),
        ("reprot", "--help"),
        ("--fast", "--help"),
        ("--rhoo=1", "Did you mean rho?"),
        ("--rho k=3", "--rho"),
        ("--run -m", "not both"),
        ("--cfg job -p nowhere", "no value at nowhere"),
        ("--info all rhoo=1", "Did you mean rho?"),
        ("-cn absent", "no config absent"),
        ("-cp absent", "not a folder"),
        ("-m rho=interval(0,1)", "hydra/sweeper=optuna"),
        ("+hydra.callbacks.x._target_=absent.X", "absent.X"),
        ("trainer.devices=2", "spread a sweep"),
        ("trainer.strategy=ddp", "spread a sweep"),
        ("hydra/launcher=slurm hydra.launcher.tasks_per_node=2", "spread a sweep"),
        ("-m seed=0,1 hydra.sweep.subdir=../x", "leaves the sweep"),
        ("-m seed=0,1 hydra.sweep.subdir=x", "one folder"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(cli, arguments, cause):
    assert cause in cli.refusal(*arguments.split())
    assert not list(Path().iterdir())


def test_torchrun_is_refused(cli, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_RANK", "0")
    assert "spread a sweep" in cli.refusal()


def test_paths_need_no_quotes_and_m_may_stand_anywhere(cli, toy):
    source = toy.save("données, l'été=2 (a)")
    cli(
        *source,
        "method=shift",
        "-m",
        "method.amount=0,1",
        "data.name=../../" + "x" * 300,
        "hydra.sweep.dir=é, b=c",
    )
    assert len(list(Path("é, b=c").glob("*/metrics.json"))) == 2


def test_hydras_own_names_for_job_folders_are_kept_inside():
    subdir = "hydra.sweep.subdir=${hydra.job.num}_${hydra.job.override_dirname}"
    plan = make_plan(["data.features=../a,b/c", "hydra.sweep.dir=d", subdir], multirun=True)
    assert [job.folder.parts[0] for job in plan.jobs] == ["d", "d"]
    assert [job.folder.parts[1:] for job in plan.jobs] == [
        ("0_data.features=_.._a_",),
        ("1_data.features=_b_c_",),
    ]


def test_own_configs_are_used_and_one_with_a_built_in_name_is_refused(cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/wide.yaml").write_text("# @package _global_\nk: 9\n")
    assert "k: 9" in cli("+experiment=wide", "--config-dir", "mine", "--cfg", "job").out
    Path("mine/experiment/wide.yaml").rename("mine/experiment/inat_crt.yaml")
    assert "would be ignored" in cli.refusal("--config-dir", "mine")


def test_slurm_tasks_hold_many_jobs_and_may_be_requeued():
    plan = make_plan(["+sweep=rho", "hydra/launcher=slurm_gpu"])
    assert [len(batch) for batch in split_into_tasks(plan, plan.planned, Path()).batches] == [
        50,
        50,
        20,
    ]
    launcher = plan.config.hydra.launcher
    assert (launcher.gres, launcher.max_num_timeout, launcher.array_parallelism) == (
        "gpu:1",
        20,
        32,
    )


def test_joblib_divides_cores_and_gpus_between_workers(monkeypatch):
    from alphanet_pl.system.devices import choose_device

    monkeypatch.setattr("joblib.cpu_count", lambda: 12)
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 3)
    plan = make_plan(["+sweep=main", "hydra/launcher=joblib"])
    tasks = split_into_tasks(plan, plan.planned, Path(os.devnull))
    assert ([len(batch) for batch in tasks.batches], tasks.threads) == ([10, 10, 10], 4)
    assert [choose_device("auto", task).index for task in range(4)] == [0, 1, 2, 0]


@pytest.mark.parametrize(
    ("arguments", "cuda", "cause"),
    [
        ("hydra/launcher=slurm_gpu", None, "CPU only"),
        ("hydra/launcher=slurm hydra.launcher.gpus_per_node=1", None, "CPU only"),
        ("hydra/launcher=slurm_gpu trainer=cpu", "13.0", "trainer.accelerator=cpu"),
        ("hydra/launcher=slurm_gpu", "13.0", "jobs ran on the CPU"),
        ("hydra/launcher=slurm", None, None),
    ],
)
def test_a_gpu_is_never_held_idle_in_silence(cli, toy, monkeypatch, arguments, cuda, cause):
    def run_here(plan, planned, on_progress):
        return list(run_each(planned, Callbacks()))

    monkeypatch.setattr("torch.version.cuda", cuda)
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("alphanet_pl.sweeps.slurm.require_sbatch", lambda: None)
    monkeypatch.setattr("alphanet_pl.sweeps.launching._launch", run_here)
    warnings = cli(*toy.save("data"), "method=shift", *arguments.split()).err
    assert cause in warnings if cause else "GPU" not in warnings


@pytest.mark.parametrize(
    ("others", "is_used"),
    [([], False), (["data.train=null"], True), (["+experiment=imagenetlt_crt"], True)],
)
def test_a_null_part_is_skipped_unless_it_clears_a_pattern(others, is_used):
    assert make_plan([*others, "data.val=null"]).jobs[0].data.use_val == is_used
