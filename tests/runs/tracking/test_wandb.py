"""The real W&B client against our own server, in this process."""

import json
import runpy
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import wandb

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking import wandb_internals
from alphanet_pl.runs.tracking.deliveries import Marker
from alphanet_pl.runs.tracking.logger_settings import LoggerSettings, choose_mode, has_wandb_key
from alphanet_pl.sweeps.plan import make_plan
from alphanet_pl.system.errors import InputError
from tests.runs.test_jobs import stop_after
from tests.runs.tracking.checks import assert_offline_until_synced, assert_on_server, job_folders
from tests.runs.tracking.wandb_server import WandbServer, refusal
from tests.toy import ROOT

pytestmark = pytest.mark.system


@pytest.fixture
def job(source):
    return [*source, "logger=wandb", "hydra.run.dir=run"]


def test_a_run_arrives_once_and_its_summary_describes_the_saved_head(cli, job, server):
    job += ["budget=0", "objective=f1_macro"]
    assert not cli(*job).err
    stored, saved = assert_on_server(server, "run"), Run.open(Path("run")).validation
    assert stored.summary["val/few"] == saved["top1"]["few"] != stored.column("val/few")[-1]
    assert stored.summary["val/objective"] == saved["f1_macro"]["overall"]
    assert stored.column("val/objective") == stored.column("val/f1_macro")
    assert not [key for key in stored.summary if key.startswith("curves/")]
    server.requests.clear()
    cli(*job)
    assert not server.requests


def test_a_stopped_job_continues_its_run(cli, job, server):
    stop_after(2, *job)
    (stored,) = server.runs.values()
    assert (stored.column("train/loss")[2:], stored.exit_code) == ([], 1)
    cli(*job)
    assert len(assert_on_server(server, "run").column("train/loss")) == 4


def test_a_refused_run_is_sent_by_the_next_command(cli, job, server):
    server.fault = refusal("stream")
    assert "403 Forbidden" in cli(*job).err
    assert not list(Path("run").glob(".sent-to-*"))
    assert list(Path("run").glob("wandb/offline-run-*"))
    server.recover()
    assert not cli(*job).err
    assert_on_server(server, "run")
    assert not list(Path("run").glob("wandb/offline-run-*"))


def test_control_a_client_that_overlooks_refusals_fails_the_checks(cli, job, server, monkeypatch):
    monkeypatch.setattr(wandb_internals, "require_uploaded", lambda _: None)
    server.fault = refusal("stream")
    said = cli(*job, "method=shift").err
    with pytest.raises(AssertionError):
        assert_on_server(server, "run")
    with pytest.raises(AssertionError):
        assert_offline_until_synced(server, ["run"], said)


def test_sent_holds_for_one_mode_project_and_host(cli, job, server, monkeypatch):
    assert not cli(*job, "logger.mode=offline").err
    assert not server.runs
    cli(*job)
    assert_on_server(server, "run")
    monkeypatch.setenv("WANDB_PROJECT", "variable")
    cli(*job)
    assert_on_server(server, "run", "variable")
    cli(*job, "logger.project=stated")
    assert_on_server(server, "run", "stated")
    wandb.teardown()
    with WandbServer() as other:
        monkeypatch.setenv("WANDB_BASE_URL", other.url)
        cli(*job)
        assert_on_server(other, "run", "variable")
        wandb.teardown()


def test_wandbs_variables_name_the_run(cli, job, server, monkeypatch):
    for name in ("PROJECT", "NAME", "RUN_GROUP", "TAGS"):
        monkeypatch.setenv(f"WANDB_{name}", name.lower())
    cli(*job, "method=shift")
    stored = assert_on_server(server, "run", "project")
    named = [stored.attributes[key] for key in ("displayName", "groupName", "tags")]
    assert named == ["name", "run_group", ["tags"]]
    assert stored.summary["val/few"] == Run.open(Path("run")).validation["top1"]["few"]


def test_an_empty_marker_counts_beside_an_offline_file_and_not_for_a_server(cli, job, server):
    cli(*job, "logger.mode=offline")
    Path("run/.logged-offline").unlink()
    Path("run/.sent-to-wandb").touch()
    (file,) = Path("run").rglob("*.wandb")
    written = file.stat().st_mtime_ns
    cli(*job, "logger.mode=offline")
    assert file.stat().st_mtime_ns == written
    cli(*job)
    assert_on_server(server, "run")


def test_a_stored_marker_is_read(tmp_path):
    marker = Path(shutil.copy(ROOT / "tests/fixtures/sent_marker_1.json", tmp_path))
    address = {"id": "0123456789ab", "entity": None, "project": "alphanet", "mode": "online"}
    for host, is_sent in (("http://127.0.0.1:8080", True), ("http://127.0.0.1:8081", False)):
        assert Marker(marker, address | {"host": host}).exists() == is_sent


