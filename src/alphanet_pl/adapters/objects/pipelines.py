"""Features that a Pipeline's plain `transform` does not give.

These are the cross-fitted target encodings of its training rows, and the features of the texts that
describe its classes.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from alphanet_pl.adapters.labels.descriptions import description_texts, suggest_descriptions
from alphanet_pl.adapters.labels.reading import read_label_list
from alphanet_pl.adapters.objects.estimators import LinearClassifier, apply_steps
from alphanet_pl.adapters.objects.projection import is_sparse
from alphanet_pl.core.classes import Classes, Label, as_it_looks
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Note, listed
from alphanet_pl.system.global_state import ignoring_warnings

_SOURCE = "descriptions"


def cross_fit_encoders(
    steps: Sequence[Any], samples: Any, labels: Any
) -> tuple[Any | None, list[str]]:
    """Transform training rows as a Pipeline's `fit` does, if it has a target encoder.

    Such an encoder's `transform` puts each training row's own label into its features, so a head
    that is fitted on them trusts those columns too much. `fit_transform` avoids this.

    Returns:
        The features, or None if `transform` is to be used, and any warning.
    """
    encoders = list(_find_target_encoders(steps, set())) if steps else []
    if not encoders:
        return None, []
    from sklearn.base import clone
    from sklearn.model_selection import KFold

    def cross_fitted(encoder: Any) -> Any:
        def transform(columns: Any) -> Any:
            fresh = clone(encoder)
            if isinstance(getattr(fresh, "cv", None), int):
                # Seed the folds. From scikit-learn 1.9 on, this is done with a splitter.
                if getattr(fresh, "random_state", "deprecated") is None:
                    fresh.random_state = 0
                elif getattr(fresh, "random_state", "deprecated") == "deprecated":
                    fresh.cv = KFold(fresh.cv, shuffle=True, random_state=0)
            encoded = fresh.fit_transform(columns, labels)
            if not np.array_equal(getattr(fresh, "classes_", 0), getattr(encoder, "classes_", 0)):
                raise ValueError("the training rows have other classes than it was fitted on")
            return encoded

        stand_in = copy.copy(encoder)
        stand_in.transform = transform
        return stand_in

    # deepcopy takes the objects in its memo as they are, wherever the encoders are nested.
    replaced = copy.deepcopy(steps, {id(encoder): cross_fitted(encoder) for encoder in encoders})
    try:
        with ignoring_warnings():
            return apply_steps(replaced, samples, "train"), []
    except InputError as error:
        text = (
            f"The Pipeline's {type(encoders[0]).__name__} could not be cross-fitted "
            f"({error.__cause__}). If it was fitted on the training rows, their features reveal "
            "their labels, and the correction may be poor. Pass the rows that it was fitted on."
        )
        return None, [Note(text, "warning")]


def _find_target_encoders(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield the fitted encoders that learn from labels, at any depth of nested transformers."""
    from sklearn.base import BaseEstimator
    from sklearn.preprocessing import TargetEncoder

    if isinstance(value, list | tuple):
        for item in value:
            yield from _find_target_encoders(item, seen)
    elif isinstance(value, BaseEstimator) and id(value) not in seen:
        seen.add(id(value))
        if isinstance(value, TargetEncoder):
            yield from [value] if hasattr(value, "encodings_") else ()
        else:
            yield from _find_target_encoders(list(vars(value).values()), seen)


@dataclass(frozen=True, eq=False)
class DescribedClasses:
    """A classifier with a row for every described class, and each description's features."""

    classifier: Any
    features: dict[Label, Any] | None = None
    notes: Sequence[str] = ()


