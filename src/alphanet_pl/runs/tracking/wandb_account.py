"""Whether W&B is to be used online, as the library itself would decide it."""

import logging
from typing import Literal

from alphanet_pl.runs.tracking.logger_settings import LoggerSettings

log = logging.getLogger(__name__)

SYNC = "Upload them with `wandb sync`."


def wandb_mode(settings: LoggerSettings) -> Literal["online", "offline", "disabled"]:
    """Never online without a key, since W&B would then ask for one and a batch job would hang."""
    import wandb

    # The library's settings join WANDB_MODE with what `wandb offline` and `wandb disabled` wrote.
    asked = wandb.setup().settings.mode if settings.mode == "auto" else settings.mode
    if asked == "disabled":
        return "disabled"
    if asked in ("offline", "dryrun"):
        return "offline"
    if has_wandb_key():
        return "online"
    log.warning(f"There is no W&B key, so runs are logged offline. {SYNC}")
    return "offline"


def has_wandb_key() -> bool:
    """`wandb.login` would tell too, but it rewrites the user's settings file."""
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    known = wandb.setup().settings
    return bool(known.api_key or known.identity_token_file or read_netrc_auth(host=known.base_url))
