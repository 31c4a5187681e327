"""TensorBoard events for a finished job."""

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.settings import LoggerSettings
from alphanet_pl.runs.tracking.values import (
    coefficient_values,
    epoch_values,
    flat_config,
    summary_values,
)
from alphanet_pl.system.errors import import_extra


def send(run: Run, settings: LoggerSettings) -> None:
    import_extra("tensorboard", "tensorboard")
    from lightning.pytorch.loggers import TensorBoardLogger

    logger = TensorBoardLogger(run.folder, name="tensorboard", version="", default_hp_metric=False)
    logger.log_hyperparams(flat_config(run), summary_values(run))
    for epoch, values in epoch_values(run).items():
        logger.log_metrics(values, epoch)
    for key, coefficients in coefficient_values(run).items():
        logger.experiment.add_histogram(key, coefficients)
    logger.finalize("success")
