"""`Correction`: the public face of a run's record, which every public function returns."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.bundle_folder import manifest_of
from alphanet_pl.adapters.objects.arrays import features_from
from alphanet_pl.adapters.objects.estimators import apply_steps
from alphanet_pl.adapters.objects.pools import Pool
from alphanet_pl.adapters.objects.projection import is_sparse, sparse_products
from alphanet_pl.adapters.scores import KINDS, as_columns, as_logits, stream_logits
from alphanet_pl.api.calling import Inputs, Labelled, Labels, as_library, read_objects
from alphanet_pl.api.rules import AbstentionRule, SetRule
from alphanet_pl.core.bundle import check_width
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import BiasHead, Head
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.decisions.evidence import Average, Evidence
from alphanet_pl.decisions.rules import Abstention, PredictionSets, Rule, add_rule
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.interface import Resources
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.report.summary import headline, summarise
from alphanet_pl.runs import folder as files
from alphanet_pl.runs.choices import Choices, describe
from alphanet_pl.runs.decisions import decision_details, require_evidence
from alphanet_pl.runs.outcome import Outcome, apply_trained
from alphanet_pl.runs.prediction import read_probabilities
from alphanet_pl.runs.record import RunRecord, parse_files
from alphanet_pl.runs.suggestion import require_counts, suggest_rows, tabulate_likeliest
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.global_state import default_modes
from alphanet_pl.system.warning import warn_caller
from alphanet_pl.system.writing import replacing

if TYPE_CHECKING:
    import pandas as pd

# Format 1 has no format number and no tables. Format 2 held the run's other files as bytes.
# Format 4 has the rules that were made, and no weight if the head only adds biases.
PICKLE_FORMAT = 4

_KEYS_OF_A_RUN = {"method", "settings", "chosen", "notes", "baseline", "result", "tradeoff"}
_HEAD_ONLY = (
    "This correction has no record of its class groups and predictions, so the saved folder "
    "works with load and predict, but not with report or explain. Call correct again to get those."
)
_HALF_TYPES = {"float16": torch.float16, "bfloat16": torch.bfloat16}


class _HalfLinear(nn.Linear):
    """A layer in half precision that computes in the type of its input."""

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.weight.to(input.dtype), self.bias.to(input.dtype))


class Correction:
    """A corrected linear head, with the metrics that it was measured at.

    `correct`, `correct_model`, `correct_scores` and `load` return one. Printing it shows the
    metrics before and after, with any warnings and notes. It can be pickled.

    Example:
        >>> import numpy as np
        >>> import alphanet_pl
        >>> labels = np.repeat(["cat", "dog", "lynx"], [100, 40, 4])
        >>> features = np.random.default_rng(0).normal(5 * (labels[:, None] == np.unique(labels)))
        >>> fixed = alphanet_pl.correct(None, (features, labels), method="stack")
        >>> fixed.classes, fixed.weight.shape, fixed.metrics["method"]
        (['cat', 'dog', 'lynx'], torch.Size([3, 3]), 'stack')
    """

    # For a method that must be fitted again to get out-of-fold scores, this does so on first use.
    _collect_scores: Callable[[], dict[str, Tensor]] | None = None

    def __init__(
        self, weight: Tensor, bias: Tensor, classes: list[int | str], metrics: dict[str, Any]
    ) -> None:
        self._record = RunRecord(_as_head(weight, bias), metrics, None, {})
        self._classes, self._inputs = classes, Inputs()

    @property
    def weight(self) -> Tensor:
        """The weight, as classes × features in single precision. Row i scores `classes[i]`.

        After `correct_scores` it is the identity matrix, which is only built when it is read.
        """
        return self._record.head.weight

    @property
    def bias(self) -> Tensor:
        """The bias of each class."""
        return self._record.head.bias

    @property
    def classes(self) -> list[int | str]:
        """The label of each row of the head."""
        return self._classes

    @property
    def metrics(self) -> dict[str, Any]:
        """The metrics, settings, warnings and notes, laid out as in a run's metrics.json."""
        return self._record.metrics

    @property
    def thresholds(self) -> NDArray[np.float64] | None:
        """For a multilabel problem, the probability above which each label is predicted.

        They are already folded into the biases: a label's score is positive exactly where its
        `predict_proba` exceeds its threshold. With one label a sample, this is None.
        """
        if self._task is not MULTILABEL:
            return None
        with default_modes():
            return self._probabilities()(torch.zeros(1, len(self.classes)))[0].numpy()

    def linear(self) -> nn.Linear:
        """Build a layer with the corrected weight and bias, to replace the model's last layer.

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
            layer = kind(self._record.head.width, self._record.head.classes, device="meta")
            layer.weight = nn.Parameter(self.weight.detach().to(dtype=half, copy=True))
            layer.bias = nn.Parameter(self.bias.detach().to(dtype=half, copy=True))
        return layer

    def predict(self, features: Any) -> NDArray[Any]:
        """Predict each sample's class.

        Args:
            features: samples × features, as an array, a tensor, a sparse matrix or a table, whose
                columns are matched by name. A Pipeline's correction takes the Pipeline's inputs,
                and one from `correct_scores` takes scores.

        Returns:
            One of `classes` for each sample. For a multilabel problem, a 0/1 matrix of samples ×
            labels, with the columns in the order of `classes`.

        Example:
            >>> import torch
            >>> from alphanet_pl import Correction
            >>> fixed = Correction(torch.eye(2), torch.zeros(2), ["cat", "lynx"], {})
            >>> fixed.predict([[2.0, 0.0], [0.0, 1.0]]).tolist()
            ['cat', 'lynx']
        """
        with default_modes():
            return self._as_labels(torch.cat([*map(self._task.decide, self._scores(features))]))

    def predict_proba(self, features: Any) -> NDArray[np.float64]:
        """Predict each class's probability, as the softmax of the scores.

        For a multilabel problem it is each label's calibrated probability, which is the sigmoid of
        its score plus the logit of its threshold.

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
            return torch.cat([*map(self._probabilities(), self._scores(features))]).numpy()

    def held_out_proba(self) -> tuple[NDArray[np.float64], NDArray[Any]]:
        """Return `predict_proba` of the validation samples, from heads that had not seen them.

        Most methods are trained or tuned on the validation data, so `predict_proba` is too sure of
        those samples. Use this instead to choose a threshold or to look for wrong labels. Beyond
        a million values, each sample keeps its own class and its likeliest ones, 64 in all, and
        the other classes share the rest equally.

        Returns:
            The probabilities, as samples × classes in the order of `classes`, and each sample's
            label, or a 0/1 matrix if multilabel. `held_out_rows` says which samples these are.

        Example:
            >>> import numpy as np
            >>> import alphanet_pl
            >>> labels = np.repeat([0, 1, 2], [100, 40, 10])
            >>> noise = np.random.default_rng(0).normal(size=(2, 150, 3))
            >>> train, val = 3 * np.eye(3)[labels] + noise
            >>> fixed = alphanet_pl.correct(None, (train, labels), (val, labels), method="stack")
            >>> probabilities, val_labels = fixed.held_out_proba()
            >>> probabilities.shape, val_labels.shape
            ((150, 3), (150,))
        """
        with as_library():
            probabilities = self._evidence().held_out_probabilities()
            labels = self._record.details["val.labels"]
            if self._task is MULTILABEL:
                pairs, labels = labels, torch.zeros(probabilities.shape, dtype=torch.bool)
                labels[pairs[0], pairs[1]] = True
            return probabilities, self._as_labels(labels)

    @property
    def held_out_rows(self) -> NDArray[np.int64]:
        """The index of each sample of `held_out_proba` in the validation data that was given.

        Validation rows can be left out, for example if they are copies of training rows.
        """
        with as_library():
            return self._evidence().validation_rows

    def prediction_sets(self, coverage: float = 0.9, average: Average = "macro") -> SetRule:
        """Make a rule that gives each sample a short list, which usually holds its true class.

        The threshold comes from out-of-fold validation scores, and `save` stores the rule.

        Args:
            coverage: how often the list should hold the true class.
            average: "macro" aims at the mean of the classes' coverage, and so covers rare classes
                too. "micro" aims at the share of samples, with shorter lists.

        Returns:
            A rule whose `predict(features)` returns a boolean array of samples × classes.
            Printing it shows its coverage and set size, on test data if there is any.

        Example:
            >>> import numpy as np
            >>> import alphanet_pl
            >>> labels = np.repeat([0, 1, 2], [100, 40, 10])
            >>> noise = np.random.default_rng(0).normal(size=(2, 150, 3))
            >>> train, val = 3 * np.eye(3)[labels] + noise
            >>> fixed = alphanet_pl.correct(None, (train, labels), (val, labels), method="stack")
            >>> fixed.prediction_sets(coverage=0.9).predict([[0.0, 0.0, 4.0]]).tolist()
            [[False, False, True]]
        """
        with as_library():
            self._keep(rule := PredictionSets.choose(self._evidence(), coverage, average))
            return SetRule(self, rule)

    def abstain(self, precision: float = 0.9, confidence: float = 0.9) -> AbstentionRule:
        """Make a rule that accepts the surest answers, and leaves the others for a person.

        The threshold comes from out-of-fold validation scores, and `save` stores the rule. If they
        cannot support the target, the rule accepts nothing, and a warning says why. For a
        multilabel problem, each predicted label is an answer of its own.

        Args:
            precision: the share of the accepted answers that should be right.
            confidence: the probability, over draws of the validation data, of reaching it.

        Returns:
            A rule whose `predict(features)` returns `(labels, accepted)`. Printing it shows the
            accepted share and its precision, on test data if there is any.

        Example:
            >>> import numpy as np
            >>> import alphanet_pl
            >>> labels = np.repeat([0, 1, 2], [100, 40, 10])
            >>> noise = np.random.default_rng(0).normal(size=(2, 150, 3))
            >>> train, val = 2 * np.eye(3)[labels] + noise
            >>> fixed = alphanet_pl.correct(None, (train, labels), (val, labels), method="stack")
            >>> answers, accepted = fixed.abstain(precision=0.9).predict([[4, 0, 0], [0, 1, 2]])
            >>> accepted.tolist()
            [True, False]
        """
        with as_library():
            self._keep(rule := Abstention.choose(self._evidence(), precision, confidence))
            return AbstentionRule(self, rule)

    @overload
    def suggest(
        self, pool: Any, count: int, *, as_frame: Literal[False] = ..., top_k: int = ...
    ) -> NDArray[np.int64]: ...

    @overload
    def suggest(
        self, pool: Any, count: int, *, as_frame: Literal[True], top_k: int = ...
    ) -> "pd.DataFrame": ...

    def suggest(self, pool: Any, count: int, *, as_frame: bool = False, top_k: int = 3) -> Any:
        """Choose the unlabelled samples whose labels should help the rare classes most.

        Add them to the training data once they are labelled, and correct the head again.

        Args:
            pool: unlabelled samples, as for `predict`. A correction from `correct_model` also
                takes the model's own inputs, until it is pickled or saved.
            count: how many to choose. Copies of one sample are chosen once at most, so a pool
                with fewer distinct samples gives fewer, with a warning.
            as_frame: whether to return each sample's likeliest classes too.
            top_k: how many classes to return for each sample.

        Returns:
            The samples' indices in `pool`, the most useful first. With `as_frame`, a DataFrame
            with the columns `row`, `label_1`, `name_1`, `probability_1` and so on.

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
            counts, head = require_counts(self._record.details, self.metrics), self._record.head
            samples = self._pool(pool, head)
            rows, warnings = suggest_rows(samples, head, counts, self.metrics, int(count))
            warn_caller(*warnings)
            if not as_frame:
                return rows
            import pandas as pd

            names = [entry["name"] for entry in self._record.manifest["classes"]]
            classes = Classes(self.classes, names)
            return pd.DataFrame(tabulate_likeliest(samples, head, classes, rows, int(top_k)))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a run folder, for `load` and for the commands that take a run.

        A folder holds no code, so a Pipeline's earlier steps are not saved.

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
        with as_library():
            # Fitting AlphaNet or a user's method again could take long, or have side effects.
            if self._collect_scores and self.metrics["method"] in METHODS.keys() - {"alphanet"}:
                self._evidence()
            record = self._record if self._record.manifest else self._head_only_record()
            # An empty folder may be a working folder or a mount point, so it is not replaced.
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
            val: samples for a budget, and for the metrics if there is no `test`.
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
            data = DataSettings.parse({"few_below": few_below, "many_above": many_above})
            resources, parts = Resources(), (train, val, test)
            bundle, inputs = read_objects(head, parts, classes, few, data, resources, project=False)
            apply = partial(apply_network, settings=settings, weights=self._record.network or {})
            outcome = apply_trained(bundle, apply, choices, resources)
            return build_correction(outcome, settings, choices, inputs)

    def _network_settings(self) -> AlphaNetSettings:
        if self._record.network is None:
            method = self.metrics.get("method", "a head alone")
            if method == AlphaNetSettings.name:
                method += " on projected features, or without its network's file"
            raise InputError(f"Only alphanet has a network to transfer; this is {method}.")
        stored, known = self.metrics["settings"], AlphaNetSettings.model_fields
        return AlphaNetSettings.parse({k: v for k, v in stored.items() if k in known})

    @property
    def _is_from_a_run(self) -> bool:
        """Whether the metrics are a run's. A user who builds a Correction may pass anything."""
        return isinstance(self.metrics, Mapping) and self.metrics.keys() >= _KEYS_OF_A_RUN

    def _evidence(self) -> Evidence:
        """Return the scores that rules are made from, or refuse if there are none."""
        if self._collect_scores is not None:
            self._record.details.update(self._collect_scores())
            self._collect_scores = None
        return require_evidence(self._record.details, self.metrics)

    def _keep(self, rule: Rule) -> None:
        """Issue a new rule's warnings, and add it to the record."""
        warn_caller(*rule.warnings)
        self._record = replace(self._record, rules=add_rule(self._record.rules, rule))

    @property
    def _task(self) -> Task:
        is_multilabel = self._is_from_a_run and files.is_multilabel(self.metrics)
        return MULTILABEL if is_multilabel else SINGLE_LABEL

    def _probabilities(self) -> Callable[[Tensor], Tensor]:
        """Return the function that turns scores into what `predict_proba` returns."""
        return read_probabilities(self._task, self._record.details, self._record.head.classes)

    def _as_labels(self, answers: Tensor) -> NDArray[Any]:
        """Turn rows of the head into the user's labels, or a multilabel mask into 0s and 1s."""
        if self._task is MULTILABEL:
            return answers.int().numpy()
        return np.asarray(self.classes)[answers.numpy()]

    def _head_only_record(self) -> RunRecord:
        """Complete the record of a format 1 pickle, which holds only the head and the metrics."""
        warn_caller(_HEAD_ONLY)
        groups = ClassGroups(["medium"] * len(self.classes))
        manifest = manifest_of([], Classes.of(self.classes, "classes"), groups)
        defaults = {
            "format": files.FORMAT,
            "data": {"name": "arrays"},
            "fingerprint": self._record.head.digest,
            "baseline_fingerprint": None,
        }
        metrics = defaults | self.metrics | {"notes": [*self.metrics["notes"], _HEAD_ONLY]}
        return replace(self._record, manifest=manifest, metrics=metrics)

    def _pool(self, samples: Any, head: Head) -> Pool:
        """Wrap unlabelled samples in any form that `suggest` takes."""
        inputs, names = self._inputs, self._record.manifest.get("features")
        if inputs.extract_pool and (features := inputs.extract_pool(samples)) is not None:
            return Pool.from_features(features, head)
        if inputs.kind in KINDS:
            scores = features_from(as_columns(samples), names, head.width)
            return Pool.from_features(stream_logits(scores, inputs.kind), head)
        return Pool.from_objects(samples, head, names, inputs.steps)

    def _scores(self, samples: Any) -> Iterator[Tensor]:
        """Yield the head's scores, in batches, for samples in any form that `predict` takes."""
        head, names = self._record.head, self._record.manifest.get("features")
        values = apply_steps(self._inputs.steps, samples, "features")
        if self._inputs.kind in KINDS:
            scores = features_from(as_columns(values), names, head.width)
            features = as_logits(scores, self._inputs.kind)
        elif is_sparse(values):
            yield torch.from_numpy(sparse_products(values, head.weight, "features")) + head.bias
            return
        else:
            features = features_from(values, names, head.width)
        check_width(features, head, "the head")
        features.require_finite()
        yield from (head.scores(chunk) for _, chunk in features.chunks(head.classes))

    def __repr__(self) -> str:
        size = f"{self._record.head.classes:,} × {self._record.head.width:,}"
        if not self._is_from_a_run:
            return f"<Correction {size}>"
        clauses = [f"{size} by {self.metrics['method']}", *headline(self.metrics)]
        return f"<Correction {'; '.join(clauses)}>"

    def __str__(self) -> str:
        return summarise(self.metrics).as_text() if self._is_from_a_run else repr(self)

    def _repr_html_(self) -> str | None:
        return summarise(self.metrics).as_html() if self._is_from_a_run else None

    def __getstate__(self) -> dict[str, Any]:
        """Return plain values, so that a pickle names no module that could move, and no model."""
        record, head = self._record, self._record.head
        return {
            "format": PICKLE_FORMAT,
            "weight": None if isinstance(head, BiasHead) else head.weight,
            "_columns": (head.columns, head.width) if isinstance(head, BiasHead) else None,
            "bias": self.bias,
            "classes": self.classes,
            "metrics": self.metrics,
            "_network": record.network,
            "_manifest": record.manifest,
            "_details": record.details,
            "_tables": record.tables,
            "_rules": record.rules,
            "_input_kind": self._inputs.kind,
            "_steps": self._inputs.steps,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.get("format", 1)) > PICKLE_FORMAT:
            raise InputError(
                f"This pickled Correction has format {version}, from a later alphanet_pl. "
                "Upgrade it."
            )
        if contents := state.get("_files"):
            manifest, details, tables = parse_files(contents)
        else:
            manifest, details, tables = (
                state.get(key) or {} for key in ("_manifest", "_details", "_tables")
            )
        weight, bias = state["weight"], state["bias"]
        head = BiasHead(bias, *state["_columns"]) if weight is None else _as_head(weight, bias)
        network, rules = state.get("_network"), state.get("_rules", [])
        self._record = RunRecord(head, state["metrics"], network, manifest, details, tables, rules)
        self._classes = state["classes"]
        self._inputs = Inputs(kind=state.get("_input_kind"), steps=state.get("_steps", ()))


