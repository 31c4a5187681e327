"""A pytest plugin that holds the numerical modules to the shapes in their annotations."""

from jaxtyping import install_import_hook

CHECKED = ("methods.alphanet", "methods.blend", "evaluation", "system.products")

# By default beartype draws from `random`, whose state some tests watch.
install_import_hook(
    [f"alphanet_pl.{name}" for name in CHECKED],
    "beartype.beartype(conf=beartype.BeartypeConf(is_random=False))",
)
