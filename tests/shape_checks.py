"""A pytest plugin that holds the numerical modules to the shapes in their annotations."""

import pytest
from jaxtyping import config, install_import_hook

CHECKED = ("alphanet", "methods.alphanet", "methods.blend", "evaluation", "system.products")
# The checks add a tenth to a fit's time, so the tests of files and commands go without.
CHECKED_IN = ("tests/alphanet", "tests/methods", "tests/evaluation", "tests/api")

# By default beartype draws from `random`, whose state some tests watch.
install_import_hook(
    [f"alphanet_pl.{name}" for name in CHECKED],
    "beartype.beartype(conf=beartype.BeartypeConf(is_random=False))",
)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    config.update("jaxtyping_disable", not item.nodeid.startswith(CHECKED_IN))
