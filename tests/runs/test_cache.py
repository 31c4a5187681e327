import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

from alphanet_pl import InputError
from alphanet_pl.runs import job
from alphanet_pl.system import cache as cache_module
from alphanet_pl.system.cache import Cache
from tests.toy import classifier_bytes

VALUES = {"x": torch.arange(50_000.0)}


def never():
    pytest.fail("computed again")


def test_concurrent_writers_leave_one_whole_entry(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda _: Cache(tmp_path).stored(("a",), lambda: VALUES), range(32)))
    assert all(
        torch.equal(each["x"], VALUES["x"])
        for each in [*found, Cache(tmp_path).stored(("a",), never)]
    )
    assert len(list((tmp_path / "v1").iterdir())) == 1


@pytest.mark.parametrize("damage", [lambda b: b[:100], lambda b: b[:-1] + b"\x01", lambda b: b""])
def test_a_damaged_entry_is_made_again(tmp_path, damage):
    Cache(tmp_path).stored(("a",), lambda: VALUES)
    (path,) = (tmp_path / "v1").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert torch.equal(Cache(tmp_path).stored(("a",), lambda: VALUES)["x"], VALUES["x"])
    Cache(tmp_path).stored(("a",), never)


def test_the_oldest_entries_go_when_the_cache_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_module, "MAX_DISK_BYTES", 500_000)
    for age, key in enumerate("abc"):
        Cache(tmp_path).stored((key,), lambda: VALUES)
        os.utime(next((tmp_path / "v1").glob(f"{key}-*")), (age, age))
    assert sorted(path.name[0] for path in (tmp_path / "v1").iterdir()) == ["b", "c"]


def test_cold_warm_and_unwritable_caches_agree_and_data_is_not_touched(cli, toy):
    source = [*toy.save("data"), "epochs=2"]
    listing = sorted(Path("data").iterdir())
    Path("a_file").touch()
    for name, cache in (("cold", "cache"), ("warm", "cache"), ("none", "a_file/cache")):
        job._current.clear()
        cli.run(name, *source, f"paths.cache={cache}")
    assert classifier_bytes("cold") == classifier_bytes("warm") == classifier_bytes("none")
    kinds = {path.name.split("-")[0] for path in Path("cache/v1").iterdir()}
    assert kinds == {"means", "rare_scores", "val_scores", "top_classes", "nearest"}
    assert sorted(Path("data").iterdir()) == listing


def test_input_rewritten_with_its_size_and_date_meets_no_stale_cache(cli, toy):
    source = [*toy.save("data"), "epochs=2"]
    cli.run("first", *source)
    status, (features, labels) = Path("data/train.npz").stat(), toy.parts["train"]
    np.savez("data/train.npz", features=features[::-1], labels=labels)
    os.utime("data/train.npz", ns=(status.st_atime_ns, status.st_mtime_ns))
    cli.run("second", *source)
    cli.run("fresh", *source, "paths.cache=null")
    assert classifier_bytes("second") == classifier_bytes("fresh") != classifier_bytes("first")


def test_input_that_changes_during_a_job_is_not_cached(toy, tmp_path):
    from alphanet_pl.sweeps.plan import make_plan

    source = job.open_input(make_plan(toy.save(tmp_path / "data")).jobs[0].data, tmp_path / "cache")
    os.utime(tmp_path / "data/val.npz", (0, 0))
    with pytest.raises(InputError, match="changed while"):
        source.cache.stored(("a",), lambda: VALUES)
    assert not (tmp_path / "cache").exists()