def describe_classes(
    steps: Sequence[Any], classifier: Any, samples: Any, descriptions: Any
) -> DescribedClasses:
    """Run the classes' texts through a Pipeline's `steps`, in the form that `samples` have.

    Without `descriptions`, a text Pipeline only gets a note that suggests them.
    """
    is_text = bool(steps) and holds_texts(samples)
    if descriptions is None:
        hints = suggest_descriptions(_classes_of(classifier)) if is_text else ()
        return DescribedClasses(classifier, notes=list(hints))
    if not is_text:
        raise InputError(
            "descriptions needs a Pipeline that begins with the texts, such as "
            "make_pipeline(TfidfVectorizer(), LogisticRegression()), and one text a sample. For "
            "features from any other model, give correct the description_features."
        )
    new = [] if classifier.is_multilabel else _new_labels(descriptions, _classes_of(classifier))
    classifier = classifier.with_added_classes(new) if new else classifier
    classes = _classes_of(classifier)
    texts, notes = description_texts(descriptions, classes)
    if new:
        notes.append(f"Added from descriptions alone, as the classifier lacks them: {listed(new)}.")
    if not texts:
        return DescribedClasses(classifier, notes=notes)
    found = apply_steps(steps, _as_samples(list(texts.values()), samples), _SOURCE)
    matrix = found.tocsr() if is_sparse(found) else as_array(found, _SOURCE)
    is_known = np.asarray(abs(matrix).sum(axis=1)).ravel() > 0
    labels = [classes.labels[row] for row in texts]
    if unknown := [label for label, known in zip(labels, is_known, strict=True) if not known]:
        notes.append(
            f"The Pipeline knows no word in the descriptions of {len(unknown):,} of the classes "
            f"({listed(unknown, 3)}), so those were not used."
        )
    features = {labels[row]: matrix[[row]] for row in np.flatnonzero(is_known)}
    return DescribedClasses(classifier, features or None, notes)


def append_descriptions(samples: Any, labels: Array, descriptions: Any) -> tuple[Any, Array]:
    """Add each class's text to training texts, for a vectoriser to learn its words from."""
    known = read_label_list(np.unique(labels), "y")
    classes = Classes.of([*known, *_new_labels(descriptions, Classes.of(known, "y"))], "y")
    texts, _ = description_texts(descriptions, classes)
    every = [*np.asarray(samples, dtype=object).ravel(), *texts.values()]
    described = [classes.labels[row] for row in texts]
    return _as_samples(every, samples), np.append(labels, described) if texts else labels


def holds_texts(samples: Any) -> bool:
    """Return True if each sample is one string, alone or in a table's only column."""
    if is_sparse(samples) or not hasattr(samples, "__len__") or not len(samples):
        return False
    first = np.asarray(samples.head(1) if hasattr(samples, "head") else samples[:1], dtype=object)
    return first.size == 1 and isinstance(first.item(), str)


def _as_samples(texts: list[str], like: Any) -> Any:
    """Put texts into the kind of container that the Pipeline's own samples come in."""
    if hasattr(like, "columns"):
        return type(like)({next(iter(like.columns)): texts})
    if hasattr(like, "iloc"):
        return type(like)(texts, name=like.name)
    if isinstance(like, np.ndarray):
        return np.array(texts, dtype=object).reshape(-1, *like.shape[1:])
    return texts


def _classes_of(classifier: LinearClassifier) -> Classes:
    return Classes.of(read_label_list(classifier.classes, "classes_"), "classes_")


def _new_labels(descriptions: Any, classes: Classes) -> list[Label]:
    """List the described labels that are not classes yet.

    Another spelling of a known class is probably a mistake. It is not listed, and is refused later.
    """

    def letters(label: Label) -> str:
        return "".join(filter(str.isalnum, as_it_looks(label).casefold()))

    if not hasattr(descriptions, "items"):
        return []
    spellings = {letters(label) for label in classes.labels if isinstance(label, str)}
    keys = [read_label_list([key], _SOURCE)[0] for key, text in descriptions.items() if text]
    return [
        key
        for key in keys
        if type(key) is type(classes.labels[0])
        and classes.row_of(key) is None
        and letters(key) not in spellings
    ]
