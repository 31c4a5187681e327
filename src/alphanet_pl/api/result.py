"""`Correction`, which every public function returns."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from alphanet_pl.adapters.files.bundle_folder import manifest_of
from alphanet_pl.adapters.objects.arrays import features_from
from alphanet_pl.adapters.objects.estimators import apply_steps
from alphanet_pl.adapters.objects.pools import Pool
from alphanet_pl.adapters.objects.projection import is_sparse, sparse_products
from alphanet_pl.adapters.scores import KINDS, as_columns, as_logits, stream_logits
from alphanet_pl.alphanet.hyperparameters import AlphaNetSettings
from alphanet_pl.api.calling import Inputs, Labelled, Labels, as_library, read_objects
from alphanet_pl.core.bundle import check_width
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE, Thresholds
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.interface import Resources
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.report.summary import headline, summarise
from alphanet_pl.runs import folder as files
from alphanet_pl.runs.choices import Choices, describe
from alphanet_pl.runs.outcome import Outcome, apply_trained
from alphanet_pl.runs.record import Rows, RunRecord, parse_files
from alphanet_pl.runs.suggestion import require_counts, suggest_rows, tabulate_likeliest
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.global_state import default_modes
from alphanet_pl.system.warning import warn_caller
from alphanet_pl.system.writing import replacing

if TYPE_CHECKING:
    import pandas as pd

# Format 1 states no format and ends with `_network`. Format 2 held the run's other files as bytes.
PICKLE_FORMAT = 3

_KEYS_OF_A_RUN = {"method", "settings", "chosen", "notes", "baseline", "result", "tradeoff"}
_HEAD_ONLY = (
    "This correction was made without a record of its splits and predictions, so its folder "
    "serves load and predict but not report or explain. Call correct again for a whole one."
)


_HALF_TYPES = {"float16": torch.float16, "bfloat16": torch.bfloat16}


class _HalfLinear(nn.Linear):
    """A layer in half precision that computes in the type of its input."""

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.weight.to(input.dtype), self.bias.to(input.dtype))


@dataclass(frozen=True, eq=False, repr=False)
class Correction:
    """A corrected linear head, with the figures that it was measured at.

    `correct`, `correct_model`, `correct_scores` and `load` return one. Printing it shows the
    figures before and after, with any warnings and notes. It can be pickled.

    Attributes:
        weight: classes × width, in single precision. Row i scores `classes[i]`.
        bias: one number for each class.
        classes: the label of each row.
        metrics: the figures, settings, warnings and notes, laid out as a run's metrics.json.

    Example:
        >>> import numpy as np
        >>> import alphanet_pl
        >>> labels = np.repeat(["cat", "dog", "lynx"], [100, 40, 4])
        >>> features = np.random.default_rng(0).normal(5 * (labels[:, None] == np.unique(labels)))
        >>> fixed = alphanet_pl.correct(None, (features, labels), method="stack")
        >>> fixed.classes, fixed.weight.shape, fixed.metrics["method"]
        (['cat', 'dog', 'lynx'], torch.Size([3, 3]), 'stack')
    """

    # Stored fields are plain values, so that a pickle names no module that could move.
    weight: Tensor
    bias: Tensor
    classes: list[int | str]
    metrics: dict[str, Any]
    _network: dict[str, Tensor] | None = None
    _feature_names: list[str] | None = field(default=None, kw_only=True)
    _input_kind: str | None = field(default=None, kw_only=True)
    _steps: tuple[Any, ...] = field(default=(), kw_only=True)
    _manifest: dict[str, Any] | None = field(default=None, kw_only=True)
    _details: dict[str, Tensor] | None = field(default=None, kw_only=True)
    _tables: dict[str, Rows] | None = field(default=None, kw_only=True)
    # It holds a live model, and is the one field that pickles and copies leave out.
    _extract_pool: Callable[[Any], Features | None] | None = field(default=None, kw_only=True)

    def linear(self) -> nn.Linear:
        """Build a layer with the corrected weight and bias, to put in place of the model's last.

        Returns:
            A new `nn.Linear` on the CPU, which shares no memory with this correction. For a head in
            half precision it has that type, and still takes features of any precision.

        Example:
            >>> import torch
            >>> from alphanet_pl import Correction
            >>> fixed = Correction(torch.eye(2, 5), torch.zeros(2), ["cat", "lynx"], {})
            >>> fixed.linear()
            Linear(in_features=5, out_features=2, bias=True)
        """
        with default_modes():
            stated = self.metrics.get("head_dtype") if isinstance(self.metrics, dict) else None
            half = _HALF_TYPES.get(str(stated))
            kind = _HalfLinear if half else nn.Linear
            layer = kind(self.weight.shape[1], len(self.weight), device="meta")
            layer.weight = nn.Parameter(self.weight.detach().to(dtype=half, copy=True))
            layer.bias = nn.Parameter(self.bias.detach().to(dtype=half, copy=True))
        return layer

    def predict(self, features: Any) -> NDArray[Any]:
        """Predict each sample's class.

        Args:
            features: samples × width, as an array, a tensor, a sparse matrix or a table, whose
                columns are matched by name. A Pipeline's correction takes the Pipeline's inputs,
                and one from `correct_scores` takes scores.

        Returns:
            One of `classes` for each sample.

        Example:
            >>> import torch
            >>> from alphanet_pl import Correction
            >>> fixed = Correction(torch.eye(2), torch.zeros(2), ["cat", "lynx"], {})
            >>> fixed.predict([[2.0, 0.0], [0.0, 1.0]]).tolist()
            ['cat', 'lynx']
        """
        with default_modes():
            rows = torch.cat([scores.argmax(dim=1) for scores in self._scores(features)])
            return np.asarray(self.classes)[rows.numpy()]

    def predict_proba(self, features: Any) -> NDArray[np.float64]:
        """Predict each class's probability, as the softmax of the scores.

        Args:
            features: as for `predict`.

        Returns:
            Samples × classes, with the columns in the order of `classes`.

        Example:
            >>> import torch
            >>> from alphanet_pl import Correction
            >>> fixed = Correction(torch.eye(2), torch.zeros(2), ["cat", "lynx"], {})
            >>> fixed.predict_proba([[2.0, 0.0]]).round(2)
            array([[0.88, 0.12]])
        """
        with default_modes():
            return torch.cat([s.double().softmax(dim=1) for s in self._scores(features)]).numpy()

    @overload
    def suggest(
        self, pool: Any, count: int, *, as_frame: Literal[False] = ..., top_k: int = ...
    ) -> NDArray[np.int64]: ...

    @overload
    def suggest(
        self, pool: Any, count: int, *, as_frame: Literal[True], top_k: int = ...
    ) -> "pd.DataFrame": ...

    def suggest(self, pool: Any, count: int, *, as_frame: bool = False, top_k: int = 3) -> Any:
        """Choose the unlabelled samples that are most worth labelling, for the rare classes' sake.

        Add them to the training data once they are labelled, and correct the head again.

        Args:
            pool: unlabelled samples, as for `predict`. A correction from `correct_model` also
                takes the model's own inputs, until it is pickled or saved.
            count: how many to choose. Copies of one sample are chosen once at most, so a pool
                with fewer distinct samples gives fewer, with a warning.
            as_frame: whether to return each sample's likeliest classes too.
            top_k: how many classes that is.

        Returns:
            The samples' positions in `pool`, the most useful first. With `as_frame`, a DataFrame
            of those as `row`, and of `label_1`, `name_1`, `probability_1` and so on.

        Example:
            >>> import numpy as np
            >>> import alphanet_pl
            >>> labels = np.repeat([0, 1, 2], [100, 100, 2])
            >>> features = np.random.default_rng(0).normal(3 * np.eye(3)[labels])
            >>> fixed = alphanet_pl.correct(None, (features, labels), method="stack")
            >>> pool = [[3, 0, 0], [2, 2, 0], [0, 3, 0], [1, 0, 3]]
            >>> fixed.suggest(pool, 1)
            array([3])
            >>> fixed.suggest(pool, 1, as_frame=True, top_k=1).columns.tolist()
            ['row', 'label_1', 'name_1', 'probability_1']
        """
        for name, value in (("count", count), ("top_k", top_k)):
            if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
                raise InputError(f"{name} is {value!r}. Give a whole number of 1 or more.")
        with as_library():
            counts, head = require_counts(self._details or {}), self._head()
            samples = self._pool(pool, head)
            rows, warnings = suggest_rows(samples, head, counts, self.metrics, int(count))
            warn_caller(*warnings)
            if not as_frame:
                return rows
            import pandas as pd

            names = [entry["name"] for entry in (self._manifest or {})["classes"]]
            classes = Classes(self.classes, names)
            return pd.DataFrame(tabulate_likeliest(samples, head, classes, rows, int(top_k)))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a run folder, for `load` and for the commands that take a run.

        A folder holds no code, and therefore none of a Pipeline's earlier steps.

        Args:
            folder: a new or empty folder.

        Example:
            >>> import os, tempfile
            >>> import numpy as np
            >>> import alphanet_pl
            >>> labels = np.repeat([0, 1], [30, 3])
            >>> fixed = alphanet_pl.correct(None, (np.eye(2)[labels], labels), method="ncm")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fixed.save(folder)
            ...     "classifier.safetensors" in os.listdir(folder)
            True
        """
        path = Path(folder).expanduser()
        if not self._is_from_a_run:
            raise InputError(
                "This Correction was not made by correct or load, so it has no run to save. "
                "Save linear().state_dict() instead."
            )
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            raise InputError(f"{path} exists and is left as it is. Choose a new or empty folder.")
        with default_modes():
            record = self._record()
            # An empty folder may be someone's working folder or a mount point, so it stays.
            if path.exists():
                record.write(path)
            else:
                with replacing(path) as scratch:
                    record.write(scratch)

    def transfer(
        self,
        head: Any,
        train: Labelled,
        val: Labelled | None = None,
        test: Labelled | None = None,
        *,
        objective: Objective | None = None,
        budget: float | None = None,
        base_budget: float | None = None,
        classes: Labels | None = None,
        few: Labels | None = None,
        few_below: int = FEW_BELOW,
        many_above: int = MANY_ABOVE,
    ) -> "Correction":
        """Apply this trained AlphaNet, as it is, to a head with other or more rare classes.

        Args:
            head: the uncorrected head, on the same features. It and the other arguments are as
                for `correct`.
            train: its training samples, which give the classes' counts and neighbours.
            val: samples for a budget, and for the figures if there is no `test`.
            test: samples for measuring only.

        Returns:
            The correction of that head.

        Example:
            >>> import numpy as np
            >>> import alphanet_pl
            >>> head = (np.eye(4), np.zeros(4))
            >>> def samples(counts):
            ...     labels = np.repeat(np.arange(4), counts)
            ...     return np.eye(4)[labels], labels
            >>> trained = alphanet_pl.correct(head, samples([30, 30, 30, 3]), k=2, epochs=1)
            >>> moved = trained.transfer(head, samples([30, 30, 3, 3]))
            >>> (moved.weight.numpy() != np.eye(4)).any(axis=1).tolist()
            [False, False, True, True]
        """
        with as_library():
            settings = self._network_settings()
            from alphanet_pl.methods.alphanet import apply_network

            stated = {"objective": objective, "budget": budget, "base_budget": base_budget}
            choices = Choices.parse({"seed": self.metrics["settings"]["seed"], **stated})
            thresholds = Thresholds.parse({"few_below": few_below, "many_above": many_above})
            resources, parts = Resources(), (train, val, test)
            bundle, inputs = read_objects(
                head, parts, classes, few, thresholds, resources, project=False
            )
            apply = partial(apply_network, settings=settings, weights=self._network or {})
            outcome = apply_trained(bundle, apply, choices, resources)
            return build_correction(outcome, settings, choices, inputs)

    def _network_settings(self) -> AlphaNetSettings:
        if self._network is None:
            method = self.metrics.get("method", "a head alone")
            if method == AlphaNetSettings.name:
                method += " on projected features, or without its network's file"
            raise InputError(f"Only alphanet has a network to transfer; this is {method}.")
        stored, known = self.metrics["settings"], AlphaNetSettings.model_fields
        return AlphaNetSettings.parse({k: v for k, v in stored.items() if k in known})

    @property
    def _is_from_a_run(self) -> bool:
        """One that a user built may hold anything as its metrics."""
        return isinstance(self.metrics, Mapping) and self.metrics.keys() >= _KEYS_OF_A_RUN

    def _record(self) -> RunRecord:
        head, metrics, manifest = self._head(), self.metrics, self._manifest
        if manifest is None:
            warn_caller(_HEAD_ONLY)
            splits = ClassGroups(["medium"] * len(self.classes))
            manifest = manifest_of([], Classes.of(self.classes, "classes"), splits)
            unknown = {
                "format": files.FORMAT,
                "data": {"name": "arrays"},
                "fingerprint": head.digest,
                "baseline_fingerprint": None,
            }
            metrics = unknown | metrics | {"notes": [*metrics["notes"], _HEAD_ONLY]}
        details, tables = self._details or {}, self._tables or {}
        return RunRecord(head, metrics, self._network, manifest, details, tables)

    def _head(self) -> Head:
        return Head(*(each.detach().float().cpu() for each in (self.weight, self.bias)))

    def _pool(self, samples: Any, head: Head) -> Pool:
        if self._extract_pool and (features := self._extract_pool(samples)) is not None:
            return Pool.from_features(features, head)
        if self._input_kind in KINDS:
            scores = features_from(as_columns(samples), self._feature_names, head.width)
            return Pool.from_features(stream_logits(scores, self._input_kind), head)
        return Pool.from_objects(samples, head, self._feature_names, self._steps)

    def _scores(self, samples: Any) -> Iterator[Tensor]:
        head, values = self._head(), apply_steps(self._steps, samples, "features")
        if self._input_kind in KINDS:
            scores = features_from(as_columns(values), self._feature_names, head.width)
            features = as_logits(scores, self._input_kind)
        elif is_sparse(values):
            yield torch.from_numpy(sparse_products(values, head.weight, "features")) + head.bias
            return
        else:
            features = features_from(values, self._feature_names, head.width)
        check_width(features, head, "the head")
        features.require_finite()
        yield from (head.scores(chunk) for _, chunk in features.chunks(head.classes))

    def __repr__(self) -> str:
        size = " × ".join(f"{length:,}" for length in self.weight.shape)
        if not self._is_from_a_run:
            return f"<Correction {size}>"
        clauses = [f"{size} by {self.metrics['method']}", *headline(self.metrics)]
        return f"<Correction {'; '.join(clauses)}>"

    def __str__(self) -> str:
        return summarise(self.metrics).as_text() if self._is_from_a_run else repr(self)

    def _repr_html_(self) -> str | None:
        return summarise(self.metrics).as_html() if self._is_from_a_run else None

    def __getstate__(self) -> dict[str, Any]:
        stored = {key: value for key, value in vars(self).items() if key != "_extract_pool"}
        return {"format": PICKLE_FORMAT, **stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("format", 1)) > PICKLE_FORMAT:
            raise InputError(
                f"This pickled Correction has format {version}, from a later alphanet_pl. "
                "Upgrade it."
            )
        if contents := state.pop("_files", None):
            state["_manifest"], state["_details"], state["_tables"] = parse_files(contents)
        vars(self).update(state)


