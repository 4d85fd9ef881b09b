"""The steps of a pipeline are methods with their parameters, which are checked before any data are read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from dclust.base.estimator import Estimator
from dclust.base.parameters import Constraint, check_parameters
from dclust.base.registry import METHODS, estimator_class, new_estimator
from dclust.data.options import MAX_SEED_BITS, ReadOptions, no_such
from dclust.errors import InputError

CONSENSUS = "consensus"
MAX_REPEATS = 10**6
_CONSENSUS_PARAMETERS = ("method", "n_clusters", "random_state")

_REPEATABLE = Constraint(
    lambda value: isinstance(value, Integral), "a whole number, so that the run can be repeated"
)

# Words a mistake with the place of a key of the step.
Placing = Callable[[str, InputError], InputError]


@dataclass(frozen=True)
class Step:
    name: str
    use: str
    parameters: dict[str, Any]  # as the user gave them
    of: tuple[str, ...] = ()  # the steps that a consensus joins

    def check(self, placed: Placing = lambda _, error: error) -> None:
        key = "use"
        try:
            estimator = self._blank()
            known = _CONSENSUS_PARAMETERS if self.of else list(estimator.get_params(deep=False))
            for key, value in self.parameters.items():
                if key in ("metric", "affinity") and isinstance(value, str) and value == "precomputed":
                    self._check_takes_matrix(key, estimator.parameter_rules.get(key), key in known)
                if key not in known:
                    raise no_such("parameter", key, list(known), self.use)
                check_parameters({key: value}, estimator.parameter_rules | {"random_state": _REPEATABLE})
                if key in estimator.parameter_rules:  # those of another package's estimator are not stored
                    _check_magnitude(key, value)
            key = "use"
            estimator.set_params(**self.parameters).check_parameters()
        except InputError as error:
            raise placed(key, error) from None

    def estimator(self, scale: str, seed: int, members: Sequence[Estimator[Any]] = ()) -> Estimator[Any]:
        """The pipeline's scale and seed hold where the step does not say otherwise."""
        estimator = estimator_class("ensemble").of_members(members) if members else self._blank()
        known = estimator.get_params(deep=False)
        usual: dict[str, Any] = {"random_state": seed}
        usual |= {"n_clusters": "auto"} if estimator.method_spec().chooses_k else {}
        usual |= {"scale": scale} if estimator.set_params(**self.parameters).takes_scale() else {}
        chosen = {key: value for key, value in usual.items() if key in known} | self.parameters
        estimator.set_params(**chosen)
        return estimator

    def _check_takes_matrix(self, key: str, rule: Constraint | None, is_known: bool) -> None:
        if not is_known or (rule and not rule.allows("precomputed")):
            takers = [spec for spec in METHODS.values() if key in spec.takes_matrix_as]
            *others, last = (
                spec.name for spec in sorted(takers, key=lambda spec: spec.takes_matrix_as.index(key))
            )
            raise InputError(f"{self.use} takes no precomputed {key}; use {', '.join(others)} or {last}")

    def _blank(self) -> Estimator[Any]:
        if self.use == CONSENSUS and not self.of:
            raise InputError(
                "a consensus needs members; name steps in `of`, or use `dclust consensus` on labels"
            )
        return new_estimator("ensemble" if self.of else self.use)


@dataclass(frozen=True)
class Definition:
    sources: tuple[str, ...]
    options: ReadOptions
    steps: tuple[Step, ...]
    scale: str | None = None
    seed: int = 0
    memory: int | None = None
    output: Path | None = None
    report: bool = True
    hide_rows: bool = False
    file: str | None = None  # the pipeline file, if there is one

    @property
    def inputs(self) -> tuple[str, ...]:
        """All that is read, and that the run must not replace."""
        return self.sources if self.file is None else (*self.sources, self.file)


def _check_magnitude(key: str, value: Any) -> None:
    """Refuse numbers that a run could not store as JSON, pass to a kernel, or ever count up to."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            _check_magnitude(key, item)
    elif isinstance(value, int) and abs(value) >= 2 ** (MAX_SEED_BITS if key == "random_state" else 63):
        raise InputError(f"{key} holds a whole number that is far too large; give a smaller one")
    elif key in ("n_init", "n_members") and isinstance(value, int) and value > MAX_REPEATS:
        raise InputError(f"{key} is {value:,}, and so many fits would never end; give up to {MAX_REPEATS:,}")
    elif isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} holds {value}; give a finite number")


def readers_of(steps: Sequence[Step]) -> list[Estimator[Any]]:
    """The estimators that say what the input is. A consensus takes it as its members do."""
    return [step.estimator("none", 0) for step in steps if not step.of]


def waves(steps: Sequence[Step]) -> list[list[Step]]:
    """Steps that need nothing of each other, and so share their passes. A step names only earlier ones."""
    depths: dict[str, int] = {}
    for step in steps:
        depths[step.name] = 1 + max((depths[member] for member in step.of), default=-1)
    return [
        [step for step in steps if depths[step.name] == depth] for depth in range(max(depths.values()) + 1)
    ]
