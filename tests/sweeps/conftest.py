import sys
from pathlib import Path

import pytest

PACKAGE = """
import functools
import os
from pathlib import Path

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from pydantic import Field

from alphanet_pl import Fit
from alphanet_pl import Head
from alphanet_pl import MethodSettings


def lift(problem, amount: float = 1.0, loud=False):
    if amount == 13:
        raise ZeroDivisionError("unlucky")
    return problem.head.plus(problem.splits.few, bias=amount)


class Lift(MethodSettings):
    amount: float = Field(1.0, ge=0)

    def fit(self, problem):
        head = lift(problem, self.amount)
        arrays = Head(head.weight.double().numpy(), head.bias.requires_grad_())
        history = [{"step": 1}, {"step": 2, "loss": torch.tensor(0.5)}]
        return Fit(arrays, {"amount": np.float32(self.amount)}, "One note.", history=history)


def in_place(problem, k=3, epochs=100, squash=torch.tanh, **more):
    problem.head.bias.add_(squash(torch.randn(problem.head.classes)) * np.random.rand())
    return problem.head


def nosy(problem, where="."):
    seen = [HydraConfig.get().runtime.output_dir, os.environ.get("COLOUR"), where]
    return Fit(problem.head, notes=seen)


def needy(problem, amount): ...
def no_problem(amount=1.0): ...
def seeded(problem, seed=0): ...
def silent(problem): ...
def short(problem): return Head(problem.head.weight[1:], problem.head.bias)
def wordy(problem): return Fit(problem.head, {"best": "yes"})
class Plain: ...


class Diary(Callback):
    def __init__(self, path):
        for event in ("run", "multirun", "job"):
            for name in (f"on_{event}_start", f"on_{event}_end"):
                setattr(self, name, functools.partial(note, path, name))


def note(path, name, config, job_return=None, **_):
    with Path(path).open("a") as file:
        print(name, *([config.seed, job_return.status.name] if job_return else []), file=file)
"""


@pytest.fixture
def package(tmp_path_factory, monkeypatch):
    """A user's module `mine`, importable here and in child processes. Returns its folder."""
    folder = tmp_path_factory.mktemp("site")
    (folder / "mine.py").write_text(PACKAGE)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=":")
    yield folder
    sys.modules.pop("mine", None)


@pytest.fixture
def write():
    def write(path, text):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(text)

    return write
