"""One job, from its config to its run folder."""

from alphanet_pl.runs.job import run_job as train

__all__ = ["train"]
