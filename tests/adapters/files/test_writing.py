import os
import subprocess
import sys

import pytest

from alphanet_pl import InputError
from alphanet_pl.system.writing import replacing, write_text

KILLED = """
import os, sys
from pathlib import Path
from alphanet_pl.system.writing import replacing
with replacing(Path(sys.argv[1], "a.csv")) as file, replacing(Path(sys.argv[1], "b")) as folder:
    file.touch()
    folder.mkdir()
    (folder / "inside").touch()
    os._exit(0)
"""


@pytest.mark.system
@pytest.mark.skipif(os.name != "posix", reason="Elsewhere, leftovers are removed by their age.")
def test_a_killed_writers_leftovers_go_and_a_live_writers_stay(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path], check=True)
    assert len(list(tmp_path.iterdir())) == 2
    kept = [".notes.partial", ".c.0123abcd-1.0123abcd.partial"]
    for name in (*kept, ".old.0123abcd.partial"):
        (tmp_path / name).touch()
    for name in (".notes.partial", ".old.0123abcd.partial"):
        os.utime(tmp_path / name, (0, 0))
    with replacing(tmp_path / "slow") as scratch:
        scratch.touch()
        write_text(tmp_path / "quick", "")
    assert {path.name for path in tmp_path.iterdir()} == {*kept, "slow", "quick"}


def test_without_overwrite_a_file_that_appears_meanwhile_stays(tmp_path):
    def write():
        with replacing(tmp_path / "out", overwrite=False) as scratch:
            scratch.write_text("ours")
            (tmp_path / "out").write_text("theirs")

    with pytest.raises(InputError, match="left as it is"):
        write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]
