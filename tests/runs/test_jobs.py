import errno
import json
import os
import signal
from pathlib import Path

import pytest

from alphanet_pl import train as train_module
from alphanet_pl.runs.folder import Run
from alphanet_pl.sweeps.plan import make_plan
from alphanet_pl.train import train
from tests.toy import Payload, Toy, classifier_bytes, classifiers

EVERY_EPOCH = ["epochs=14", "method.lr=0.02", "trainer.checkpoint_seconds=0"]
BRIEFLY = ["epochs=3", "trainer.checkpoint_seconds=0"]


class StoppedError(Exception):
    pass


def stop_after(epoch, *overrides):
    def on_progress(done, total):
        if done == epoch:
            raise StoppedError

    with pytest.raises(StoppedError):
        train(make_plan(overrides).jobs[0], on_progress)


def snapshot(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns)
        for path in Path(folder).rglob("[!.]*")
        if path.is_file()
    }


def finish(tmp_path_factory, settings):
    root = tmp_path_factory.mktemp("whole")
    train(make_plan([*Toy().save(root), *settings, f"hydra.run.dir={root}/run"]).jobs[0])
    return root / "run"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return finish(tmp_path_factory, EVERY_EPOCH)


@pytest.fixture(scope="module")
def brief(tmp_path_factory):
    return finish(tmp_path_factory, BRIEFLY)


@pytest.mark.parametrize("stops", [[1], [6], [9, 10, 13]], ids=str)
def test_resuming_in_a_moved_folder_gives_the_same_bits_and_best_epoch(cli, toy, whole, stops):
    source = [*toy.save("data"), *EVERY_EPOCH]
    chosen = json.loads((whole / "metrics.json").read_text())["chosen"]
    for epoch in stops:
        stop_after(epoch, *source, "hydra.run.dir=broken")
    assert not Path("broken/metrics.json").exists()
    Path("broken").rename("moved")
    assert cli.run("moved", *source)["chosen"] == chosen
    assert f"Resuming after epoch {stops[-1]}." in Path("moved/run.log").read_text()
    assert classifier_bytes("moved") == classifier_bytes(whole)
    assert Path("moved/history.csv").read_text() == (whole / "history.csv").read_text()
    assert "val.held_out" in Run.open(Path("moved")).details
    details = "details.safetensors"
    assert Path("moved", details).read_bytes() == (whole / details).read_bytes()


@pytest.mark.parametrize("case", ["other settings", "other data", "truncated", "flipped", "code"])
def test_a_checkpoint_that_is_not_this_jobs_is_not_resumed(cli, toy, tmp_path, brief, case):
    import torch

    source = [*toy.save("data"), *BRIEFLY]
    other = {"other settings": ["rho=3"], "other data": Toy(1).save("other")}.get(case, [])
    stop_after(1, *source, *other, "hydra.run.dir=run")
    path = Path("run/checkpoint.ckpt")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= case == "flipped"
    path.write_bytes(content[:500] if case == "truncated" else content)
    if case == "code":
        torch.save({"alphanet": Payload(tmp_path / "marker")}, path)
    cli.run("run", *source)
    assert classifier_bytes("run") == classifier_bytes(brief)
    assert "Resuming" not in Path("run/run.log").read_text()
    assert not (tmp_path / "marker").exists()


def test_a_finished_run_is_never_overwritten(cli, toy):
    source = [*toy.save("data"), "epochs=2", "hydra.run.dir=run"]
    cli(*source)
    before = snapshot("run")
    assert "finished before" in cli(*source).out
    assert "rho=0.5" in cli.refusal(*source, "rho=1")
    assert "method=alphanet" in cli.refusal(*source, "method=shift")
    Toy(1).save("data")
    assert "other data" in cli.refusal(*source)
    assert snapshot("run") == before


def test_a_users_own_file_is_never_overwritten(cli):
    Path("classifier.safetensors").write_text("mine")
    assert "left as it is" in cli.refusal("method=shift", "hydra.run.dir=.")
    assert Path("classifier.safetensors").read_text() == "mine"


@pytest.mark.parametrize(
    "file", ["job.json", "checkpoint.ckpt", "details.safetensors", "metrics.json"]
)
def test_a_full_disk_gives_one_message_and_no_half_result(cli, toy, monkeypatch, file):
    source, write = [*toy.save("data"), *BRIEFLY, "hydra.run.dir=run"], Path.write_bytes

    def fill_up(path, content):
        if file in path.name:
            write(path, content[:10])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_up)
        assert f"run/{file}: No space left on device" in cli.refusal(*source)
    left = {path.name for path in Path("run").iterdir()}
    assert left <= {".lock", ".hydra", "job.json", "run.log", "error.txt", "checkpoint.ckpt"}
    cli(*source)
    assert not Path("run/error.txt").exists()


def test_a_sweep_goes_on_after_failures_and_redoes_only_those(cli, toy, monkeypatch):
    sweep = ["-m", *toy.save("data"), "epochs=2", "seed=0,1,2", "hydra.sweep.dir=sweep"]
    fit = train_module.run_method
    with monkeypatch.context() as patch:
        patch.setattr(
            train_module,
            "run_method",
            lambda *given: 1 / 0 if given[2].seed == 1 else fit(*given),
        )
        failed = cli.attempt(*sweep)
    (error,) = Path("sweep").glob("*/error.txt")
    assert failed.status == 1
    assert error.parent.name in failed.err
    assert "ZeroDivisionError" in failed.err
    assert "Traceback" in error.read_text()
    assert len(classifiers("sweep")) == 2

    again = cli(*sweep)
    assert "1 run, 2 finished before, 0 failed" in again.out
    fews = [
        json.loads(path.read_text())["result"]["test"]["top1"]["few"]
        for path in Path("sweep").glob("*/metrics.json")
    ]
    assert f"{sum(fews) / 3:.1f} ±" in again.out
    cli.run("alone", *sweep[1:-2], "seed=2")
    assert classifier_bytes("alone") == classifier_bytes(next(Path("sweep").glob("*seed2*")))


def test_sigterm_in_training_ends_the_sweep_with_its_status(cli, toy, monkeypatch):
    from alphanet_pl.alphanet.module import AlphaNet

    monkeypatch.setattr(
        AlphaNet, "on_validation_epoch_end", lambda _: signal.raise_signal(signal.SIGTERM)
    )
    stopped = cli.attempt("-m", *toy.save("data"), "seed=0,1", "hydra.sweep.dir=sweep")
    assert (stopped.status, classifiers("sweep")) == (143, {})
    assert "hydra.sweep.dir=sweep" in stopped.err


def test_a_slurm_allocation_of_several_tasks_does_not_confuse_lightning(cli, toy, monkeypatch):
    for name, value in {
        "SLURM_NTASKS": "4",
        "SLURM_JOB_NAME": "x",
        "SLURM_PROCID": "2",
        "SLURM_JOB_ID": "7",
    }.items():
        monkeypatch.setenv(name, value)
    source = [*toy.save("data"), *EVERY_EPOCH]
    stop_after(2, *source, "hydra.run.dir=run")
    assert Path("run/checkpoint.ckpt").exists()
    assert cli.run("run", *source)["chosen"]["epoch"] >= 5
