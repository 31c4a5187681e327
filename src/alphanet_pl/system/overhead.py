"""Lightning's own cost in a step, which is a good part of one as short as AlphaNet's."""

from contextlib import nullcontext
from typing import Any

from lightning import LightningModule
from lightning.pytorch.profilers import PassThroughProfiler
from torch.optim import Optimizer

_NOTHING = nullcontext()


class NoProfiler(PassThroughProfiler):
    """Lightning's default starts a generator around each of a step's forty hooks."""

    def profile(self, action_name: str) -> Any:
        return _NOTHING


class LeanModule(LightningModule):
    """Behaves as any LightningModule does."""

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Optimizer) -> None:
        # PyTorch's own spends its time on wrappers for the profiler and the compiler.
        if type(optimizer).zero_grad is Optimizer.zero_grad:
            for group in optimizer.param_groups:
                for parameter in group["params"]:
                    parameter.grad = None
        else:
            optimizer.zero_grad()

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around every hook, and nn.Module's way is slow.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)
