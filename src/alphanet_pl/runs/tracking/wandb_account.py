"""Moved to logger_settings."""

from alphanet_pl.runs.tracking.logger_settings import has_wandb_key

__all__ = ["has_wandb_key"]
