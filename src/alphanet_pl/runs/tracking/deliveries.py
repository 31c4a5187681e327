"""Where each job's logs ended up, shared between a sweep's processes and told to the user."""

import json
import logging
import shlex
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from pathlib import Path

from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import listed
from alphanet_pl.system.writing import write_json

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Delivery:
    """What became of one job in one logger.

    Without a `cause` it arrived. Otherwise it is in `offline_file`, or else in its folder only.
    """

    logger: str
    folder: str
    cause: str = ""
    offline_file: str | None = None


@dataclass(frozen=True)
class SweepLedger:
    """A hidden folder in which the jobs of one command note their deliveries and their lost time.

    Each note is a file of its own, so that workers and nodes need no lock. A note that cannot be
    written is dropped, as logging never fails a job.
    """

    folder: Path

    @staticmethod
    def current() -> "SweepLedger | None":
        """Return the ledger of the sweep that is running, if one is."""
        return _CURRENT.get()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Have the jobs that run inside the block use this ledger."""
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def add_lost_time(self, logger: str, seconds: float) -> None:
        """Note the time that a failed attempt at logging took."""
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
    """Give the jobs of a sweep one ledger, and end by saying which did not reach their loggers."""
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
    """Warn if a job did not reach its logger. In a sweep, that waits for the sweep's end."""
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
