"""One job, from top to bottom: config → data → module → Trainer → test → run folder.

alphanet-pl k=5 rho=0.5                    one job, with the defaults in conf/config.yaml
alphanet-pl -m rho=0.5,1 'seed=range(3)'   a sweep, which calls `train` for each job
"""

from collections.abc import Callable

from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.job import Progress, choose_resources, open_folder, open_input
from alphanet_pl.runs.job_settings import Job
from alphanet_pl.runs.outcome import run_method
from alphanet_pl.system.global_state import default_modes


@default_modes()
def train(
    job: Job,
    on_progress: Progress = lambda done, total: None,
    gpu: int = 0,
    on_start: Callable[[], None] = lambda: None,
) -> tuple[Run, bool]:
    """Run or resume a job, and return its run and whether that was already finished.

    `job` is the composed config, checked. `on_start` is called only if there is work to do.
    """
    data = open_input(job.data, job.cache)
    resources = choose_resources(job, data, on_progress, gpu)
    with open_folder(job, data.bundle) as folder:
        if not folder.was_finished:
            on_start()
            with folder.tracking(resources) as resources:
                # Fit. For method=alphanet this calls `fit_alphanet`, which never sees test data.
                outcome = run_method(data.bundle, job.method, job.choices, resources)
                # Test the corrected head beside the baseline, and save both results.
                record = folder.evaluate(outcome)
                data.require_unchanged()
                folder.save(record)
        return folder.finish(), folder.was_finished


def fit_alphanet(problem: Problem, settings: AlphaNetSettings) -> Fit:
    """Train AlphaNet, and return the head of the epoch that did best on validation data."""
    # These import Lightning, which the other methods should not have to wait for.
    from alphanet_pl.alphanet.callbacks import BestEpoch
    from alphanet_pl.alphanet.checkpoints import find_resumable
    from alphanet_pl.methods import alphanet

    with alphanet.seed_own_code(problem, settings):
        datamodule = alphanet.build_datamodule(problem, settings)
        model = alphanet.build_model(datamodule, settings, problem.objective)
        best = BestEpoch(settings, problem.resources.on_history, keeps_trials=settings.is_plain)
        callbacks = [best, *alphanet.build_callbacks(problem, settings)]
        with alphanet.build_trainer(problem, settings, callbacks) as trainer:
            checkpoint = find_resumable(problem.resources.checkpoint)
            trainer.fit(model, datamodule=datamodule, ckpt_path=checkpoint)

        best.restore(model)
        fit = alphanet.collect_fit(model, best, problem, settings)
    alphanet.check_saved_head(fit.head, best, problem, settings)
    return fit
