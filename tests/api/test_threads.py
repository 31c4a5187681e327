"""Calls that overlap in threads give the serial result, and leave the process as it was."""

import logging
import os
import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from alphanet_pl import Head, correct
from alphanet_pl.system.devices import threads_for
from alphanet_pl.system.global_state import ignoring_warnings, logging_only_errors
from tests.toy import Toy

TOY = Toy(counts=(60, 6, 40, 30, 12), each=6)


def in_a_new_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def noisy(problem):
    noise = torch.rand(problem.head.classes) + np.random.random() + random.random()
    return Head(problem.head.weight, problem.head.bias + noise)


def snapshot():
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    loggers.append(logging.getLogger("lightning.pytorch.utilities.rank_zero"))
    return (
        (torch.get_num_threads(), in_a_new_thread(torch.get_num_threads)),
        (list(warnings.filters), [(logger.level, list(logger.filters)) for logger in loggers]),
        (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()),
        (dict(os.environ), torch.get_deterministic_debug_mode()),
    )


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("options", [{"method": "stack"}, {"epochs": 2, "k": 2}, {"method": noisy}])
def test_overlapping_calls(two_threads, options):
    def fit(seed):
        return correct(TOY.head, **TOY.parts, seed=seed, **options).linear().bias.tolist()

    serial = list(map(fit, range(3)))
    before = snapshot()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(fit, range(3))) == serial
    assert snapshot() == before


@pytest.mark.parametrize("options", [{"method": "stack"}, {"epochs": 2, "k": 2}])
def test_another_threads_draws_are_not_undone(options, monkeypatch):
    drawn = []

    def draw():
        return np.random.random(), random.random(), torch.rand(()).item()

    def drawing_meanwhile(*sizes):
        drawn.append(in_a_new_thread(draw))
        return threads_for(*sizes)

    monkeypatch.setattr("alphanet_pl.methods.interface.threads_for", drawing_meanwhile)
    correct(TOY.head, **TOY.parts, **options)
    assert drawn
    values = np.array([*drawn, draw()])
    assert len(np.unique(values)) == values.size


def test_one_thread_is_this_threads_alone(two_threads):
    with threads_for(1, 1, 1):
        assert (torch.get_num_threads(), in_a_new_thread(torch.get_num_threads)) == (1, 2)


def test_only_this_threads_warnings_and_records_are_dropped(caplog):
    logger = logging.getLogger("a_library.part")
    with ignoring_warnings(message="quiet"), logging_only_errors("a_library"):
        warnings.warn("quiet", stacklevel=1)
        logger.warning("ours")
        in_a_new_thread(logger.warning, "theirs")
        with pytest.raises(UserWarning, match="quiet"):
            in_a_new_thread(warnings.warn, "quiet")
        with pytest.raises(UserWarning, match="loud"):
            warnings.warn("loud", stacklevel=1)
    assert caplog.messages == ["theirs"]
