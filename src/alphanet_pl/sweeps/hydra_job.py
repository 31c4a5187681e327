"""Running a job with Hydra's saved config, HydraConfig, environment, logging and callbacks.

Hydra's own run_job would make the folder before the input is checked, overwrite a finished run's
config, and change the working folder that the job's paths are relative to.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.job import Progress, record_failure
from alphanet_pl.runs.tracking.job_loggers import as_rank_zero
from alphanet_pl.sweeps.composition import resolving
from alphanet_pl.sweeps.hydra_internals import (
    Callbacks,
    configure_log,
    current_config,
    env_override,
)
from alphanet_pl.sweeps.job_configs import PlannedJob
from alphanet_pl.sweeps.loader import PACKAGE
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.signals import raise_if_interrupted
from alphanet_pl.system.writing import write_text
from alphanet_pl.train import train

log = logging.getLogger(__name__)


def make_callbacks(config: DictConfig) -> Callbacks:
    """Instantiate `hydra.callbacks`."""
    try:
        with resolving(config):
            return Callbacks(config)
    except HydraException as error:
        reason = " ".join(str(error).splitlines()[:2])
        raise InputError(
            f"hydra.callbacks cannot be made: {reason} Check each _target_."
        ) from error


def run_single(planned: PlannedJob, on_progress: Progress) -> tuple[Run, bool]:
    """Run a job outside a sweep, and return what `train` does."""
    config, result = planned.config(), JobReturn()
    callbacks, named = make_callbacks(config), {"config_name": config.hydra.job.config_name}
    callbacks.on_run_start(config, **named)
    try:
        return run_planned(planned, callbacks, on_progress, result=result)
    finally:
        callbacks.on_run_end(config, job_return=result, **named)


def run_planned(
    planned: PlannedJob,
    callbacks: Callbacks,
    on_progress: Progress = lambda done, total: None,
    gpu: int = 0,
    result: JobReturn | None = None,
) -> tuple[Run, bool]:
    """Run a job as Hydra would, and return what `train` does.

    A job that has already finished is not started, so its callbacks are not called.
    """
    job, result = planned.job, result or JobReturn()
    # Copying a config is slow, and only callbacks could keep or change it.
    config = planned.config() if callbacks.callbacks else planned.shared_config()
    with ExitStack() as stack:
        stack.enter_context(_as_current(config))

        def on_start() -> None:
            _save(config, job.folder)
            stack.enter_context(_job_logging(config))
            callbacks.on_job_start(config, task_function=train)
            stack.callback(callbacks.on_job_end, config, result)

        if callbacks.callbacks:
            _describe(result, config)
        try:
            run, was_finished = train(job, on_progress, gpu, on_start)
        except BaseException as error:
            result.status, result.return_value = JobStatus.FAILED, error
            if isinstance(error, Exception):
                raise_if_interrupted()
                record_failure(job, error)
            raise
        result.status, result.return_value = JobStatus.COMPLETED, run.metrics
    return run, was_finished


@contextmanager
def _as_current(config: DictConfig) -> Iterator[None]:
    with resolving(config):
        environment = dict(config.hydra.job.env_set)
    with current_config(config), env_override(environment), as_rank_zero():
        yield


@contextmanager
def _job_logging(config: DictConfig) -> Iterator[None]:
    root = logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    configure_log(config.hydra.job_logging, config.hydra.verbose)
    try:
        yield
    finally:
        for handler in {*root.handlers} - {*handlers}:
            handler.close()
        root.setLevel(level)
        root.handlers[:] = handlers


def _describe(result: JobReturn, config: DictConfig) -> None:
    """Fill in the fields of a job's result that Hydra's callbacks expect."""
    result.cfg = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    result.hydra_cfg = OmegaConf.masked_copy(config, "hydra")
    result.overrides = list(config.hydra.overrides.task)
    result.working_dir, result.task_name = str(Path.cwd()), config.hydra.job.name


def _save(config: DictConfig, folder: Path) -> None:
    """Save the config in the job's .hydra folder, unless another program's config is there."""
    if config.hydra.output_subdir is None:
        return
    subfolder = folder / config.hydra.output_subdir
    paths = [subfolder / f"{name}.yaml" for name in ("hydra", "config", "overrides")]
    if any(path.exists() for path in paths) and not is_our_config(paths[0]):
        log.warning(f"{subfolder} holds another program's config, so this run's is not saved.")
        return
    written: Any = OmegaConf.to_container(config, enum_to_str=True)
    hydra = written.pop("hydra")
    for path, content in zip(
        paths, ({"hydra": hydra}, written, hydra["overrides"]["task"]), strict=True
    ):
        write_text(path, yaml.dump(content, Dumper=_Dumper, allow_unicode=True, sort_keys=False))


class _Dumper(getattr(yaml, "CDumper", yaml.Dumper)):  # type: ignore[misc]
    """A dumper whose output OmegaConf reads back, and which is far faster than its `to_yaml`."""

    def represent_text(self, text: str) -> Any:
        """Quote text such as 1e-3, which OmegaConf reads as a number although PyYAML does not."""
        style = "'" if re.match(r"[-+.]*\d", text) else None
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def is_our_config(path: Path) -> bool:
    """Return True if a saved Hydra config lists this package among its sources."""
    return path.is_file() and PACKAGE.encode() in path.read_bytes()
