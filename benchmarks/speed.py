"""Time and memory at the paper's scale, on generated features: python -m benchmarks.speed [PART]"""

import argparse
import shutil
import statistics
import tempfile
from functools import partial
from pathlib import Path

import torch

from alphanet_pl.methods.alphanet.neighbours import find_neighbours
from alphanet_pl.methods.alphanet.sampler import RhoSampler
from alphanet_pl.methods.resources import Resources
from alphanet_pl.runs.inputs import open_input
from alphanet_pl.runs.job import run_job
from alphanet_pl.runs.outcome import problem_of
from alphanet_pl.sweeps.plan import make_plan
from alphanet_pl.system.allocator import keep_freed_memory
from alphanet_pl.system.products import inner_products
from benchmarks.generated import generate, imagenet_counts, inaturalist_counts
from benchmarks.measuring import command, seconds, show
from tests.plain import PlainAlphaNet, train_plainly

STEPS, FEW, INPUTS, HIDDEN = 975, 136, 6 * 2048, 32


def floor(seeds=1, *, ours=False):
    """The first layer's two products for every step, for each of `seeds` trained side by side.

    For torch.mm the operands are in the layout that it is fastest with.
    """
    inputs, weight = torch.randn(FEW, INPUTS), torch.randn(seeds * HIDDEN, INPUTS)
    transposed, gradient = inputs.T.contiguous(), torch.randn(FEW, seeds * HIDDEN)
    steps = STEPS // seeds

    def run():
        for _ in range(steps):
            if ours:
                inner_products(inputs, weight), inner_products(gradient.T, inputs.T)
            else:
                weight @ transposed, transposed @ gradient

    return seconds(run) * STEPS / (steps * seeds)


def plain(job):
    bundle = open_input(job.data, None).bundle
    train, val, test = (
        (s.features.rows(torch.arange(len(s))), s.labels) for s in bundle.parts.values()
    )
    neighbours = find_neighbours(problem_of(bundle, 0, Resources()), job.method)
    model = PlainAlphaNet(bundle.head.weight, bundle.head.bias, bundle.splits.few, neighbours)
    sampler = RhoSampler(train[1], bundle.splits.base, 0.5, 0)

    def run():
        train_plainly(model, *train, sampler.epoch, 25, val)
        with torch.no_grad():
            model(test[0]).topk(5)

    return seconds(run)


def imagenet(data, out):
    source = generate(data / "imagenet", imagenet_counts(), 2048, 20, 50)
    sweep = [*source, "seed=range(6)", "paths.cache=null", f"hydra.sweep.dir={out}/sweep"]
    first, *jobs = make_plan(sweep, multirun=True).jobs
    cold = command(*source, f"paths.cache={out}/cache", f"hydra.run.dir={out}/cold")
    run_job(first)
    # Taken in turns, so that a change in the machine's load reaches both.
    floors, times = zip(*((floor(), seconds(partial(run_job, job))) for job in jobs), strict=True)
    unit, further = statistics.median(floors), statistics.median(times)

    def ratio(value):
        return f"{value:6.2f} s {value / unit:5.2f} × floor"

    show("floor (torch.mm; median of 5)", ratio(unit))
    show("the same products, by our kernel", ratio(floor(ours=True)))
    show("the same, ten seeds as one product, for each seed", ratio(floor(10, ours=True)))
    show(
        "each further job of a sweep (median of 5)", ratio(further), "2.2 ×", further <= 2.2 * unit
    )
    met = cold.seconds <= 9 * unit and cold.gigabytes <= 2.2
    show(
        "whole process, empty cache",
        f"{ratio(cold.seconds)} {cold.gigabytes:.2f} GB",
        "9 ×, 2.2 GB",
        met,
    )
    parallel = [
        command(
            "-m",
            *source,
            f"seed=range({jobs})",
            "hydra/launcher=joblib",
            f"paths.cache={out}/cache",
            f"hydra.sweep.dir={out}/p{jobs}",
        ).seconds
        for jobs in (4, 24)
    ]
    show("each further job under hydra/launcher=joblib", ratio((parallel[1] - parallel[0]) / 20))
    show("the plain equations: training, validation, test", ratio(plain(first)))


