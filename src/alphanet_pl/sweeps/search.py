"""A sweep whose jobs a sweeper plugin chooses, such as hydra/sweeper=optuna."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass

from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from alphanet_pl.runs.inputs import open_input
from alphanet_pl.runs.job import Progress
from alphanet_pl.sweeps.aims import Aim
from alphanet_pl.sweeps.composition import resolving
from alphanet_pl.sweeps.launching import multirun
from alphanet_pl.sweeps.plan import Plan
from alphanet_pl.sweeps.planner import literal
from alphanet_pl.sweeps.trials import Trial, Trials, register_launcher
from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)
_NO_STORAGE = (
    " Optuna 2's databases do not work with SQLAlchemy 2. Leave hydra.sweeper.storage out: a "
    "search resumes from its folder."
)


@dataclass(frozen=True)
class Search:
    """`signs` is 1 for an aim that is maximised. `stop` is why the sweeper gave up, if it did."""

    aims: Sequence[Aim]
    signs: Sequence[int]
    trials: Sequence[Trial]
    stop: str | None

    def ranked(self) -> list[Trial]:
        """The best first, and of trials that are one job, the earliest only."""
        first = {trial.folder: trial for trial in reversed(self.trials) if trial.figures}
        return sorted(first.values(), key=lambda t: ([-x for x in self._gains(t)], t.number))

    def best(self) -> list[Trial]:
        """One trial or, with several aims, each one that no other matches in all of them."""
        front: list[Trial] = []
        for trial in self.ranked():
            pairs = (zip(self._gains(each), self._gains(trial), strict=True) for each in front)
            if not any(all(a >= b for a, b in pair) for pair in pairs):
                front.append(trial)
        return front

    def _gains(self, trial: Trial) -> list[float]:
        return [sign * figure for sign, figure in zip(self.signs, trial.figures, strict=True)]


def run_search(plan: Plan, on_progress: Progress) -> Search:
    config, stop = _sweepers_config(plan), None
    signs = _directed(config.hydra.sweeper, plan)
    _require_measurable(plan)
    with multirun(plan) as callbacks, resolving(config):
        trials = Trials(plan, callbacks, on_progress)
        context = HydraContext(plan.composer.loader, callbacks)
        arguments = [each for each in config.hydra.overrides.task if not each.startswith("~")]
        try:
            sweeper = Plugins.instance().instantiate_sweeper(
                hydra_context=context,
                task_function=trials,
                config=config,
            )
            sweeper.sweep(arguments)
        except Exception as error:
            stop = " ".join(str(error.__cause__ or error).splitlines()[:3]) or type(error).__name__
            if not trials.done and isinstance(error, InputError | OSError):
                raise
            if not trials.done:
                mend = _NO_STORAGE if config.hydra.sweeper.get("storage") else ""
                raise InputError(
                    f"{plan.sweeper} did not start: {stop}\nCheck hydra.sweeper.*.{mend}"
                ) from error
    return Search(plan.aims, signs, trials.done, stop)


def _sweepers_config(plan: Plan) -> DictConfig:
    config = copy.deepcopy(plan.config)
    OmegaConf.set_readonly(config.hydra, False)
    with open_dict(config):
        config.hydra.sweep.dir = literal(plan.folder)
        config.hydra.launcher = None
        config.hydra.launcher = {"_target_": register_launcher()}
    return config


def _directed(sweeper: DictConfig, plan: Plan) -> list[int]:
    """Complete Optuna's settings, and return the sign of each aim."""
    if plan.sweeper != "OptunaSweeper":
        log.warning(f"Higher figures are better. Make sure that {plan.sweeper} maximises.")
        return [1] * len(plan.aims)
    for key in ("n_trials", "n_jobs"):
        if sweeper[key] < 1:
            raise InputError(f"hydra.sweeper.{key}={sweeper[key]} is not possible: use 1 or more.")
    # With a seed, the same command proposes the same trials, and so resumes from their folders.
    # A stored study goes on by itself, and would only repeat its first draws.
    if sweeper.storage is None and sweeper.sampler.get("seed", 0) is None:
        sweeper.sampler.seed = 0
    stated = sweeper.direction
    directions = list(stated) if OmegaConf.is_list(stated) else [stated] * len(plan.aims)
    if len(directions) != len(plan.aims) or {*directions} - {"maximize", "minimize"}:
        raise InputError(
            f"hydra.sweeper.direction={stated} is not possible: give maximize or minimize, once "
            "or for each figure of optimized_metric."
        )
    if "minimize" in directions:
        log.warning("Higher figures are better, so direction=minimize looks for the worst trial.")
    sweeper.direction = directions
    return [1 if direction == "maximize" else -1 for direction in directions]


def _require_measurable(plan: Plan) -> None:
    for job in {job.data: job for job in plan.jobs}.values():
        try:
            bundle = open_input(job.data, job.cache).bundle
        except (InputError, OSError):
            # Under Slurm, only the nodes may see the input.
            if plan.is_on_slurm:
                continue
            raise
        for aim in plan.aims:
            aim.require_measurable(bundle)
