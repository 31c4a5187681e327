"""The `trainer` and `callbacks` groups, split into what can change a result and what cannot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator

from alphanet_pl.methods.alphanet_settings import TrainingOptions
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.settings import TARGET, Target, build

NO_DDP = (
    "A job uses one device: it takes seconds, and DDP would count some test samples twice. "
    "To use several GPUs, spread a sweep over them: -m hydra/launcher=joblib on one machine, or "
    "hydra/launcher=slurm_gpu on a cluster"
)
_OWN_TRAINER = "For that, use your own Trainer with alphanet_pl.AlphaNet"
_UNSUPPORTED = {
    **dict.fromkeys(("strategy", "num_nodes", "sync_batchnorm", "use_distributed_sampler"), NO_DDP),
    **dict.fromkeys(("plugins", "barebones", "model_registry"), _OWN_TRAINER),
    **dict.fromkeys(
        ("limit_test_batches", "limit_predict_batches", "inference_mode"),
        "A job evaluates its final head on all the data, outside the Trainer",
    ),
    **dict.fromkeys(
        ("overfit_batches", "reload_dataloaders_every_n_epochs"),
        "Every epoch is drawn afresh. For short epochs use trainer.limit_train_batches",
    ),
    "logger": "Use logger=csv, tensorboard or wandb, or +logger._target_=package.Class",
    "enable_autolog_hparams": "A job's settings always go to its logger",
    "callbacks": "Use callbacks=NAME, or +callbacks.NAME._target_=package.Class",
    "default_root_dir": "Use hydra.run.dir",
}
# Configs from other projects often state these values, which every job has anyway.
_FIXED = {
    "strategy": "auto",
    "num_nodes": 1,
    "sync_batchnorm": False,
    "inference_mode": True,
    "overfit_batches": 0,
    TARGET: "lightning.pytorch.trainer.Trainer",
}
_WATCHING = {
    *("enable_progress_bar", "enable_model_summary", "num_sanity_val_steps"),
    *("log_every_n_steps", "detect_anomaly"),
}
_WATCHERS = {
    *("ModelCheckpoint", "LearningRateMonitor", "DeviceStatsMonitor", "ThroughputMonitor"),
    *("TQDMProgressBar", "RichProgressBar", "ModelSummary", "RichModelSummary"),
}


class TrainerSettings(TrainingOptions):
    """The `trainer` group. Only the inherited fields can change a result, and identify a job."""

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: int | tuple[Annotated[int, Field(ge=0)], ...] | Literal["auto"] = 1
    threads: int | None = Field(None, ge=1, le=4096)
    score_memory_gb: float = Field(2.0, ge=0)
    checkpoint_seconds: float = Field(1.0, ge=0)
    enable_checkpointing: bool = True
    enable_progress_bar: bool = False
    enable_model_summary: bool = False
    num_sanity_val_steps: int = Field(0, ge=-1)
    log_every_n_steps: int = Field(50, ge=0)
    profiler: Literal["simple", "advanced", "pytorch"] | None = None
    detect_anomaly: bool = False

    @field_validator("devices")
    @classmethod
    def _one_device(cls, devices: Any) -> Any:
        if devices not in (1, "auto") and not (isinstance(devices, tuple) and len(devices) == 1):
            raise ValueError(NO_DDP[0].lower() + NO_DDP[1:])
        return devices

    @classmethod
    def from_group(cls, values: Mapping[str, Any]) -> Self:
        """Check the group, and say what to use in place of an argument that jobs do not take."""
        stated = {k: v for k, v in values.items() if k not in _FIXED or v != _FIXED[k]}
        for key in stated.keys() & _UNSUPPORTED:
            raise InputError(f"trainer.{key}={stated[key]} is not supported. {_UNSUPPORTED[key]}.")
        return cls.parse(stated, "trainer.")

    def watching(self, folder: Path) -> dict[str, Any]:
        """Return the arguments of Lightning's Trainer that only observe a run."""
        options = self.model_dump(include=_WATCHING)
        if self.profiler:
            from lightning.pytorch import profilers

            # Without a file name, its report would go to Lightning's log, which is silenced.
            kind = {"simple": "Simple", "advanced": "Advanced", "pytorch": "PyTorch"}[self.profiler]
            options["profiler"] = getattr(profilers, f"{kind}Profiler")(folder, "profile")
        return options


def split_callbacks(group: Mapping[str, Any]) -> tuple[dict[str, Target], dict[str, Target]]:
    """Split callbacks into those that may change a result, and Lightning's own that only observe.

    Each is built once here, so that a mistake shows before any work.
    """
    named = {"callback": group} if TARGET in group else group
    acting: dict[str, Target] = {}
    watching: dict[str, Target] = {}
    for name, config in named.items():
        if config is not None:
            kind = type(build_callback(name, config))
            only_watches = kind.__module__.startswith("lightning.") and kind.__name__ in _WATCHERS
            (watching if only_watches else acting)[name] = dict(config)
    return acting, watching


def build_callback(name: str, config: Mapping[str, Any], **offered: Any) -> Any:
    """Build a callback from its config, with those `offered` arguments that it takes."""
    from lightning import Callback

    return build(config, f"callbacks.{name}", Callback, **offered)
