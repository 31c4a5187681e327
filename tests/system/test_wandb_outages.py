"""Real processes that log to our own W&B server, while it fails or they are killed."""

import os
import re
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
MAX_WAIT = 8
SWEEP = ["-m", "seed=0,1,2", "epochs=3", "logger=wandb", "hydra.sweep.dir=sweep"]


@pytest.fixture(autouse=True)
def _sending_at_once(monkeypatch):
    """W&B would otherwise send a short job's epochs all at its end."""
    monkeypatch.setenv("WANDB_X_FILE_STREAM_TRANSMIT_INTERVAL", "0.05")


def finish(*arguments):
    process = start(*arguments)
    _, said = process.communicate(timeout=240)
    assert process.returncode == 0, said
    assert "Traceback" not in said
    return said


def has_epoch(request, epoch):
    lines = (request.content.get("files") or {}).get("wandb-history.jsonl", {}).get("content", ())
    return any(re.search(rf'"epoch": ?{epoch}\b', line) for line in lines)


OUTAGES = {
    "from the start": outage,
    "silent from the start": lambda: outage(answer=SILENCE),
    "midway": lambda: outage(lambda request: request.kind == "stream" and has_epoch(request, 3)),
    "at the end": lambda: outage(lambda request: request.content.get("complete")),
}


@pytest.mark.parametrize("when", OUTAGES)
def test_a_sweep_waits_for_an_outage_once_and_loses_no_job(toy, server, when):
    server.fault = OUTAGES[when]()
    said = finish(*toy.save("data"), *SWEEP, f"logger.max_wait={MAX_WAIT}")
    ended = time.monotonic()
    # Only the first job asked, and none of its requests outlived the limit.
    assert len(server.runs) <= 1
    assert server.requests[-1].time - server.requests[0].time < MAX_WAIT + 5
    assert ended - server.requests[0].time < MAX_WAIT + 40
    assert "lacks 3 of 3 jobs" in said
    assert_offline_until_synced(server, job_folders("sweep"), said)


def test_joblibs_tasks_share_the_wait(toy, server):
    server.fault = outage(lambda request: request.kind == "stream")
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "seed=range(4)", "method=shift"
    said = finish(*toy.save("data"), *SWEEP, *launcher, f"logger.max_wait={MAX_WAIT}")
    assert len({r.content["name"] for r in server.requests if r.kind == "model"}) <= 2
    assert "lacks 4 of 4 jobs" in said
    assert_offline_until_synced(server, job_folders("sweep"), said)


def test_a_killed_job_resumes_its_run_on_any_rank(toy, server, monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "1")
    job = [*toy.save("data"), "epochs=150", "logger=wandb", "hydra.run.dir=run"]
    process = start(*job)
    wait_for(lambda: any(run.column("epoch")[5:] for run in list(server.runs.values())))
    process.kill()
    process.communicate()
    assert not Path("run/metrics.json").exists()
    assert not finish(*job)
    assert len(assert_on_server(server, "run").column("train/loss")) == 150


def test_an_agent_runs_the_example_sweep(server, monkeypatch):
    example = ROOT / "examples/wandb_sweep.yaml"
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    server.proposals = [{"k": 3, "rho": 0.25}]
    run_wandb("sweep", "--project", "mine", example)
    run_wandb("agent", "--count", "1", "team/mine/sweep1")
    (folder,) = run_folders(Path("outputs"))
    stored, run = assert_on_server(server, folder, "mine"), Run.open(folder)
    assert (stored.id, stored.attributes["sweep"]) == ("trial0", "sweep1")
    assert (run.settings["k"], run.settings["rho"]) == (3, 0.25)
    metric = yaml.safe_load(example.read_text())["metric"]["name"]
    assert stored.summary[metric] == run.validation["balanced_accuracy"]["overall"]
