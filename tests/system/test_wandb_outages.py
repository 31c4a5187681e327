"""Real processes that log to our own W&B server, while it fails or they are killed."""

import os
import sys
import time
from pathlib import Path

import pytest
import yaml

from alphanet_pl.runs.folder import Run, run_folders
from tests.runs.tracking.checks import (
    assert_offline_until_synced,
    assert_on_server,
    job_folders,
    run_wandb,
)
from tests.runs.tracking.wandb_server import SILENCE, outage
from tests.system.processes import start, wait_for
from tests.toy import ROOT

pytestmark = pytest.mark.system
SWEEP = ["-m", "seed=0,1,2", "epochs=4", "logger=wandb", "hydra.sweep.dir=sweep"]
PAUSE = "+callbacks.pause._target_=tests.runs.tracking.pausing.PauseAfterTwoEpochs"


@pytest.fixture
def launch(toy, server, monkeypatch):
    """Starts commands on the toy data, and kills any that a failed test leaves behind."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    # W&B would otherwise send a short job's epochs all at its end.
    monkeypatch.setenv("WANDB_X_FILE_STREAM_TRANSMIT_INTERVAL", "1")
    data, started = toy.save("data"), []

    def launch(*arguments):
        started.append(start(*data, *arguments))
        return started[-1]

    yield launch
    for process in started:
        with process:
            process.kill()


def finish(process):
    _, said = process.communicate(timeout=240)
    assert process.returncode == 0, said
    assert "Traceback" not in said
    return said


def wait_for_two_epochs(server):
    wait_for(lambda: any(2 in run.column("epoch") for run in list(server.runs.values())))


def assert_waited_once(server, said, max_wait):
    """Only one job asked, and the process did not linger. The margins are for a busy machine."""
    unanswered = [request.time for request in server.requests if request.has_failed]
    assert unanswered[-1] - unanswered[0] < max_wait + 2
    assert time.monotonic() - unanswered[0] < max_wait + 40
    assert len(server.runs) <= 1
    assert "lacks 3 of 3 jobs" in said
    assert_offline_until_synced(server, job_folders("sweep"), said)


@pytest.mark.parametrize("answer", [503, SILENCE])
def test_an_outage_at_the_start(launch, server, answer):
    server.fault = outage(answer=answer)
    assert_waited_once(server, finish(launch(*SWEEP, "logger.max_wait=2")), 2)


def test_an_outage_midway(launch, server):
    process = launch(*SWEEP, PAUSE, "logger.max_wait=8")
    wait_for_two_epochs(server)
    server.fault = outage()
    Path("go").touch()
    assert_waited_once(server, finish(process), 8)


def test_an_outage_at_the_end(launch, server):
    server.fault = outage(lambda request: request.content.get("complete"))
    assert_waited_once(server, finish(launch(*SWEEP, "logger.max_wait=8")), 8)


def test_joblibs_workers_share_the_wait(launch, server):
    server.fault = outage(lambda request: request.kind == "stream")
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "method=shift"
    said = finish(launch(*SWEEP, *launcher, "method.amount=range(4)", "logger.max_wait=4"))
    assert len({r.content["name"] for r in server.requests if r.kind == "model"}) <= 2
    assert "lacks 4 of 4 jobs" in said
    assert_offline_until_synced(server, job_folders("sweep"), said)


def test_a_killed_job_resumes_its_run_on_any_rank(launch, server, monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "1")
    job = "epochs=4", PAUSE, "trainer.checkpoint_seconds=0", "logger=wandb", "hydra.run.dir=run"
    process = launch(*job)
    wait_for_two_epochs(server)
    process.kill()
    process.communicate()
    Path("go").touch()
    assert not finish(launch(*job))
    assert "Resuming after epoch" in Path("run/run.log").read_text()
    assert len(assert_on_server(server, "run").column("train/loss")) == 4


def test_an_agent_runs_the_example_sweep(server, monkeypatch):
    example = ROOT / "examples/wandb_sweep.yaml"
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    server.proposals = [{"k": 3, "rho": 0.25}]
    run_wandb("sweep", "--project", "mine", example)
    said = run_wandb("agent", "--count", "1", "team/mine/sweep1")
    assert Path("outputs").exists(), said
    (folder,) = run_folders(Path("outputs"))
    stored, run = assert_on_server(server, folder, "mine"), Run.open(folder)
    assert (stored.id, stored.attributes["sweep"]) == ("trial0", "sweep1")
    assert (run.settings["k"], run.settings["rho"]) == (3, 0.25)
    metric = yaml.safe_load(example.read_text())["metric"]["name"]
    assert stored.summary[metric] == run.validation["balanced_accuracy"]["overall"]
