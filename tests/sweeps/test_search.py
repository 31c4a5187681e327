"""Real sweeps with hydra-optuna-sweeper, and with another plugin."""

import json
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper

from alphanet_pl.runs.folder import Run
from tests.system.processes import start
from tests.toy import classifiers

pytestmark = pytest.mark.system

OPTUNA = ["hydra/sweeper=optuna", "hydra.sweep.dir=search"]
SHIFTS = ["method=shift", "method.amount=interval(-3,9)"]


def figures(measure, split):
    runs = map(Run.open, (path.parent for path in Path("search").glob("*/metrics.json")))
    return {run.folder: run.validation[measure][split] for run in runs}


def best_folder(out):
    return Path(re.search(r"Best trial \d+: .*\n  in (.*)", out)[1])


def test_optuna_maximises_a_validation_figure_and_resumes(cli, toy):
    search = [*toy.save("data"), *OPTUNA, *SHIFTS, "optimized_metric=val/f1_macro"]
    out = cli(*search, "hydra.sweeper.n_trials=12").out
    found = figures("f1_macro", "overall")
    assert len(found) == 12
    assert found[best_folder(out)] == max(found.values()) > min(found.values())
    results = yaml.safe_load(Path("search/optimization_results.yaml").read_text())
    assert results["best_value"] == max(found.values())
    assert "12 run, 0 finished before, 0 failed" in out

    shutil.rmtree(best_folder(out))
    assert "3 run, 11 finished before" in cli(*search, "hydra.sweeper.n_trials=14").out


def test_alphanet_is_searched_from_a_config_for_the_objective(cli, toy, write):
    write(
        "conf/search/mine.yaml",
        "# @package _global_\ndefaults: [override /hydra/sweeper: optuna]\n"
        "hydra:\n  sweeper:\n    n_trials: 3\n    params:\n      rho: interval(0.1,2)\n"
        "      trainer.max_epochs: range(5,7)\n      method.lr: tag(log,interval(1e-3,0.1))\n"
        "      k: 2,3\n",
    )
    stated = ["-cd", "conf", "+search=mine", "k=4", "objective=accuracy", "hydra.sweep.dir=search"]
    out = cli(*toy.save("data"), *stated).out
    assert "val/top1/overall" in out
    found = figures("top1", "overall")
    assert found[best_folder(out)] == max(found.values())
    settings = [Run.open(folder).settings for folder in found]
    assert len({each["lr"] for each in settings}) == 3
    assert all(each["k"] == 4 and each["epochs"] in (5, 6, 7) for each in settings)


@pytest.mark.parametrize("seeds", ["seed=range(3)", "+seeds=three"])
def test_a_trial_is_the_mean_over_its_seeds(cli, toy, write, seeds):
    preset = "# @package _global_\nhydra: {sweeper: {params: {seed: '0,1,2'}}}"
    write("conf/seeds/three.yaml", preset)
    search = ["rho=interval(0.5,2)", "epochs=1", "method.lr=0.1", "hydra.sweeper.n_trials=1"]
    cli(*toy.save("data"), *OPTUNA, *search, seeds, "-cd", "conf")
    found = figures("balanced_accuracy", "overall")
    assert sorted(Run.open(folder).settings["seed"] for folder in found) == [0, 1, 2]
    told = yaml.safe_load(Path("search/optimization_results.yaml").read_text())
    assert list(told["best_params"]) == ["rho"]
    assert told["best_value"] == pytest.approx(sum(found.values()) / 3)
    assert len(set(found.values())) > 1


def test_a_method_fitted_on_validation_data_is_searched_by_its_held_out_figure(cli, toy):
    search = ["method=stack", "method.penalty=interval(0.1,1)", "hydra.sweeper.n_trials=1"]
    metrics = Run.open(best_folder(cli(*toy.save("data"), *OPTUNA, *search).out)).metrics
    told = yaml.safe_load(Path("search/optimization_results.yaml").read_text())["best_value"]
    assert told == metrics["held_out"]["balanced_accuracy"]["overall"]
    assert told != metrics["result"]["val"]["balanced_accuracy"]["overall"]


