"""The module and the callbacks that a job's settings describe."""

from collections.abc import Iterator
from contextlib import contextmanager

from lightning import Callback
from torch import nn

from alphanet_pl.methods.alphanet.callbacks import SeededEpochs
from alphanet_pl.methods.alphanet.datamodule import ScoredFeatures
from alphanet_pl.methods.alphanet.module import AlphaNet
from alphanet_pl.methods.alphanet.neighbours import find_neighbours
from alphanet_pl.methods.alphanet.settings import MODULE_KEYS, AlphaNetSettings
from alphanet_pl.methods.interface import Problem
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.random_state import seeded
from alphanet_pl.system.targets import TARGET, build, factory


def module_of(data: ScoredFeatures, settings: AlphaNetSettings) -> AlphaNet:
    problem = data.problem
    arguments = settings.model_dump(include={*MODULE_KEYS}, exclude_defaults=True)
    if problem.objective:
        arguments["objective"] = problem.objective
    if settings.network:
        k, width = find_neighbours(problem, settings).shape[1], problem.head.width
        sizes = {"in_features": (k + 1) * width, "out_features": k, "k": k, "width": width}
        arguments["network"] = build(settings.network, "method.network", nn.Module, **sizes)
    if not settings.module:
        return AlphaNet(data, **arguments)
    try:
        module = factory(settings.module, "method.module")(data, **arguments)
    except TypeError as error:
        raise _no_subclass(settings.module[TARGET], f"cannot be built ({error})") from error
    if not isinstance(module, AlphaNet):
        raise _no_subclass(settings.module[TARGET], f"gives a {type(module).__name__}")
    return module


@contextmanager
def seeded_callbacks(problem: Problem, settings: AlphaNetSettings) -> Iterator[list[Callback]]:
    """The user's callbacks. Meanwhile, the user's code draws from the job's seed."""
    if not (settings.network or settings.module or settings.callbacks):
        yield []
        return
    with seeded(problem.seed):
        named = (settings.callbacks or {}).items()
        own = [build(config, f"callbacks.{name}", Callback) for name, config in named]
        yield [SeededEpochs(problem.seed), *own]


def _no_subclass(target: str, found: str) -> InputError:
    return InputError(
        f"method.module.{TARGET}={target} {found}. Name a subclass of alphanet_pl.AlphaNet that "
        "takes (data, **settings), and give its own arguments as +method.module.NAME=VALUE."
    )
