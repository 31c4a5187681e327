"""The commands, the Python example and the links in the docs."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from alphanet_pl.cli.main import COMMANDS
from alphanet_pl.sweeps.plan import make_plan
from tests.toy import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These need images, an account or an hour; other tests run them on what a test can have.
STOP_AT = {
    "extract": "--train LIST|does not exist|train.npz",
    "train-backbone": "train.npz",
    "dashboard": "no W&B key",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    found = (re.match(r"(?:alphanet-pl|python -m alphanet_pl)(.*)", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


def shortened(words):
    """The command with two epochs and two seeds, where it would train for longer."""
    fewer = [word for word in words if not re.match(r"(trainer.max_)?epochs=", word)]
    return [*(word.replace("range(3)", "range(2)") for word in fewer), "epochs=2"]


@pytest.mark.system
@pytest.mark.usefixtures("unrendered_figures")
@pytest.mark.parametrize("page", [*filter(commands, PAGES)], ids=lambda page: page.name)
def test_commands_run_in_the_order_given(cli, toy, page):
    toy.save("features")
    torch.save(
        {"fc.weight": torch.from_numpy(toy.weight), "fc.bias": torch.from_numpy(toy.bias)},
        "model.pt",
    )
    np.save("new.npy", toy.parts["test"][0])
    for words in commands(page):
        if words and words[0] in STOP_AT:
            assert re.search(STOP_AT[words[0]], cli.refusal(*words))
        elif words and words[0] == "compare":
            assert cli(*shortened(words)).out
        elif words and (words[0] in COMMANDS or "--cfg" in words):
            assert cli(*words).out
        else:
            # The paper's sweeps are planned whole by their own tests.
            one_point = ["seed=0", "rho=1"] * any(word.startswith("+sweep=") for word in words)
            overrides = [word for word in [*words, *one_point] if word != "-m"]
            plan = make_plan(overrides, multirun="-m" in words)
            if one_point or plan.jobs[0].data.download:
                # A stand-in gives later commands on the page a folder to read.
                cli.run(plan.folder / "stand-in", "method=shift")
            else:
                assert "Files:" in cli(*shortened(words)).out


def test_the_readmes_pytorch_example(toy, capsys):
    model = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(8, 12))
    model[1].weight.data, model[1].bias.data = map(torch.from_numpy, toy.head)
    names = {"model": model} | {
        f"{part}_loader": DataLoader(TensorDataset(*map(torch.from_numpy, pair)), 32)
        for part, pair in toy.parts.items()
    }
    exec(blocks(ROOT / "README.md", "python")[1], names)
    features, labels = names["test_loader"].dataset.tensors
    before, after = (
        100 * float((each.eval()(features).argmax(dim=1) == labels).double().mean())
        for each in (model, names["new_model"])
    )
    assert after > before + 5
    rows = rf"top-1 accuracy +baseline .* {before:.1f}\n +result .* {after:.1f}\n"
    assert re.search(rows, capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_readmes_scikit_learn_example(capsys):
    exec(blocks(ROOT / "README.md", "python")[2], {})
    before, after = map(float, capsys.readouterr().out.split())
    assert after > before + 0.03


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = Path(page.parent, target) if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
            ]
