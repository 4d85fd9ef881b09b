"""A `Definition` is a checked pipeline: an input, its settings, and a list of steps.

A `Step` is a method with its parameters, which are checked before any data are read. Steps that need nothing
of each other form a stage, and share their passes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

from dclust.base.estimator import Estimator
from dclust.base.parameters import Constraint, check_parameters
from dclust.base.registry import METHODS, estimator_class, new_estimator
from dclust.data.dataset import Dataset
from dclust.data.matrix import COUNTS, PROXIMITIES, MatrixLimits
from dclust.data.options import MAX_SEED_BITS, ReadOptions, no_such
from dclust.errors import InputError
from dclust.files.locations import AnyPath, Location
from dclust.io.dates import DatesWanted, open_with_dates
from dclust.io.described import leaving_out
from dclust.io.inputs import with_all_counts
from dclust.io.matrices import open_matrix
from dclust.io.open import open_dataset

CONSENSUS = "consensus"
MAX_REPEATS = 10**6
_CONSENSUS_PARAMETERS = ("method", "n_clusters", "random_state")

_REPEATABLE = Constraint(
    lambda value: isinstance(value, Integral), "a whole number, so that the run can be repeated"
)

# Takes a step's key and an error about it, and returns the error with that key's file and line.
Placing = Callable[[str, InputError], InputError]


@dataclass(frozen=True)
class Step:
    """One named use of a method in a pipeline."""

    name: str
    use: str  # the method's name in the registry
    parameters: dict[str, Any]  # as the user gave them
    of: tuple[str, ...] = ()  # the names of the earlier steps that a consensus joins
    grid: dict[str, Any] | None = None  # if it is one of a grid: the grid's `name`, and the keys `varied`

    def check(self, placed: Placing = lambda _, error: error) -> None:
        """Raise InputError if the method or a parameter is wrong. `placed` adds where it was written."""
        key = "use"
        try:
            estimator = self._blank()
            known = _CONSENSUS_PARAMETERS if self.of else list(estimator.get_params(deep=False))
            for key, value in self.parameters.items():
                if key in ("metric", "affinity") and isinstance(value, str) and value == "precomputed":
                    self._check_takes_matrix(key, estimator.parameter_constraints.get(key), key in known)
                if key not in known:
                    raise no_such("parameter", key, list(known), self.use)
                if key == "prepare":
                    estimator.set_params(prepare=value).transformers()
                check_parameters(
                    {key: value}, estimator.parameter_constraints | {"random_state": _REPEATABLE}
                )
                if (
                    key in estimator.parameter_constraints
                ):  # those of another package's estimator are not stored
                    _check_magnitude(key, value)
            key = "use"
            estimator.set_params(**self._implied | self.parameters).check_parameters()
        except InputError as error:
            raise placed(key, error) from None

    def estimator(
        self, scale: str, seed: int, members: Sequence[Estimator[Any]] = (), *, on_table: bool = True
    ) -> Estimator[Any]:
        """Return a new estimator for this step. A consensus gets its fitted `members`.

        The pipeline's scale and seed hold where the step does not say otherwise.
        """
        estimator = estimator_class("ensemble").of_members(members) if members else self._blank()
        known = estimator.get_params(deep=False)
        defaults: dict[str, Any] = {"random_state": seed}
        defaults |= {"n_clusters": "auto"} if estimator.method_spec().chooses_k else {}
        defaults |= {"prepare": "auto"} if on_table and estimator.method_spec().prepares_tables else {}
        defaults |= {"scale": scale} if estimator.set_params(**self.parameters).takes_scale() else {}
        chosen = (
            {key: value for key, value in defaults.items() if key in known} | self._implied | self.parameters
        )
        estimator.set_params(**chosen)
        return estimator

    @property
    def _implied(self) -> dict[str, Any]:
        """The parameters that follow from the given ones, unless they are given too."""
        is_cut_by_height = (
            self.use == "agglomerative" and self.parameters.get("distance_threshold") is not None
        )
        return {"n_clusters": None} if is_cut_by_height else {}

    def by_cosine(self) -> Self:
        """Return the step for documents: with the cosine, if it names no metric and can take that one."""
        if self.of or "metric" in self.parameters:
            return self
        step = replace(self, parameters=self.parameters | {"metric": "cosine"})
        try:
            step.check()
        except InputError:
            return self
        return step

    def _check_takes_matrix(self, key: str, rule: Constraint | None, is_known: bool) -> None:
        """Raise InputError, and name the methods that would do, if this one takes no precomputed matrix."""
        if not is_known or (rule and not rule.allows("precomputed")):
            takers = [spec for spec in METHODS.values() if key in spec.takes_matrix_as]
            *others, last = (
                spec.name for spec in sorted(takers, key=lambda spec: spec.takes_matrix_as.index(key))
            )
            raise InputError(f"{self.use} takes no precomputed {key}; use {', '.join(others)} or {last}")

    def _blank(self) -> Estimator[Any]:
        """Return an estimator of the step's method with its default parameters."""
        if self.use == CONSENSUS and not self.of:
            raise InputError(
                "a consensus needs members; name steps in `of`, or use `dclust consensus` on labels"
            )
        return new_estimator("ensemble" if self.of else self.use)


