"""TensorBoard, CSV, offline W&B and loggers of one's own."""

import csv
import json
import os
import struct
import threading
import time
from pathlib import Path

import pytest
import wandb
from lightning.pytorch.utilities import rank_zero_only

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.dashboard import build_dashboard
from alphanet_pl.runs.tracking.logged_values import (
    flatten_config,
    saved_head_values,
    summary_values,
)
from alphanet_pl.runs.tracking.writers import WandbWriter
from alphanet_pl.sweeps.plan import make_plan
from alphanet_pl.train import train
from tests.own_code import Remembering
from tests.runs.test_jobs import stop_after
from tests.system.processes import wait_for
from tests.toy import classifier_bytes

pytestmark = pytest.mark.system

BLOCK = 32_768


def records(path):
    """The protobuf records of an offline run, which is a LevelDB-style log."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, position, pending = path.read_bytes(), 7, b""
    while position + 7 <= len(content):
        if BLOCK - position % BLOCK < 7:
            position += BLOCK - position % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        if position + 7 + length > len(content):
            return
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def logged(folder, key):
    """A key's values in the folder's one offline run."""
    (file,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    rows = (values(record.history.item) for record in records(file))
    return [row[key] for row in rows if key in row]


def test_a_multirun_makes_one_offline_run_a_job(cli, toy, monkeypatch):
    wandb.teardown()
    monkeypatch.setenv("WANDB_RUN_ID", "same")
    sweep = ["-m", *toy.save("data"), "rho=0.5,1", "seed=0,1", "epochs=3", "hydra.sweep.dir=sweep"]
    cli(*sweep, "seed=0")
    for _ in range(2):
        assert not cli(*sweep, "logger=wandb", "data.name=null").err
    groups, ids = {}, set()
    for folder in Path("sweep").glob("[!.]*/"):
        (file,) = folder.glob("wandb/offline-run-*/*.wandb")
        found, run = list(records(file)), Run.open(folder)
        (start,) = (record.run for record in found if record.HasField("run"))
        config = values(start.config.update)
        assert {key: config[key] for key in run.settings} == run.settings
        groups.setdefault(start.run_group, []).append((config["rho"], config["seed"]))
        ids.add(start.run_id)

        summary = {k: v for record in found for k, v in values(record.summary.update).items()}
        assert summary["test/top1/few"] == run.metrics["result"]["test"]["top1"]["few"]
        assert summary["baseline/test/top5/many"] == run.metrics["baseline"]["test"]["top5"]["many"]
        *epochs, last = (
            values(record.history.item) for record in found if record.HasField("history")
        )
        assert [epoch["curves/val_few"] for epoch in epochs] == [
            float(row["val_few"]) for row in run.table("history.csv")
        ]
        assert (last["coefficients/all._type"], last["per_class.nrows"]) == ("histogram", 12)
        assert summary["test/f1_macro/few"] == run.metrics["result"]["test"]["f1_macro"]["few"]
        staged = {
            entry.path: Path(entry.local_path)
            for record in found
            for entry in record.artifact.manifest.contents
        }
        assert staged["classifier.safetensors"].read_bytes() == classifier_bytes(folder)
        assert [path.is_relative_to(folder.absolute()) for path in staged.values()] == [True] * 2
    assert len(ids) == 4
    assert sorted(map(sorted, groups.values())) == [[(0.5, 0), (0.5, 1)], [(1, 0), (1, 1)]]


def test_the_first_epochs_are_in_the_offline_file_while_the_job_still_trains(source):
    seen = []

    def on_progress(done, total):
        if done == 2:
            seen.extend(wait_for(lambda: logged("run", "epoch")[1:] and logged("run", "epoch")))
            assert not Path("run/metrics.json").exists()

    train(make_plan([*source, "logger=wandb", "hydra.run.dir=run"]).jobs[0], on_progress)
    assert (seen, logged("run", "epoch")) == ([1, 2], [1, 2, 3, 4])


def test_a_resumed_job_is_one_run_with_each_epoch_once(cli, source):
    source += ["logger=wandb", "callbacks=lr_monitor"]
    stop_after(2, *source, "hydra.run.dir=broken")
    (first,) = Path("broken").rglob("*.wandb")
    Path("broken").rename("run")
    cli.run("run", *source)
    assert [path.name for path in Path("run").rglob("*.wandb")] == [first.name]
    losses = [float(row["loss"]) for row in Run.open(Path("run")).table("history.csv")]
    assert logged("run", "curves/loss") == logged("run", "train/loss") == losses
    assert logged("run", "lr-AdamW") == [0.001] * 2


def test_a_logger_that_fails_in_training_still_gets_the_whole_run(cli, source, monkeypatch):
    add, calls = WandbWriter._add_epoch, iter(range(-2, 99))
    monkeypatch.setattr(
        WandbWriter, "_add_epoch", lambda *given: add(*given) if next(calls) else 1 / 0
    )
    assert "Training goes on" in cli(*source, "logger=wandb", "hydra.run.dir=run").err
    assert logged("run", "epoch") == [1, 2, 3, 4]


@pytest.mark.parametrize(("fails_at", "loggers"), [("null", 1), (3, 2), (8, 1)])
def test_ones_own_logger_is_fed_and_may_fail(cli, source, monkeypatch, fails_at, loggers):
    monkeypatch.setattr(Remembering, "made", [])
    own = "+logger._target_=tests.own_code.Remembering", f"+logger.fails_at={fails_at}"
    finished = cli(*source, *own, "hydra.run.dir=run")
    assert ("Results are saved" in finished.err) == (fails_at == 8)
    cli(*source, *own, "hydra.run.dir=run")
    assert len(Remembering.made) == loggers + (fails_at == 8)
    last = Remembering.made[-1]
    assert sum("train/loss" in row for row in last.rows) == 4
    assert "test/top1/few" in last.rows[-1]
    assert (last.status, last.params["rho"], Path(last.folder).name) == ("success", 0.5, "run")


class Hanging(Remembering):
    release = threading.Event()

    def __init__(self, save_dir, hangs_in):
        super().__init__(save_dir)
        if hangs_in == "__init__":
            self.release.wait()
        setattr(self, hangs_in, lambda *_: self.release.wait())


@pytest.mark.parametrize("method", ["__init__", "log_metrics", "finalize"])
def test_a_sweep_waits_once_for_ones_own_logger_that_hangs(cli, source, monkeypatch, method):
    monkeypatch.setattr(Remembering, "made", [])
    monkeypatch.setattr(Hanging, "release", threading.Event())
    sweep = ["-m", *source, "epochs=1", "seed=0,1,2", "hydra.sweep.dir=sweep"]
    sweep += [f"+logger._target_={__name__}.Hanging", f"+logger.hangs_in={method}"]
    said = cli(*sweep, "logger.max_wait=0.3").err
    assert len(Remembering.made) == 1
    assert "did not get those of 3 of 3 jobs" in said
    assert not list(Path("sweep").rglob(".sent-to-*"))
    Hanging.release.set()
    assert not cli(*sweep).err
    assert len(list(Path("sweep").rglob(".sent-to-*"))) == 3


def test_many_slow_calls_count_against_one_limit(cli, source, monkeypatch):
    calls = []
    monkeypatch.setattr(Remembering, "log_metrics", lambda *_: calls.append(time.sleep(0.2)))
    own = "+logger._target_=tests.own_code.Remembering", "logger.max_wait=0.5"
    assert "did not answer within" in cli(*source, *own).err
    assert len(calls) <= 3


def test_a_failure_of_wandb_itself_does_not_lose_the_run(cli, source, monkeypatch):
    monkeypatch.setattr(WandbWriter, "start", lambda _: 1 / 0)
    assert "Results are saved" in cli(*source, "logger=wandb", "hydra.run.dir=run").err
    assert Path("run/metrics.json").exists()


@pytest.mark.parametrize("variable", ["SLURM_PROCID", "RANK", "LOCAL_RANK", "JSM_NAMESPACE_RANK"])
def test_a_job_logs_and_saves_on_any_rank(cli, source, monkeypatch, variable):
    # Lightning reads the variable when it is imported.
    monkeypatch.setenv(variable, "1")
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    cli.run("run", *source, "epochs=2", "logger=csv", "callbacks=[model_checkpoint,lr_monitor]")
    rows = list(csv.DictReader(Path("run/csv/version_0/metrics.csv").read_text().splitlines()))
    assert [sum(bool(row[key]) for row in rows) for key in ("val/few", "lr-AdamW")] == [2, 2]
    assert list(Path("run/checkpoints").glob("*.ckpt"))
    assert (os.environ[variable], rank_zero_only.rank) == ("1", 1)


@pytest.mark.parametrize(
    ("marker", "is_honoured"),
    [("", True), ('{"format": 1}', True), ('{"format": 2}', False), ("{", False)],
)
def test_a_marker_counts_only_in_a_format_that_is_known(cli, source, marker, is_honoured):
    cli.run("run", *source, "method=shift")
    Path("run/.sent-to-csv").write_text(marker)
    cli.run("run", *source, "method=shift", "logger=csv")
    assert Path("run/csv").exists() != is_honoured


def test_csv_has_lightnings_rows_and_the_results(cli, source):
    metrics = cli.run("run", *source, "logger=csv")
    rows = list(csv.DictReader(Path("run/csv/version_0/metrics.csv").read_text().splitlines()))
    assert [row["epoch"] for row in rows if row["val/few"]] == ["0", "1", "2", "3"]
    assert float(rows[-1]["test/top1/few"]) == metrics["result"]["test"]["top1"]["few"]


def test_figures_of_samples_that_were_fitted_on_are_marked(cli, source):
    metrics = cli.run("run", *source, "method=shift") | {"val_use": "fitted", "held_out": None}
    fitted = metrics["result"]["val"]["top1"]["few"]
    found = summary_values(Run(Path("run"), metrics))
    assert found["val_fitted/top1/few"] == fitted
    assert not [key for key in found if "val/" in key]
    found = summary_values(Run(Path("run"), metrics | {"held_out": {"top1": {"few": 1.5}}}))
    assert (found["val/top1/few"], found["val_fitted/top1/few"]) == (1.5, fitted)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_dashboard_plots_keys_that_are_logged(cli, toy):
    cli.run("run", *toy.save("data"), "epochs=1")
    run = Run.open(Path("run"))
    logged = {
        *flatten_config(run.metrics),
        *summary_values(run),
        *(f"curves/{key}" for key in run.table("history.csv")[0]),
    }
    panels = [
        panel for section in build_dashboard("team", "project").sections for panel in section.panels
    ]
    axes = [
        axis
        for panel in panels
        for axis in (panel.y if isinstance(panel.y, list) else [panel.x, panel.y])
    ]
    assert len(panels) == 38
    shown = {axis.name for axis in axes if hasattr(axis, "name")}
    assert {key.replace("test/", "val/") for key in shown} <= shown
    assert {"test/mixes/forward50", "change/test/ece", "baseline/val/nll"} <= logged
    assert {getattr(axis, "name", axis) for axis in axes} - logged == {
        "val/f1_micro/overall",
        "test/f1_micro/overall",
    }


def test_tensorboard_gets_each_epoch_once_and_the_results(cli, toy):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    source = [*toy.save("data"), "epochs=3", "logger=tensorboard"]
    stop_after(2, *source, "hydra.run.dir=run")
    assert len(EventAccumulator("run/tensorboard").Reload().Scalars("train/loss")) == 2
    metrics = cli.run("run", *source)
    events = EventAccumulator("run/tensorboard").Reload()
    assert [event.step for event in events.Scalars("curves/val_few")] == [1, 2, 3]
    assert events.Scalars("test/top1/few")[0].value == pytest.approx(
        metrics["result"]["test"]["top1"]["few"]
    )


def test_ones_own_metric_reaches_every_logger_once(cli, source, monkeypatch):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    monkeypatch.setattr(Remembering, "made", [])
    metric = "+method.metrics.ece._target_=torchmetrics.classification.MulticlassCalibrationError"
    source += [metric, "+method.metrics.ece.num_classes=12", "epochs=2", "method.min_epochs=1"]
    own = "+logger.own._target_=tests.own_code.Remembering"
    epoch = cli.run("run", *source, "logger=tensorboard", own)["chosen"]["epoch"]
    cli.run("run", *source, "logger=wandb")
    expected = [float(row["val_ece"]) for row in Run.open(Path("run")).table("history.csv")]
    events = EventAccumulator("run/tensorboard").Reload().Scalars("val/ece")
    rows = Remembering.made[0].rows
    assert [event.value for event in events] == pytest.approx(expected, abs=1e-4)
    assert [row["val/ece"] for row in rows if "val/ece" in row] == pytest.approx(expected, abs=1e-4)
    assert logged("run", "val/ece") == expected
    assert saved_head_values(Run.open(Path("run")))["val/ece"] == expected[epoch - 1]
