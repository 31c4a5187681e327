"""The private parts of wandb that this package uses, which is why wandb's version is bounded.

wandb has no public way to look up a stored key without rewriting the settings file, to learn that
the server refused an upload, or to abandon a run.
"""

import importlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import wandb

from alphanet_pl.system.errors import InputError

# A job takes seconds, which is too short for system metrics or for wandb's 15-second flushes.
SHORT_JOB_SETTINGS: dict[str, Any] = {
    "x_disable_stats": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    "x_transaction_log_flush_interval": 1.0,
}
# The uploader's error messages start with one of these when it has dropped data for good.
_LOST_DATA = (
    "filestream: fatal error",
    "sender: failed to log artifact",
    "file transfer: upload: failed",
    "runfiles: CreateRunFiles",
)


def _unsupported(error: Exception) -> InputError:
    return InputError(
        f"wandb {wandb.__version__} lacks a part that alphanet_pl needs ({error}). Install a "
        "version that has it: pip install 'wandb>=0.31,<0.32'"
    )


try:
    from wandb.sdk.lib.wbauth import read_netrc_auth
    from wandb.sdk.wandb_setup import singleton

    for _name in SHORT_JOB_SETTINGS:
        wandb.Settings.model_fields[_name]
except (ImportError, KeyError) as error:
    raise _unsupported(error) from error


def read_settings() -> wandb.Settings:
    """Return wandb's settings from its files and variables, without starting its process."""
    return singleton().settings


def start_client() -> None:
    """Do the slow local part of the first `wandb.init`, so that it is not counted as waiting."""
    wandb.setup()
    with suppress(ImportError):
        importlib.import_module("wandb.sdk.launch.inputs.internal")


def has_stored_key(host: str) -> bool:
    """Return True if `wandb login` has stored a key for this host."""
    return read_netrc_auth(host=host) is not None


def require_uploaded(run: Any) -> None:
    """Raise unless the server accepted all of a finished online run.

    `run.finish()` returns normally after a refusal, which only the uploader's log records. That log
    must also confirm the end of the run, so an unreadable log never counts as success.
    """
    is_ending = has_ended = False
    for line in Path(run.settings.log_internal).read_text("utf-8", "replace").splitlines():
        try:
            entry = json.loads(line)
        except ValueError:
            continue
        if entry["level"].startswith("ERROR") and entry["msg"].startswith(_LOST_DATA):
            raise ConnectionError(entry["msg"].partition(" url=")[0][:200])
        is_ending = is_ending or entry.get("complete") is True
        has_ended = has_ended or (is_ending and entry["msg"] == "filestream: request sent")
    if not has_ended:
        raise ConnectionError("the server did not confirm the end of the run")


def kill_uploader() -> None:
    """Kill wandb's upload process. The next run starts a new one.

    It would otherwise keep a failed run's id in use, and wait for the server when Python exits.
    """
    session: Any = singleton()
    try:
        for run in session._active_runs:
            if run._run_status_checker:
                run._run_status_checker.stop()
        service = session._connection and session._connection._proc
        if service:
            service._process.kill()
    except AttributeError as error:
        raise _unsupported(error) from error
    # This exits with the killed process's status.
    with suppress(Exception, SystemExit):
        wandb.teardown()
    if service:
        # The teardown waits for it only if it gets as far as that.
        service.join()
    os.environ.pop("WANDB_SERVICE", None)