@dataclass(frozen=True)
class Definition:
    """All that the runner needs to know of a pipeline, whether it came from a file or from flags."""

    sources: tuple[str, ...]
    options: ReadOptions
    steps: tuple[Step, ...]
    scale: str | None = None
    seed: int = 0
    memory: int | None = None
    output: AnyPath | None = field(default=None, repr=False)  # a URL may hold a password
    report: bool = True
    hide_rows: bool = False
    file: str | None = None  # the pipeline file, if there is one
    describe: tuple[str, ...] = ()  # columns that are left out of the fit, and describe its clusters
    like: Location | None = None  # the earlier run that the only step continues
    exports: tuple[dict[str, Any], ...] = field(default=(), repr=False)  # the fields of each one's `Request`

    def __post_init__(self) -> None:
        if self.options.text is not None:
            object.__setattr__(self, "steps", tuple(step.by_cosine() for step in self.steps))

    @property
    def inputs(self) -> tuple[str, ...]:
        """The paths that the run reads, and so must not replace."""
        return self.sources if self.file is None else (*self.sources, self.file)

    def run_folder(self, out: AnyPath | None) -> Location:
        """Return `out` if it is given, and otherwise the pipeline's own `output`."""
        if (given := self.output if out is None else out) is None:
            raise InputError("the pipeline names no run folder; add the key `output`, or give --out")
        return Location.of(given, self.options.storage_options)

    def with_storage_options(self, options: dict[str, Any] | None) -> Self:
        """Return the definition with these storage options added to its own."""
        if not options:
            return self
        merged = (self.options.storage_options or {}) | options
        return replace(self, options=replace(self.options, storage_options=merged))

    def open_input(self) -> Dataset:
        """Open the input as the steps take it: as features, as counts or as a precomputed matrix."""
        sources, options, readers = self.sources, self.options, estimators_reading_input(self.steps)
        source, kind = list(sources) if len(sources) > 1 else sources[0], readers[0].input_kind()
        if kind in PROXIMITIES and self.describe:
            raise InputError("a precomputed matrix has no columns to describe; drop --describe")
        options = leaving_out(options, self.describe)
        if kind in PROXIMITIES:
            return open_matrix(
                source, options, kind, MatrixLimits.least([each.matrix_limits() for each in readers])
            )
        wanted = DatesWanted.of_all([each.dates_wanted() for own in readers for each in own.transformers()])
        dataset = open_with_dates(source, options, wanted)
        dataset = open_dataset(source, options) if dataset is None else dataset
        return with_all_counts(dataset, source, options) if kind == COUNTS else dataset

    def scale_for(self, dataset: Dataset) -> str:
        """Return the scaling for steps that name none. By default tables are z-scored, and arrays are not."""
        if estimators_reading_input(self.steps)[0].input_kind():
            return "none"
        return self.scale or ("zscore" if dataset.tabular else "none")


def _check_magnitude(key: str, value: Any) -> None:
    """Refuse numbers that a run could not store as JSON, pass to a kernel, or ever count up to."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            _check_magnitude(key, item)
    elif isinstance(value, int) and abs(value) >= 2 ** (MAX_SEED_BITS if key == "random_state" else 63):
        raise InputError(f"{key} holds a whole number that is far too large; give a smaller one")
    elif key in ("n_init", "n_members") and isinstance(value, int) and value > MAX_REPEATS:
        raise InputError(
            f"{key} is {value:,}, and so many fits would take too long; give up to {MAX_REPEATS:,}"
        )
    elif isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} holds {value}; give a finite number")


def estimators_reading_input(steps: Sequence[Step]) -> list[Estimator[Any]]:
    """Return an estimator for each step that says how the input is read, which a consensus does not."""
    return [step.estimator("none", 0) for step in steps if not step.of]


def stages_of(steps: Sequence[Step]) -> list[list[Step]]:
    """Group the steps into stages, so that each step comes after all the steps that it joins."""
    depths: dict[str, int] = {}
    for step in steps:
        depths[step.name] = 1 + max((depths[member] for member in step.of), default=-1)
    return [
        [step for step in steps if depths[step.name] == depth] for depth in range(max(depths.values()) + 1)
    ]
