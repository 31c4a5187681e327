"""A callback for real processes, by which a test acts in the middle of a job."""

import time
from pathlib import Path

from lightning import Callback


class PauseAfterTwoEpochs(Callback):
    def on_train_epoch_start(self, trainer, module):
        while trainer.current_epoch == 2 and not Path("go").exists():
            time.sleep(0.05)