def test_a_sweep_stops_asking_a_server_that_refuses_its_runs(cli, source, server):
    server.fault = refusal("upsertBucket")
    sweep = "-m", "method=shift", "method.amount=range(5)", "logger=wandb", "hydra.sweep.dir=sweep"
    said = cli(*source, *sweep).err
    assert len({r.content["name"] for r in server.requests if r.kind == "upsertBucket"}) == 3
    assert "lacks 5 of 5 jobs" in said
    assert_offline_until_synced(server, job_folders("sweep"), said)


def test_a_sweep_names_the_job_whose_head_was_refused(cli, source, server):
    def refuse_in_second_job(request):
        return 403 if request.kind == "createArtifact" and len(server.runs) == 2 else None

    server.fault = refuse_in_second_job
    sweep = [*source, "-m", "seed=0,1,2", "logger=wandb", "hydra.sweep.dir=sweep"]
    said = cli(*sweep, "callbacks=lr_monitor").err
    first, refused, last = job_folders("sweep")
    assert [each.name in said for each in (first, refused, last)] == [False, True, False]
    for folder in (first, last):
        assert_on_server(server, folder)
    (stored,) = assert_offline_until_synced(server, [refused], said)
    assert len({row["_step"] for row in stored.history if "lr-AdamW" in row}) == 4


def test_ones_own_wandb_logger_is_not_marked_as_sent_after_a_refusal(cli, source, server):
    own = [*source, "+logger._target_=lightning.pytorch.loggers.WandbLogger", "hydra.run.dir=run"]
    server.fault = refusal("stream")
    assert "Results are saved" in cli(*own).err
    assert not list(Path("run").glob(".sent-to-*"))
    server.recover()
    cli(*own)
    (stored,) = (each for each in server.runs.values() if each.exit_code == 0)
    assert stored.summary["val/few"] == Run.open(Path("run")).validation["top1"]["few"]


@pytest.mark.parametrize(
    ("overrides", "mend"), [([], "Add logger=wandb"), (["logger=wandb", "seed=0,1"], "one run")]
)
def test_a_command_that_would_mislead_an_agent_is_warned_of(monkeypatch, caplog, overrides, mend):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "run")
    make_plan(overrides, multirun=True)
    assert mend in caplog.text


@pytest.fixture
def account(server, monkeypatch):
    """Writes a user's own W&B files, which then stand in for the variables."""
    for name in ("WANDB_MODE", "WANDB_API_KEY"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(Path.cwd()))
    monkeypatch.setenv("NETRC", str(Path("netrc").absolute()))

    def write(settings="", host=None):
        Path("settings").write_text(f"[default]\n{settings}\n")
        Path("netrc").write_text(f"machine {host} login user password {'0' * 40}" if host else "")
        wandb.teardown()

    return write


def test_wandb_is_never_online_without_a_key(cli, job, server, account):
    account()
    said = cli(*job, "method=shift", "logger.mode=online").err
    assert "no W&B key" in said
    assert "wandb sync run/wandb/offline-run-" in said
    assert json.loads(Path("run/.logged-offline").read_text())["mode"] == "offline"
    assert "no W&B key" in cli.refusal("dashboard", "--entity", "team")
    assert not server.requests


def test_what_the_wandb_command_stored_is_followed(server, account, monkeypatch):
    monkeypatch.delenv("WANDB_BASE_URL")
    own, host = f"base_url = {server.url}", urlsplit(server.url).netloc
    for settings, stored_for, expected in (
        (own, host, ("online", True)),
        (own, "127.0.0.1:1", ("online", False)),
        (f"{own}\nmode = offline", host, ("offline", True)),
        (f"{own}\nmode = disabled", host, ("disabled", True)),
    ):
        account(settings, stored_for)
        assert (choose_mode(LoggerSettings()), has_wandb_key()) == expected
        assert choose_mode(LoggerSettings(mode="offline")) == "offline"


def test_a_run_is_not_marked_as_sent_while_wandb_is_disabled(cli, job, account):
    account("mode = disabled")
    cli(*job, "method=shift")
    assert not list(Path("run").glob("*wandb*"))


@pytest.mark.parametrize("override", [f"logger.tags=[{'x' * 65}]", "logger.max_wait=0"])
def test_impossible_settings_are_refused(cli, override):
    assert override.partition("=")[0] in cli.refusal("logger=wandb", override)


def test_a_wandb_without_a_part_that_we_need_is_named(monkeypatch):
    monkeypatch.delattr("wandb.sdk.lib.wbauth.read_netrc_auth")
    with pytest.raises(InputError, match=r"read_netrc_auth.*pip install"):
        runpy.run_path(wandb_internals.__file__)
