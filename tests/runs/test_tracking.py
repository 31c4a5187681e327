import json
import struct
from pathlib import Path

import pytest

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.settings import LoggerSettings
from alphanet_pl.runs.tracking.dashboard import dashboard
from alphanet_pl.runs.tracking.to_wandb import wandb_mode
from alphanet_pl.runs.tracking.values import flat_config, summary_values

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
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_a_multirun_makes_one_offline_run_a_job(cli, toy):
    sweep = ["-m", *toy.save("data"), "rho=0.5,1", "seed=0,1", "epochs=3", "hydra.sweep.dir=sweep"]
    cli(*sweep, "seed=0")
    for _ in range(2):
        assert not cli(*sweep, "logger=wandb", "data.name=null").err
    groups, ids = {}, set()
    for folder in Path("sweep").glob("[!.]*"):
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
        files = [entry.path for record in found for entry in record.artifact.manifest.contents]
        assert "classifier.safetensors" in files
    assert len(ids) == 4
    assert sorted(map(sorted, groups.values())) == [[(0.5, 0), (0.5, 1)], [(1, 0), (1, 1)]]


def test_a_wandb_failure_does_not_lose_the_run(cli, toy, monkeypatch):
    monkeypatch.setattr("wandb.init", lambda **_: 1 / 0)
    finished = cli(*toy.save("data"), "method=shift", "logger=wandb", "hydra.run.dir=run")
    assert "Results are saved" in finished.err
    assert Path("run/metrics.json").exists()


def test_a_service_that_fails_is_tried_once_and_runs_go_offline(cli, toy, monkeypatch):
    import wandb

    modes, init = [], wandb.init

    def never_online(mode, **options):
        modes.append(mode)
        return init(mode="offline", **options) if mode == "offline" else 1 / 0

    monkeypatch.setattr(wandb, "init", never_online)
    monkeypatch.setattr("alphanet_pl.runs.tracking.to_wandb.has_wandb_key", lambda: True)
    sweep = "-m", "seed=0,1", "method=shift", "logger=wandb", "logger.mode=online"
    assert "logged offline" in cli(*toy.save("data"), *sweep).err
    assert modes == ["online", "offline", "offline"]


def test_wandb_is_never_online_without_a_key(cli, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    assert wandb_mode(LoggerSettings(mode="online")) == "offline"
    assert "no W&B key" in cli.refusal("dashboard", "--entity", "team")
    monkeypatch.setenv("WANDB_API_KEY", "not-a-key")
    assert [wandb_mode(LoggerSettings(mode=mode)) for mode in ("auto", "offline")] == [
        "online",
        "offline",
    ]
    assert "logger.tags" in cli.refusal("logger=wandb", f"logger.tags=[{'x' * 65}]")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_dashboard_plots_keys_that_are_logged(cli, toy):
    cli.run("run", *toy.save("data"), "epochs=1")
    run = Run.open(Path("run"))
    logged = {
        *flat_config(run),
        *summary_values(run),
        *(f"curves/{key}" for key in run.table("history.csv")[0]),
    }
    panels = [
        panel for section in dashboard("team", "project").sections for panel in section.panels
    ]
    axes = [
        axis
        for panel in panels
        for axis in (panel.y if isinstance(panel.y, list) else [panel.x, panel.y])
    ]
    assert len(panels) == 14
    assert {getattr(axis, "name", axis) for axis in axes} <= logged


def test_tensorboard_gets_curves_and_results(cli, toy):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    metrics = cli.run("run", *toy.save("data"), "epochs=3", "logger=tensorboard")
    events = EventAccumulator("run/tensorboard").Reload()
    assert [event.step for event in events.Scalars("curves/val_few")] == [1, 2, 3]
    assert events.Scalars("test/top1/few")[0].value == pytest.approx(
        metrics["result"]["test"]["top1"]["few"]
    )
