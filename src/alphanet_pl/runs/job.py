"""What `train` needs around a method: the job's input, its device, and its run folder."""

import io
import logging
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from alphanet_pl.adapters.data_settings import FIT_A_HEAD, DataSettings
from alphanet_pl.adapters.files.loading import input_files, load_bundle
from alphanet_pl.core.bundle import Bundle
from alphanet_pl.formats.text import read_versioned_json
from alphanet_pl.methods.interface import Resources
from alphanet_pl.methods.logistic import fit_first_head
from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.job_settings import Job, warn_once
from alphanet_pl.runs.outcome import Outcome
from alphanet_pl.runs.provenance import describe_code
from alphanet_pl.runs.record import RunRecord
from alphanet_pl.runs.tracking.job_loggers import JobLoggers
from alphanet_pl.runs.trainer_settings import build_callback
from alphanet_pl.system.cache import Cache
from alphanet_pl.system.devices import choose_device
from alphanet_pl.system.errors import InputError, explain, listed
from alphanet_pl.system.signals import raise_if_interrupted
from alphanet_pl.system.writing import folder_lock, write_json, write_text

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]
Stamps = dict[Path, tuple[int, ...] | None]


@dataclass(frozen=True)
class JobInput:
    """A bundle that was read from files, with its cache and the files' sizes and dates."""

    bundle: Bundle
    cache: Cache
    stamps: Stamps

    def require_unchanged(self) -> None:
        """Refuse to go on if a file has changed since it was read."""
        _require_unchanged(self.stamps)


# The last input stays open, as the jobs of a sweep share it.
_current: dict[tuple[DataSettings, Path | None], JobInput] = {}


def open_input(settings: DataSettings, cache_folder: Path | None) -> JobInput:
    """Read a job's input, unless it is the last one that was read and its files are unchanged."""
    stamps = {path: _stamp(path) for path in map(Path.absolute, input_files(settings))}
    key = (settings, cache_folder)
    if key not in _current or _current[key].stamps != stamps:
        _current.clear()
        cache = Cache(cache_folder, lambda: _require_unchanged(stamps))
        resources = Resources(cache=cache)
        bundle = load_bundle(settings, lambda train, count: fit_first_head(train, count, resources))
        _current[key] = JobInput(bundle, cache, stamps)
    return _current[key]


def _stamp(path: Path) -> tuple[int, ...] | None:
    """Return what changes when a file does. ctime catches a rewrite that keeps size and mtime."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _require_unchanged(stamps: Stamps) -> None:
    for path, stamp in stamps.items():
        if _stamp(path) != stamp:
            raise InputError(f"{path} changed while it was in use. Run the command again.")


def choose_resources(job: Job, source: JobInput, on_progress: Progress, gpu: int = 0) -> Resources:
    """Choose the device, threads and checkpoint file that a job's trainer settings ask for."""

    def progress(done: int, total: int) -> None:
        raise_if_interrupted()
        on_progress(done, total)

    trainer = job.trainer
    if trainer.threads:
        torch.set_num_threads(trainer.threads)
    is_named = isinstance(trainer.devices, tuple) and trainer.accelerator not in ("cpu", "mps")
    name = f"cuda:{trainer.devices[0]}" if is_named else trainer.accelerator  # type: ignore[index]
    return Resources(
        device=choose_device(name, gpu),
        cache=source.cache,
        score_bytes=int(trainer.score_memory_gb * 2**30),
        checkpoint=job.folder / files.CHECKPOINT if trainer.enable_checkpointing else None,
        checkpoint_seconds=trainer.checkpoint_seconds,
        on_progress=progress,
    )


@dataclass(frozen=True)
class JobFolder:
    """A job's run folder while the job holds its lock.

    Attributes:
        identity: the contents of job.json, which say what is run, by which code, on which data.
        was_finished: whether the folder already held this job's result.
    """

    job: Job
    identity: dict[str, Any]
    was_finished: bool
    _loggers: JobLoggers

    @contextmanager
    def tracking(self, resources: Resources) -> Iterator[Resources]:
        """Write messages to run.log, and yield the resources with the job's loggers attached."""
        with _logging_to(self.job.folder / files.LOG):
            yield replace(resources, watching=self._watching, on_history=self._loggers.on_history)

    def evaluate(self, outcome: Outcome) -> RunRecord:
        """Evaluate a method's head on validation and test data."""
        # Scores for decision rules would slow a sweep, unless the method is cross-fitted anyway.
        skips_scores = self.job.is_in_sweep and outcome.fit.held_out is None
        return RunRecord.from_outcome(self.identity, outcome, False if skips_scores else None)

    def save(self, record: RunRecord) -> None:
        """Write the results, which marks the run as finished."""
        metrics = record.metrics
        log.info(f"Finished {metrics['method']}: {metrics['chosen']}. {' '.join(metrics['notes'])}")
        record.write(self.job.folder)

    def finish(self) -> Run:
        """Remove what only an unfinished run needs, and send the run to its loggers."""
        for name in (files.CHECKPOINT, files.ERROR):
            (self.job.folder / name).unlink(missing_ok=True)
        run = Run.open(self.job.folder)
        self._loggers.finish(run)
        return run

    def _watching(self) -> dict[str, Any]:
        """Start the loggers, and return the Trainer's arguments that only observe."""
        job, saved_in = self.job, self.job.folder / "checkpoints"
        return job.trainer.watching(job.folder) | {
            "callbacks": [build_callback(*each, dirpath=saved_in) for each in job.watchers.items()],
            "logger": self._loggers.start() or False,
            "enable_autolog_hparams": False,
            "default_root_dir": job.folder,
        }


