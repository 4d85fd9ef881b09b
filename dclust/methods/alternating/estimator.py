"""What the estimators on the driver share: the checks, the fit, the results and new rows."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic

import numpy as np

from dclust.data.centres import Centres
from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.profile import Profile
from dclust.data.scaling import Space, standardised
from dclust.data.survey import survey
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import RowFunction, labelled
from dclust.engine.reduction import Plan, together
from dclust.errors import InputError
from dclust.methods.alternating.loop import Run, objective
from dclust.methods.alternating.method import M, Method, Model
from dclust.methods.alternating.partition import Partition, is_partition
from dclust.methods.alternating.search import Search
from dclust.methods.base import Found
from dclust.methods.centroids import CentroidClusterer, found_centres, too_few_distinct_rows
from dclust.methods.columns import Columns
from dclust.methods.kmeans.fitting import STARTS
from dclust.methods.kmeans.sample import sample_size
from dclust.methods.parameters import (
    CENTRES,
    MISSING,
    NOT_NEGATIVE,
    SCALE,
    SEED,
    Rule,
    one_of,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.methods.storage import Saved

RULES = {
    "n_clusters": whole(1),
    "init": one_of(*STARTS) | CENTRES,
    "n_init": whole(1),
    "max_iter": whole(1),
    "tol": NOT_NEGATIVE,
    "random_state": SEED,
    "scale": SCALE,
    "missing": MISSING,
}


class Modelled(CentroidClusterer, Generic[M]):
    """An estimator whose `Model` measures new rows."""

    @abstractmethod
    def _model_from(self, centres: Centres, arrays: dict[str, Array]) -> M:
        """The reverse of `Model.arrays`. Raise ValueError if their shapes are wrong."""

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        self._model_from(self._centres, state.arrays)

    def _current_model(self) -> M:
        return self._model_from(self._current_centres(), self._state.arrays)

    def _labeller(self) -> RowFunction:
        return self._current_model().labels

    def transform(self, X: Any) -> Any:
        """What each row would cost in each cluster; NaN for a row with no values."""
        table, model = self._table_of(X), self._current_model()
        return self._per_row(table, _Costs(model), np.float64, len(model))

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """Minus the objective of these rows."""
        table, model = self._table_of(X, sample_weight), self._current_model()
        with Job(table, self._work_per_row(self._columns), single_pass=True) as job:
            return -job.run(labelled(model.labels, objective(model)))


class Alternating(Modelled[M]):
    """A subclass has the parameters in RULES, and writes `_method_on` and `_model_from`."""

    _rules: ClassVar[dict[str, Rule]] = RULES
    _modal: ClassVar[bool] = False
    _for_categories: ClassVar[str | None] = "kprototypes"  # the method to name; None if this one takes them
    _calibration_rows: ClassVar[int] = 0  # of the sample that the method needs even with a given start

    @abstractmethod
    def _method_on(self, geometry: Geometry, columns: Columns) -> Method[M]: ...

    def _space(self, profile: Profile) -> Space:
        return standardised(profile, self.scale)

    def _counts(self) -> tuple[int, int]:
        """The fewest and the most clusters that may be tried."""
        return int(self.n_clusters), int(self.n_clusters)

    def _most_clusters(self) -> int:
        return self._counts()[1]

    def _search(self, search: Search[M]) -> Plan[tuple[Run[M], dict[str, Any]]]:
        """The fit from a named start, and any results that tell how it was chosen."""
        return (yield from search.best_of(self.n_init, self._counts()[0], self.init)), {}

    def _results(self, method: Method[M], run: Run[M], objective: float) -> dict[str, Any]:
        """Attributes, in JSON's types."""
        return {"n_iter_": run.n_iter, "converged_": bool(run.settled), "objective_": objective}

    def _row_results(self, model: M) -> Mapping[str, RowFunction]:
        """For a run folder, beside the labels."""
        return {}

    def _explain_empty(self, empty: int, count: int) -> str | None:
        return too_few_distinct_rows(empty, count)

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        if self._for_categories and (names := dataset._schema.categorical):
            raise InputError(
                f"{dataset._table.form.place}: column {names[0]} holds categories, which {self._method} "
                f"cannot use; ignore it, or use {self._for_categories}"
            )
        return super()._read_columns(dataset)

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        table, seed, (fewest, most) = job.table, seed_of(self.random_state), self._counts()
        refuse_too_few_rows(table, fewest)
        given = self._given(columns, table.n_rows)
        size = sample_size(most, len(columns.schema.columns))
        size = size if given is None else min(size, self._calibration_rows)
        profile, sample = yield from survey(table, columns.category_counts, size, seed)
        geometry = Geometry(self._space(profile), profile, self._modal)
        method = self._method_on(geometry, columns).calibrated(sample.block)
        search = Search(method, sample, self.max_iter, seed)
        if given is None:
            run, choice = yield from self._search(search)
            return self._found(method, run, choice)
        if isinstance(given, Partition):
            start = method.from_partition(given, fewest)
        else:
            start = method.start(geometry.points_at(given))
        return self._found(method, (yield from search.on_all_rows(start)), {})

    def _given(self, columns: Columns, n_rows: int) -> Block | Partition | None:
        if isinstance(self.init, str):
            return None
        count, most = self._counts()
        if count != most:
            raise InputError("init is an array, so there is no K to choose; give the number of clusters")
        if is_partition(self.init):
            return Partition.of(self.init, n_rows, count)
        centres = columns.block_of(self.init, "init")
        if len(centres) != count:
            raise InputError(
                f"init has {len(centres)} centres, but there are {count} clusters; make them agree"
            )
        return centres

    def _found(self, method: Method[M], run: Run[M], choice: dict[str, Any]) -> Found:
        model, centres = run.model, method.geometry.centres(run.model.points)
        found = found_centres(
            method.geometry, centres, model.labels, choice, self._explain_empty, **model.arrays()
        )

        def conclusion() -> Plan[Saved]:
            last: list[Plan[Any]] = [found.conclusion, objective(model)]
            (description, arrays), total = yield from together(last)
            return Saved({"results": self._results(method, run, total) | description["results"]}, arrays)

        return found._replace(conclusion=conclusion(), per_row=self._row_results(model))


@dataclass(frozen=True)
class _Costs:
    model: Model

    def __call__(self, block: Block) -> Array:
        costs = np.ascontiguousarray(self.model.to_all(block))
        costs[~block.has_values()] = np.nan
        return costs


def shaped(arrays: dict[str, Array], name: str, *shape: int) -> Array:
    """A saved array of floats. Kernels check no index."""
    if arrays[name].shape != shape:
        raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
    return np.asarray(arrays[name], np.float64)
