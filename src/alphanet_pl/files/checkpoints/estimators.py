"""What the objects around a pickled scikit-learn model's coefficients do to its scores."""

import re

from alphanet_pl.files.checkpoints.layers import Layer
from alphanet_pl.files.formats.contents import Container, joined
from alphanet_pl.system.errors import InputError, listed

_LIBRARIES = ("sklearn.", "imblearn.")
# These predict as the model inside them does.
_TRANSPARENT = re.compile(r".*(SearchCV|FrozenEstimator|Pipeline)")


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def parts_left_out(layer: Layer) -> list[str]:
    """The earlier steps of a pipeline, and the meta-estimators, that the layer does not include."""
    container, key = layer.container, layer.weight.keys[0]
    left_out = []
    for outer in container.objects_around(key):
        name = container.classes[outer]
        if outer == layer.owner or not name.startswith(_LIBRARIES):
            continue
        if not _TRANSPARENT.fullmatch(name):
            left_out.append(f"the {_short(name)} around it")
        steps = re.compile(re.escape(joined(outer, "steps")) + r"\.\d+\.1")
        for step, kind in container.classes.items():
            # imbalanced-learn's samplers act in training only.
            is_sampler = kind.startswith("imblearn.") and not kind.endswith("Pipeline")
            if steps.fullmatch(step) and not key.startswith(f"{step}.") and not is_sampler:
                label = container.texts.get(f"{step[:-1]}0", step)
                left_out.append(f"the Pipeline's step {label} ({_short(kind)})")
    return left_out


def is_in_estimator(container: Container, key: str) -> bool:
    return any(container.classes[k].startswith(_LIBRARIES) for k in container.objects_around(key))


def beside(layer: Layer) -> list[str]:
    """Other scikit-learn objects in the layer's file, such as a scaler saved with the model."""
    container = layer.container
    around = container.objects_around(layer.weight.keys[0])
    return [
        f"{key} ({_short(name)})"
        for key, name in container.classes.items()
        if name.startswith(_LIBRARIES)
        and key not in around
        and not (key and is_in_estimator(container, key))
    ]


def refuse_regressor(layer: Layer, has_classes: bool) -> None:
    name = layer.container.classes.get(layer.owner, "")
    if name.startswith(_LIBRARIES) and not has_classes:
        raise InputError(
            f"{layer.container.path} holds a {_short(name)} without one class for each row of "
            "its coef_. Give a classifier that was fitted on one label a sample."
        )


def refuse_other_estimators(container: Container) -> None:
    """For a file without a head."""
    names = [_short(name) for name in container.classes.values() if name.startswith(_LIBRARIES)]
    if names:
        raise InputError(
            f"{container.path} holds scikit-learn's {listed(dict.fromkeys(names), 4)}, with no "
            "coef_ to read; nothing was run. Give a fitted linear classifier, such as "
            "LogisticRegression or LinearSVC, or have one fitted with data.classifier=fit."
        )
