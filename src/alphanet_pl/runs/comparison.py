"""Every method on one bundle, and a recommendation from validation data alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.evaluation.bootstrap import interval, resampled_rare_scores
from alphanet_pl.evaluation.curve import Margins
from alphanet_pl.methods.budget import require_validation
from alphanet_pl.methods.cross_validation import held_out_margins
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import SHARED_KEYS
from alphanet_pl.methods.settings import METHODS
from alphanet_pl.runs.folder import METRICS, Run
from alphanet_pl.runs.inputs import open_input
from alphanet_pl.runs.job import record_failure, resources_of, run_job
from alphanet_pl.runs.outcome import problem_of
from alphanet_pl.runs.settings import Job
from alphanet_pl.system.errors import InputError

BASELINE = "baseline"
FOLDS = 5
RESAMPLES = 2000


@dataclass(frozen=True)
class RareScore:
    """`gain` is the paired interval of the difference from a plain shift of the baseline."""

    value: float
    gain: tuple[float, float]


@dataclass(frozen=True)
class Comparison:
    runs: dict[str, Run]
    failures: dict[str, str]
    test: dict[str, RareScore]
    held_out: dict[str, RareScore]

    @property
    def recommended(self) -> str | None:
        """The best on held-out validation folds; of equals, the plain shift."""
        ranked = sorted(self.runs.keys() & self.held_out.keys(), key=lambda n: (n != "shift", n))
        return max(ranked, key=lambda name: round(self.held_out[name].value, 9), default=None)


def contenders(stated: MethodSettings, shared: dict[str, object]) -> dict[str, MethodSettings]:
    """Each method with its defaults, except for the one whose settings the user stated."""
    found = {
        name: stated
        if isinstance(stated, kind)
        else kind.parse(
            {k: v for k, v in shared.items() if k in SHARED_KEYS & {*kind.model_fields}}
        )
        for name, kind in METHODS.items()
    }
    for name, rare_only in (("logit_adjust", False), ("logit_adjust_rare", True)):
        found[name] = found["logit_adjust"].model_copy(update={"rare_only": rare_only})
    return found


def compare(
    job: Job, methods: dict[str, MethodSettings], on_progress: Callable[[int, int], None]
) -> Comparison:
    """Run each method into a folder of its name inside the job's."""
    source = open_input(job.data, job.cache)
    resources = replace(resources_of(job, source, lambda *_: None), checkpoint=None)
    problem, budget = problem_of(source.bundle, job.choices.seed, resources), job.choices.budget
    if budget is not None:
        require_validation(problem, budget)
    val, test = (
        s if s and problem.splits.has_both_sides(s.labels) else None
        for s in (problem.val, source.bundle.test)
    )

    runs, failures, held_out = {}, {}, {}
    for done, (name, method) in enumerate(methods.items()):
        on_progress(done, len(methods))
        own = replace(job, folder=job.folder / name, method=method)
        try:
            runs[name], _ = run_job(own)
        except InputError as error:
            if (own.folder / METRICS).exists():
                raise
            record_failure(own, error)
            failures[name] = str(error)
            continue
        if val is not None:
            settings = method if budget is None else method.under_budget()
            held_out[name] = held_out_margins(
                problem, val, partial(_head, settings=settings), FOLDS
            )
    on_test = {
        name: problem.evaluate(run.head(), test).margins for name, run in runs.items() if test
    }
    return Comparison(
        runs,
        failures,
        rare_scores(problem, test, on_test) if test else {},
        rare_scores(problem, val, held_out) if val else {},
    )


def _head(problem: Problem, settings: MethodSettings) -> Head:
    return fit_method(problem, settings).head


def rare_scores(
    problem: Problem, samples: Samples, margins: dict[str, Margins]
) -> dict[str, RareScore]:
    baseline = problem.evaluate(problem.head, samples)
    margins = {BASELINE: baseline.margins, **margins}
    resampled = resampled_rare_scores(
        margins, (baseline.predictions == samples.labels).numpy(), RESAMPLES
    )
    base_accuracy = baseline.accuracy["top1"]["base"] or 0.0

    scores = {}
    for name, values in resampled.items():
        low, high = interval(values - resampled[BASELINE]).tolist()
        scores[name] = RareScore(
            float(margins[name].curve().rare_score(base_accuracy)), (low, high)
        )
    return scores