# Pickles name the class by its public name, which stays when modules move.
Correction.__module__ = "alphanet_pl"


def _as_head(weight: Tensor, bias: Tensor) -> Head:
    return Head(*(each.detach().float().cpu() for each in (weight, bias)))


def wrap_record(record: RunRecord, inputs: Inputs) -> Correction:
    """Wrap a run's record for the user. `inputs` says how new samples become features."""
    correction = Correction.__new__(Correction)
    correction._record, correction._inputs = record, replace(inputs, projection=None)
    correction._classes = [entry["label"] for entry in record.manifest["classes"]]
    return correction


def build_correction(
    outcome: Outcome,
    settings: MethodSettings,
    choices: Choices,
    inputs: Inputs | None = None,
    *,
    warn: bool = True,
) -> Correction:
    """Evaluate an outcome, issue its warnings, and return its results without its samples."""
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
    record = RunRecord.from_outcome(identity, outcome, keep_scores=not outcome.needs_refits)
    if inputs.projection is not None:
        metrics = record.metrics | {"baseline_fingerprint": inputs.projection.head.digest}
        head = inputs.projection.lifted(record.head, bundle.head)
        record = replace(record, head=head, metrics=metrics, network=None)
    if warn:
        warn_caller(*record.metrics["warnings"])
    correction = wrap_record(record, inputs)
    if outcome.needs_refits and choices.keep_scores is None:
        correction._collect_scores = partial(decision_details, outcome, keep_scores=True)
    return correction
