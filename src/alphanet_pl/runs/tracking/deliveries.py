"""The record of which loggers received each job, and the warnings about those that did not."""

import json
import logging
import shlex
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import listed
from alphanet_pl.system.writing import write_json

log = logging.getLogger(__name__)

MARKER_FORMAT = 1


@dataclass(frozen=True)
class Marker:
    """A hidden file in a run folder, which says that the results were sent to `address`."""

    path: Path
    address: Mapping[str, Any] = field(default_factory=dict)

    def exists(self) -> bool:
        """Return True if an earlier command sent the finished run to this address."""
        try:
            content = self.path.read_bytes()
            # Markers were empty files before they had a format.
            return not content or json.loads(content) == {"format": MARKER_FORMAT, **self.address}
        except (OSError, ValueError):
            return False

    def write(self) -> None:
        """Record that the finished run has arrived."""
        write_json(self.path, {"format": MARKER_FORMAT, **self.address})


@dataclass(frozen=True)
class Delivery:
    """The outcome of sending one job to one logger.

    `cause` says why it did not arrive, and is empty if it did. `offline_file` is the file that
    `wandb sync` can upload in its place.
    """

    logger: str
    folder: str
    cause: str = ""
    offline_file: str | None = None


@dataclass(frozen=True)
class SweepLedger:
    """A hidden folder where a sweep's jobs record their deliveries and the time lost to failures.

    Each entry is a separate file, so workers on different nodes need no lock. An entry that cannot
    be written is dropped, because logging must never fail a job.
    """

    folder: Path

    @staticmethod
    def current() -> "SweepLedger | None":
        """Return the ledger of the sweep that is running, if one is."""
        return _CURRENT.get()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make the jobs that run inside the block use this ledger."""
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def add_lost_time(self, logger: str, seconds: float) -> None:
        """Record the time that a failed attempt at logging took."""
        name = f"{seconds:.6f}_{uuid.uuid4().hex[:8]}"
        with suppress(OSError):
            write_json(self.folder / digest_of(logger) / name, logger)

    def lost_time(self, logger: str) -> float:
        """Return the seconds that all jobs together have lost to a logger."""
        notes = self.folder.glob(f"{digest_of(logger)}/[0-9]*")
        return sum(float(note.name.partition("_")[0]) for note in notes)


_CURRENT: ContextVar[SweepLedger | None] = ContextVar("sweep_ledger", default=None)


@contextmanager
def reporting_deliveries(sweep: Path) -> Iterator[None]:
    """Give a sweep's jobs a shared ledger, and finally warn about any that were not logged."""
    ledger = SweepLedger(sweep.absolute() / f".logging-{uuid.uuid4().hex[:8]}")
    try:
        with ledger.in_use():
            yield
    finally:
        by_logger = defaultdict(list)
        for path in ledger.folder.glob("[!.]*.json"):
            delivery = Delivery(**json.loads(path.read_bytes()))
            by_logger[delivery.logger].append(delivery)
        for logger, deliveries in sorted(by_logger.items()):
            _report_sweep(logger, sorted(deliveries, key=lambda each: each.folder), sweep)
        shutil.rmtree(ledger.folder, ignore_errors=True)


def report(delivery: Delivery) -> None:
    """Warn if a job did not reach its logger. In a sweep, the warning waits until the end."""
    if ledger := SweepLedger.current():
        with suppress(OSError):
            name = digest_of(delivery.logger, delivery.folder)
            write_json(ledger.folder / f"{name}.json", asdict(delivery))
            return
    if delivery.offline_file:
        log.warning(
            f"This job is not on {delivery.logger}'s server ({delivery.cause}). It is logged "
            f"offline. To upload it, run the same command into the same folder, or: "
            f"wandb sync {shlex.quote(delivery.offline_file)}"
        )
    elif delivery.cause:
        log.warning(
            f"Results are saved, but {delivery.logger} did not get them ({delivery.cause}). "
            "Run the same command into the same folder to send them again."
        )


def _report_sweep(logger: str, deliveries: Sequence[Delivery], sweep: Path) -> None:
    """Warn once about all the jobs that one logger lacks."""

    def describe(jobs: Sequence[Delivery]) -> str:
        names = [Path(each.folder).relative_to(sweep) for each in jobs]
        which = "" if len(jobs) == len(deliveries) else f": {listed(names, 20)}"
        return f"{len(jobs)} of {len(deliveries)} jobs ({jobs[0].cause}){which}"

    again = f"run the same command with hydra.sweep.dir={shlex.quote(str(sweep))}"
    if offline := [each for each in deliveries if each.offline_file]:
        depths = {len(Path(each.folder).relative_to(sweep).parts) for each in offline}
        root = shlex.quote(str(sweep))
        patterns = " ".join(f"{root}/{'*/' * n}wandb/offline-run-*" for n in sorted(depths))
        log.warning(
            f"{logger}'s server lacks {describe(offline)}. These are logged offline. To upload "
            f"them, {again}, or: wandb sync {patterns}"
        )
    if missing := [each for each in deliveries if each.cause and not each.offline_file]:
        log.warning(
            f"Results are saved, but {logger} did not get those of {describe(missing)}. To send "
            f"them, {again}."
        )
