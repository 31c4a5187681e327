"""Every part of wandb that this package uses and wandb does not promise to keep.

pyproject.toml bounds wandb's version for their sake. Its client has no public way to ask for a
stored key without rewriting the settings file, to learn that the server refused an upload, or to
give up on a run.
"""

import importlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import wandb

from alphanet_pl.system.errors import InputError

# A job takes seconds: too short for the machine's load, and for the usual 15 between writes.
SHORT_JOB_SETTINGS: dict[str, Any] = {
    "x_disable_stats": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    "x_transaction_log_flush_interval": 1.0,
}
# How the uploading process's errors begin when it drops data for good.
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
    """Return wandb's settings files joined with its variables, without starting its process."""
    return singleton().settings


def start_client() -> None:
    """Do the slow local work of a first `wandb.init`, which is no wait for a server."""
    wandb.setup()
    with suppress(ImportError):
        importlib.import_module("wandb.sdk.launch.inputs.internal")


def has_stored_key(host: str) -> bool:
    """Tell whether `wandb login` has stored a key for this host."""
    return read_netrc_auth(host=host) is not None


def require_uploaded(run: Any) -> None:
    """Raise unless the server took all of a finished online run.

    `run.finish()` returns normally after a refusal, which only the uploader's log records. The end
    of the run must be confirmed there, so a log that we cannot read never counts as success.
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
    """End the process that this one started for uploads. The next run starts another.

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
