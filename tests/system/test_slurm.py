"""Sweeps on a private one-node Slurm that listens on loopback only."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.runs.tracking.checks import assert_offline_until_synced, assert_on_server, job_folders
from tests.runs.tracking.wandb_server import outage
from tests.system.processes import start, wait_for
from tests.toy import classifiers, require

pytestmark = pytest.mark.system
SLURM = ["hydra/launcher=slurm", "hydra.launcher.cpus_per_task=1", "hydra.launcher.mem_gb=1"]
LINGER = [
    "epochs=40",
    "+callbacks.linger._target_=on_nodes.Linger",
    "+callbacks.linger.seed=${seed}",
]
CONFIG = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=2
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
PartitionName=all Nodes=ALL Default=YES State=UP GraceTime=3
PartitionName=urgent Nodes=ALL State=UP PriorityTier=2
"""
PACKAGE = """
import os, time
from pathlib import Path
from lightning import Callback

class Linger(Callback):
    '''Keeps the first attempt at seed 1 in training until Slurm ends it.'''

    def __init__(self, seed):
        self.seed = seed

    def on_train_epoch_start(self, trainer, module):
        is_first = "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ
        if is_first and self.seed == 1 and trainer.current_epoch >= 3:
            Path("lingering").touch()
            time.sleep(3)

def lift(problem, amount=1.0):
    return problem.head.plus(problem.splits.few, bias=amount)
"""


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module", autouse=True)
def _cluster():
    require(all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))), "Slurm and MUNGE")
    with tempfile.TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        folder, host = Path(name), socket.gethostname().partition(".")[0]
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        ports = free_port(), free_port()
        (folder / "slurm.conf").write_text(
            CONFIG.format(host=host, ports=ports, user=getpass.getuser(), folder=folder)
        )
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = (f"--{key}-file={folder}/{key}" for key in ("key", "pid", "log", "seed"))
        daemons = [
            subprocess.Popen(["munged", "-F", "-f", f"--socket={folder}/munge.socket", *files])
        ]
        try:
            wait_for((folder / "munge.socket").exists, 20)
            daemons += [subprocess.Popen([daemon, "-D"]) for daemon in ("slurmctld", "slurmd")]
            wait_for(lambda: output("sinfo", "-h", "-o", "%T") == "idle", 60)
            yield
        finally:
            output("scancel", "--me")
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(30)


def first_task():
    return output("squeue", "-h", "-r", "-o", "%i").split()[0].partition("_")[0] + "_0"


@pytest.fixture
def _package(cli, monkeypatch):
    Path("site").mkdir()
    Path("site/on_nodes.py").write_text(PACKAGE)
    monkeypatch.syspath_prepend(Path("site").absolute())
    monkeypatch.setenv("PYTHONPATH", str(Path("site").absolute()), prepend=os.pathsep)


@pytest.mark.usefixtures("_package")
@pytest.mark.parametrize(
    "command",
    ["scontrol requeue {}", "scancel --signal=USR2 {}", "sbatch -p urgent -c 2 --wrap true"],
    ids=["requeued", "warned of its time limit", "pre-empted with a grace time"],
)
def test_a_sweep_with_a_requeued_task_gives_the_in_process_classifiers(cli, toy, command):
    sweep = ["-m", *toy.save("data"), *LINGER, "seed=range(3)", "jobs_per_task=2"]
    cli(*sweep, "hydra.sweep.dir=plain")
    process = start(*sweep, *SLURM, "hydra.sweep.dir=slurm")
    wait_for(Path("lingering").exists)
    subprocess.run(command.format(first_task()).split(), check=True)
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    assert "3 run, 0 finished before, 0 failed" in out
    (log,) = Path("slurm").glob("*seed1*/run.log")
    assert "Resuming after epoch" in log.read_text()
    assert classifiers("slurm") == classifiers("plain")


@pytest.mark.usefixtures("_package")
def test_optuna_searches_an_own_method_on_the_nodes(cli, toy):
    search = [*toy.save("data"), "method._target_=on_nodes.lift", "method.amount=interval(0,5)"]
    search += ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweep.dir=slurm", *SLURM]
    for expected in ("4 run, 0 finished before", "0 run, 4 finished before"):
        out, err = start(*search).communicate(timeout=300)
        assert expected in out, err
        assert len(list(Path("slurm/.submitit").rglob("*_result.pkl"))) == 2


@pytest.mark.usefixtures("_package")
def test_failed_jobs_and_a_cancelled_task_fail_the_sweep(toy):
    sweep = ["-m", *toy.save("data"), *LINGER, "seed=1", "k=5,99", "jobs_per_task=1"]
    process = start(*sweep, *SLURM, "hydra.sweep.dir=slurm")
    wait_for(Path("lingering").exists)
    subprocess.run(["scancel", first_task()], check=True)
    _, err = process.communicate(timeout=120)
    assert process.returncode == 1
    assert "k=99 is above" in err
    assert "Its task ended before this job did" in err


def test_each_task_of_srun_logs_and_saves_its_own_job(toy, server):
    job = [*toy.save("data"), "epochs=3", "logger=wandb", "callbacks=model_checkpoint"]
    job += ["+logger.table._target_=lightning.pytorch.loggers.CSVLogger"]
    job += ["seed=${oc.env:SLURM_PROCID}", "hydra.run.dir=seeds/${seed}"]
    command = ["srun", "--ntasks=2", "--mem=2G", sys.executable, "-m", "alphanet_pl", *job]
    subprocess.run(command, check=True, timeout=300)
    for seed in (0, 1):
        folder = Path(f"seeds/{seed}")
        assert assert_on_server(server, folder).config["seed"] == seed
        assert "train/loss" in (folder / "lightning_logs/version_0/metrics.csv").read_text()
        assert list(folder.glob("checkpoints/*.ckpt"))


def test_a_later_task_does_not_wait_for_an_outage_again(toy, server):
    server.fault = outage()
    sweep = ["-m", *toy.save("data"), "method=shift", "method.amount=0,1", *SLURM]
    sweep += ["jobs_per_task=1"]
    sweep += ["hydra.launcher.array_parallelism=1", "logger=wandb", "logger.max_wait=3"]
    process = start(*sweep, "hydra.sweep.dir=slurm")
    _, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    assert server.requests[-1].time - server.requests[0].time < 4
    assert "lacks 2 of 2 jobs" in err
    assert_offline_until_synced(server, job_folders("slurm"), err)


def test_a_submission_that_slurm_rejects_is_one_message(cli):
    process = start(*SLURM, "hydra.launcher.partition=nowhere")
    _, err = process.communicate(timeout=120)
    assert process.returncode == 2
    assert "nowhere" in err
    assert "Traceback" not in err