# Pickles name the class by its public name, which stays when modules move.
Correction.__module__ = "alphanet_pl"


def wrap_record(record: RunRecord, inputs: Inputs) -> Correction:
    """Wrap a run's record for the user, with the way from the user's samples to features."""
    return Correction(
        record.head.weight,
        record.head.bias,
        [entry["label"] for entry in record.manifest["classes"]],
        record.metrics,
        record.network,
        _feature_names=record.manifest.get("features"),
        _input_kind=inputs.kind,
        _steps=inputs.steps,
        _extract_pool=inputs.extract_pool,
        _manifest=record.manifest,
        _details=record.details,
        _tables=record.tables,
    )


def build_correction(
    outcome: Outcome,
    settings: MethodSettings,
    choices: Choices,
    inputs: Inputs | None = None,
    *,
    warn: bool = True,
) -> Correction:
    """Measure an outcome, issue its warnings, and keep its results but none of its samples."""
    bundle, inputs = outcome.bundle, inputs or Inputs()
    dtype = str(bundle.storage.dtype).removeprefix("torch.")
    identity = {
        "format": files.FORMAT,
        **describe(settings, choices),
        "data": {"name": inputs.name},
        "fingerprint": bundle.fingerprint,
        **({"inputs": inputs.kind} if inputs.kind else {}),
        **({"head_dtype": dtype} if dtype in _HALF_TYPES else {}),
    }
    record = RunRecord.from_outcome(identity, outcome)
    if inputs.projection is not None:
        metrics = record.metrics | {"baseline_fingerprint": inputs.projection.head.digest}
        head = inputs.projection.lifted(record.head, bundle.head)
        record = replace(record, head=head, metrics=metrics, network=None)
    if warn:
        warn_caller(*record.metrics["warnings"])
    return wrap_record(record, inputs)
