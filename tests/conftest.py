import gc
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.runs.tracking.wandb_server import WandbServer
from tests.toy import Toy, require

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Only the vision tests may download. The hub's client reads this when it is imported."""
    if "not vision" in config.option.markexpr:
        os.environ["HF_HUB_OFFLINE"] = "1"


def pytest_collection_finish():
    """Collecting garbage among the imported libraries' objects took a seventh of the time."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """No test reads a user's cache or key, and W&B stays on this machine."""
    home = tmp_path_factory.mktemp("home")
    # Downloaded models are the exception: they stay in the usual cache, to be fetched only once.
    usual_cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    os.environ.setdefault("HF_HOME", str(usual_cache / "huggingface"))
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        del os.environ[name]
    for name in (
        "XDG_CACHE_HOME",
        "WANDB_CACHE_DIR",
        "WANDB_DATA_DIR",
        "WANDB_CONFIG_DIR",
        "HF_DATASETS_CACHE",
        "NETRC",
    ):
        os.environ[name] = str(home / name.lower())
    with WandbServer() as idle:
        os.environ.update(idle.environment, WANDB_MODE="offline", HF_HUB_DISABLE_TELEMETRY="1")
        del os.environ["WANDB_API_KEY"]
        yield


@pytest.fixture
def server(cli, monkeypatch):
    """A W&B server, to which this process and its children log."""

    def forget_wandbs_settings():
        if "wandb" in sys.modules:
            sys.modules["wandb"].teardown()

    forget_wandbs_settings()
    with WandbServer() as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        yield server
        server.recover()
        forget_wandbs_settings()


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    require((folder / "expected").is_dir(), f"the reference data in {folder}")
    return folder


@pytest.fixture
def toy():
    return Toy()


@pytest.fixture
def unrendered_figures(monkeypatch):
    """A report's figures are built, but their files are empty. tests/report renders them."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@dataclass
class Finished:
    status: int
    out: str
    err: str


class CommandLine:
    """Runs commands in this process, from a scratch folder."""

    def __init__(self, capsys):
        self._capsys = capsys

    def attempt(self, *arguments):
        from alphanet_pl.cli.main import main

        self._capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Finished(status, *self._capsys.readouterr())

    def __call__(self, *arguments):
        finished = self.attempt(*arguments)
        assert finished.status == 0, finished.err
        return finished

    def refusal(self, *arguments):
        finished = self.attempt(*arguments)
        assert finished.status == 2
        assert finished.err.count("Error: ") == 1
        assert "Traceback" not in finished.err
        return finished.err

    def run(self, folder, *overrides):
        self(*overrides, f"hydra.run.dir={folder}")
        return json.loads(Path(folder, "metrics.json").read_text())


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return CommandLine(capsys)
