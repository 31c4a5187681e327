"""The closing table of a search."""

from collections import Counter, defaultdict
from pathlib import Path

from alphanet_pl.cli.summaries import show_run
from alphanet_pl.cli.terminal import complain, say, show_table
from alphanet_pl.runs.folder import ERROR, Run
from alphanet_pl.sweeps.search import Search
from alphanet_pl.sweeps.trials import Trial
from alphanet_pl.system.errors import listed

_MOST_ROWS = 10


def show_search(search: Search, folder: Path) -> None:
    best, ranked = search.best(), search.ranked()
    if best:
        rows = [t for place, t in enumerate(ranked) if place < _MOST_ROWS or t in best]
        _show_trials(search, rows)
        say(
            "\nIn %, best first. The best of many validation figures is optimistic; no test figure "
            "had a part in the choice.\n"
        )
    for trial in best:
        title = "Best trial" if len(best) == 1 else "On the Pareto front: trial"
        say(f"{title} {trial.number}: {' '.join(trial.overrides)}\n  in {trial.folder}")
    if len(best) == 1 and best[0].folder is not None:
        say()
        show_run(Run.open(best[0].folder))
    counts = Counter(trial.status.state for trial in search.trials)
    say(
        f"\nTrials: {counts['finished']} run, {counts['skipped']} finished before, "
        f"{counts['failed']} failed. All are in {folder}"
    )
    _show_failures(search)


def _show_trials(search: Search, trials: list[Trial]) -> None:
    values = [dict(each.partition("=")[::2] for each in trial.overrides) for trial in trials]
    keys = list(dict.fromkeys(key for each in values for key in each))
    rows = [
        [
            str(trial.number),
            *(_short(each.get(key, "")) for key in keys),
            *(f"{figure:.2f}" for figure in trial.figures),
        ]
        for trial, each in zip(trials, values, strict=True)
    ]
    show_table(["trial", *keys, *map(str, search.aims)], rows)


def _short(value: str) -> str:
    try:
        return value if value.isdigit() else f"{float(value):.4g}"
    except ValueError:
        return value


def _show_failures(search: Search) -> None:
    failures = defaultdict(list)
    for trial in search.trials:
        if trial.status.state == "failed":
            failures[trial.status.message].append(trial.number)
    for message, numbers in failures.items():
        complain(f"\nFailed: trial {listed(numbers, 20)}\n{message}")
    if any(trial.folder and not trial.figures for trial in search.trials):
        complain(f"\nTracebacks are in each failed job's {ERROR}.")
    if search.stop:
        complain(f"\nThe search stopped: {search.stop}")