def other_commands(source, out, run, *settings):
    cache = f"paths.cache={out}/cache"
    show("blend", command(*source, *settings, cache, "method=blend", f"hydra.run.dir={out}/blend"))
    show("report", command("report", run, "--out", out / "report"))
    size = (out / "report/index.html").stat().st_size / 1e6
    show("the report's page", f"{size:6.1f} MB", "15 MB", size < 15)
    show("compare", command("compare", *source, *settings, cache, "--out", out / "compare"))


def imagenet_commands(data, out):
    source = generate(data / "imagenet", imagenet_counts(), 2048, 20, 50)
    command(*source, f"paths.cache={out}/cache", f"hydra.run.dir={out}/run")
    other_commands(source, out, out / "run")


def inaturalist(data, out):
    source = [
        "+experiment=inat_crt",
        *generate(data / "inaturalist", inaturalist_counts(), 2048, 0, 3),
        "data.name=generated",
    ]
    cost = command(*source, f"paths.cache={out}/cache", f"hydra.run.dir={out}/run")
    show("alphanet", cost, "300 s, 8 GB", cost.seconds < 300 and cost.gigabytes < 8)
    with_val = "data.val_from_test=0.34", "method=blend", f"hydra.run.dir={out}/blend_val"
    show(
        "blend, with a third of test as validation",
        command(*source, f"paths.cache={out}/cache", *with_val),
    )
    other_commands(source, out, out / "run")


def ride(data, out):
    source = generate(data / "ride", imagenet_counts(), 9216, 20, 50)
    for method in ("alphanet", "blend"):
        show(
            method,
            command(
                *source, f"method={method}", "paths.cache=null", f"hydra.run.dir={out}/{method}"
            ),
        )


def scaling(data, out):
    counts, costs, alone = imagenet_counts(), [], []
    run_job(make_plan(["epochs=1", "paths.cache=null", f"hydra.run.dir={out}/warm-up"]).jobs[0])
    for factor in (1, 10):
        source = generate(
            data / f"samples_{factor}", counts * factor, 256, 20 * factor, 50 * factor
        )
        source += [
            f"data.few_below={20 * factor}",
            f"data.many_above={100 * factor}",
            "paths.cache=null",
        ]
        costs.append(command(*source, f"hydra.run.dir={out}/s{factor}"))
        (job,) = make_plan([*source, f"hydra.run.dir={out}/alone{factor}"]).jobs
        alone.append(seconds(partial(run_job, job)))
        show(
            f"{factor} × the samples, at width 256",
            f"{costs[-1]}; {alone[-1]:.1f} s without start-up",
        )
    for name, growth in (
        ("", costs[1].seconds / costs[0].seconds),
        (", without start-up", alone[1] / alone[0]),
    ):
        show(f"time for ten times the samples{name}", f"{growth:6.1f} ×", "10 ×", growth <= 10)

    source, costs = generate(data / "imagenet", counts, 2048, 20, 50), []
    for jobs in (3, 30):
        costs.append(
            command(
                "-m",
                *source,
                f"seed=range({jobs})",
                "paths.cache=null",
                f"hydra.sweep.dir={out}/j{jobs}",
            )
        )
        show(f"{jobs} jobs in one process", costs[-1])
    growth, memory = costs[1].seconds / costs[0].seconds, costs[1].gigabytes / costs[0].gigabytes
    show("time for ten times the jobs", f"{growth:6.1f} ×", "10 ×", growth <= 10)
    show("memory for ten times the jobs", f"{memory:6.2f} ×", "1.05 ×", memory <= 1.05)


def demo(data, out):
    for launcher in ("basic", "joblib"):
        cost = command(
            "+sweep=main",
            f"hydra/launcher={launcher}",
            "paths.cache=null",
            f"hydra.sweep.dir={out}/{launcher}",
        )
        show(f"the demo's main table, 30 jobs, launcher {launcher}", f"{cost.seconds:6.1f} s")


PARTS = {
    part.__name__: part for part in (imagenet, scaling, demo, imagenet_commands, ride, inaturalist)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, default=Path("outputs/generated"), help="15 GB in all")
    options = parser.parse_args()
    keep_freed_memory()
    for name in options.parts or PARTS:
        kind = "real" if name == "demo" else "generated"
        print(f"\n{name}: {kind} features, {torch.get_num_threads()} threads", flush=True)
        scratch = Path(tempfile.mkdtemp())
        try:
            PARTS[name](options.data.absolute(), scratch)
        finally:
            shutil.rmtree(scratch)