def test_several_figures_give_a_pareto_front(cli, toy):
    aims = ["optimized_metric=[val/few,val/base]", "hydra.sweeper.n_trials=8"]
    out = cli(*toy.save("data"), *OPTUNA, *SHIFTS, *aims).out
    few, base = figures("top1", "few"), figures("top1", "base")
    front = {(few[Path(f)], base[Path(f)]) for f in re.findall(r"Pareto.*\n  in (.*)", out)}
    solutions = yaml.safe_load(Path("search/optimization_results.yaml").read_text())["solutions"]
    assert front == {tuple(each["values"]) for each in solutions}
    assert len(front) > 1


@pytest.mark.usefixtures("package")
def test_failed_trials_do_not_stop_the_search_unless_asked(cli, toy):
    search = [*toy.save("data"), *OPTUNA, "method._target_=mine.lift", "hydra.sweeper.n_trials=6"]
    finished = cli.attempt(*search, "method.amount=13,2")
    assert finished.status == 1
    assert "unlucky" in finished.err
    assert "stopped" not in finished.err
    assert "no out-of-fold results" in finished.err
    assert Run.open(best_folder(finished.out)).settings["amount"] == 2
    strict = cli.attempt(*search, "method.amount=13,2", "hydra.sweeper.max_failure_rate=0")
    assert "The search stopped" in strict.err
    hopeless = cli.attempt(*search, "method.amount=13", "budget=1,2")
    assert (hopeless.status, "Best" in hopeless.out) == (1, False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("k=2,3 optimized_metric=test/top1/few", "test data"),
        ("k=2,3 optimized_metric=[val/few,result.test.top1.base]", "test data"),
        ("k=2,3 optimized_metric=val/loss", "f1_macro"),
        ("k=2,3 data.use_val=false", "needs validation data"),
        ("k=2,3 data.many_above=9999 optimized_metric=val/many", "no sample of a many class"),
        ("k=range(0,4)", "k=0"),
        ("k=interval(1,4)", "k=1.0"),
        ("rho=tag(log,interval(0,1))", "above 0"),
        ("metric=cosine,manhattan", "manhattan"),
        ("k=3 seed=0,1", "nothing to search"),
        ("k=2,3 seed=interval(0,3)", "are not searched"),
        ("k=2,3 hydra.sweeper.n_jobs=0", "n_jobs=0"),
        ("k=2,3 hydra.sweeper.direction=up", "direction=up"),
    ],
)
def test_a_bad_search_is_refused_before_any_work(cli, arguments, cause):
    assert cause in cli.refusal(*OPTUNA, *arguments.split())
    assert not list(Path().iterdir())


def test_test_data_cannot_pass_for_validation_data(cli, toy):
    toy.parts["val"] = toy.parts["test"]
    assert "never tunes" in cli.refusal(*toy.save("data"), *OPTUNA, *SHIFTS)


class TwoShifts(Sweeper):
    __module__ = "hydra_plugins.two_shifts"

    def setup(self, *, hydra_context, task_function, config):
        self.hydra_context, self.config = hydra_context, config
        self.launcher = Plugins.instance().instantiate_launcher(
            hydra_context, task_function, config
        )

    def sweep(self, arguments):
        batch = [[*arguments, f"method.amount={amount}"] for amount in (0, 4)]
        self.validate_batch_is_legal(batch)
        told = [each.return_value for each in self.launcher.launch(batch, initial_job_idx=0)]
        Path("told.json").write_text(json.dumps(told))


def test_any_sweeper_plugin_is_told_the_figure(cli, toy, monkeypatch):
    monkeypatch.setitem(sys.modules, TwoShifts.__module__, SimpleNamespace(TwoShifts=TwoShifts))
    Plugins.instance().register(TwoShifts)
    node = {"_target_": "hydra_plugins.two_shifts.TwoShifts"}
    ConfigStore.instance().store("two_shifts", node, group="hydra/sweeper")
    stated = ["hydra/sweeper=two_shifts", "method=shift", "optimized_metric=few"]
    cli(*toy.save("data"), *stated, "hydra.sweep.dir=search")
    assert json.loads(Path("told.json").read_text()) == sorted(figures("top1", "few").values())


def test_a_search_through_joblib_is_the_same_search(cli, toy):
    search = [*toy.save("data"), *OPTUNA, *SHIFTS, "hydra.sweeper.n_trials=4"]
    cli(*search, "hydra.sweep.dir=plain")
    out, err = start(*search, "hydra/launcher=joblib").communicate(timeout=300)
    assert "4 run" in out, err
    assert classifiers("search") == classifiers("plain")