@contextmanager
def open_folder(job: Job, bundle: Bundle) -> Iterator[JobFolder]:
    """Lock a job's folder. Refuse one that holds another job's result or a user's own files."""
    identity = _identity(job, bundle.fingerprint)
    with folder_lock(job.folder), JobLoggers(job.folder, job.logger, identity) as loggers:
        was_finished = (job.folder / files.METRICS).exists()
        if was_finished:
            _require_same(job, Run.open(job.folder).metrics, bundle)
        else:
            _claim(job, identity)
        yield JobFolder(job, identity, was_finished, loggers)


def announce(job: Job) -> None:
    """Create a waiting job's folder, so that a report can list it as unfinished."""
    if not job.folder.exists():
        write_json(job.folder / files.JOB, _identity(job, None))


def record_failure(job: Job, error: Exception) -> None:
    """Write the error and its traceback into an unfinished job's folder."""
    if (job.folder / files.JOB).exists() and not (job.folder / files.METRICS).exists():
        with suppress(OSError):
            trace = "".join(traceback.format_exception(error))
            write_text(job.folder / files.ERROR, f"{explain(error)}\n\n{trace}")


def _identity(job: Job, fingerprint: str | None) -> dict[str, Any]:
    description = job.description
    return {
        "format": files.FORMAT,
        **description,
        "data": job.data_description,
        "fingerprint": fingerprint,
        "code": describe_code(description["settings"]),
    }


def _differences(earlier: dict[str, Any], identity: dict[str, Any]) -> list[str]:
    """List how an earlier job differs from this one, by the earlier job's values."""
    if earlier.get("method") != identity["method"]:
        return [f"method={earlier.get('method')}"]
    settings = earlier.get("settings", {})
    found = [
        f"{k}={settings.get(k)}" for k, v in identity["settings"].items() if settings.get(k) != v
    ]
    # Runs from before code was recorded have no hashes, and are taken to be unchanged.
    hashes = earlier.get("code", {}).get("targets", {})
    found += [
        f"other code for {target}"
        for target, digest in identity["code"]["targets"].items()
        if hashes.get(target, digest) != digest
    ]
    return found + (["other data"] if earlier.get("fingerprint") != identity["fingerprint"] else [])


def _require_same(job: Job, finished: dict[str, Any], bundle: Bundle) -> None:
    """Refuse to take a finished run for this job's unless settings, code and data are the same."""
    # A head that we fitted is not the user's input, and other versions fit it slightly differently.
    is_ours = job.data.classifier == FIT_A_HEAD
    head = str(finished.get("baseline_fingerprint")) if is_ours else bundle.head.digest
    identity = _identity(job, bundle.fingerprint_with(head))
    if differences := _differences(finished, identity):
        raise InputError(
            f"{job.folder} holds a finished run with {' and '.join(differences)}. It is left as it "
            "is. Choose another output folder, or delete that one."
        )
    if "code" not in finished and (targets := identity["code"]["targets"]):
        warn_once(
            f"Finished runs from an earlier release are reused. They do not record the code of "
            f"{listed(targets)}, so use another output folder if that has changed."
        )


def _claim(job: Job, identity: dict[str, Any]) -> None:
    """Write job.json, and delete what another unfinished job has left in the folder."""
    record = job.folder / files.JOB
    ours = [job.folder / name for name in (*files.RESULT_FILES, files.CHECKPOINT)]
    if not record.exists():
        for path in (*ours, job.folder / files.LOG, job.folder / files.ERROR):
            if path.exists():
                raise InputError(
                    f"{path} exists and is left as it is. Choose another output folder."
                )
    elif _differences(read_versioned_json(record, files.FORMAT), identity):
        for path in ours:
            path.unlink(missing_ok=True)
    write_json(record, identity)


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    """Append this attempt's messages to a log file. A failure to write it is ignored."""
    text, logger = io.StringIO(), logging.getLogger("alphanet_pl")
    handler, level = logging.StreamHandler(text), logger.level
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        log.info(f"Starting with at most {torch.get_num_threads()} threads.")
        yield
    except BaseException as error:
        log.info(f"Stopped: {explain(error)}")
        raise
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        with suppress(OSError):
            earlier = path.read_text("utf-8", "replace") if path.exists() else ""
            write_text(path, earlier + text.getvalue())
