"""`dclust fit --like RUN` continues an earlier run: with its settings, its cluster numbers and its names.

`EarlierRun` turns the earlier run's settings into those of the new fit. Its model then labels the new rows,
and a `Continuation` does the rest from those labels. A method that can start from a partition starts from
them, any other is renumbered to match them, and the summary says how rows moved between the two labelings.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dclust.algorithms.contingency import Contingency, CrossTabulation
from dclust.algorithms.continuation import matched_numbers, predecessors
from dclust.algorithms.summary import Lookup
from dclust.base.estimator import Estimator
from dclust.base.model import FitResult, Model
from dclust.base.registry import METHODS, load, new_estimator
from dclust.data.dataset import Dataset, Schema
from dclust.data.options import ReadOptions, UnknownNameError, listed
from dclust.data.records import Record
from dclust.data.views import NoColumns, as_column
from dclust.engine.block import StoredArray, Table
from dclust.engine.executor import Executor
from dclust.engine.per_row import ColumnLabels, Labeled, Partition, StoredLabels
from dclust.engine.progress import NO_PROGRESS, reporting_to
from dclust.engine.reduction import Fused, Plan
from dclust.errors import InputError
from dclust.explain.drift import warn_of_gross_drift
from dclust.files.layout import LABELS, SUMMARY, read_summary, whole_run
from dclust.files.locations import Location
from dclust.files.names import read_names, write_names
from dclust.io.column_encoding import FitInput
from dclust.io.formats.zarr import stored_rows
from dclust.io.labels.codes import side_by_side
from dclust.io.open import open_dataset, remembered_options
from dclust.io.text import matches
from dclust.io.zarr_writer import labels_writer
from dclust.pipeline.reports import stored_report_data
from dclust.pipeline.steps import Definition, Step

MAX_MATCHED_CLUSTERS = 5000  # matching takes cubic time
MAX_LISTED_MOVES = 100
MIN_INHERITED = 0.25  # a cluster keeps a name only if this fraction of its rows comes from its predecessor

_SHARED_PARAMETERS = ("missing", "prepare", "metric")  # these carry over to another method, if it takes them
_COUNTS = ("n_clusters", "n_components", "distance_threshold", "grid")  # each sets the number of clusters
_STARTS = ("init", "weights_init", "means_init", "precisions_init")
_KEPT_TRANSFORMS = "The transforms are those of the earlier run, and so are the figures given for them."


@dataclass(frozen=True)
class EarlierRun:
    """A finished run, a step of one or a saved model, which a new fit is to continue."""

    place: Location
    estimator: Estimator[Any]
    summary: Record  # empty for a saved model
    names: dict[int, str]

    @classmethod
    def of(cls, place: Location) -> Self:
        """Read the run, or raise InputError if new rows cannot be compared with it."""
        estimator, run = load(place).fitted_method(), whole_run(place)
        if estimator.get_model().matrix or not estimator.method_spec().takes_features:
            raise InputError(
                f"--like {place}: it was fitted on a matrix or on labels, so it cannot label new rows; "
                "fit without --like"
            )
        if not estimator.get_model().n_clusters_:
            raise InputError(
                f"--like {place}: all its rows are noise, so it has no clusters to keep; fit without --like"
            )
        return cls(place, estimator, read_summary(run) if (run / SUMMARY).exists() else {}, read_names(place))

    @property
    def model(self) -> Model:
        model: Model = self.estimator.get_model()
        return model

    # The settings.

    @property
    def _options(self) -> ReadOptions:
        return ReadOptions.of(**self.summary.get("input", {}).get("options", {}))

    @property
    def _hides_rows(self) -> bool:
        return bool(self.summary and (stored_report_data(whole_run(self.place)) or {}).get("hides_rows"))

    def step(self, method: str | None, given: dict[str, Any]) -> Step:
        """Return the step that repeats the earlier one, but for the method and the parameters given now."""
        own = self.estimator.method_spec().name
        # To choose a method anew would lose the clusters, so "auto" goes on with the earlier choice.
        blank = new_estimator(method := own if method in (None, "auto") else str(method))
        if not blank.method_spec().keeps_numbers:
            able = ", ".join(name for name, spec in METHODS.items() if spec.keeps_numbers)
            raise InputError(
                f"--like {self.place}: method {method} cannot keep the numbers of earlier clusters; "
                f"fit without --like, or give --method one of {able}"
            )
        defaults, rules = blank.get_params(deep=False), blank.parameter_constraints
        # Documents get the cosine unless a metric is named, so for them even the default one is repeated.
        always = ("metric",) if self.model.columns.input_schema.vocabulary else ()
        kept = {
            key: value
            for key, value in self.estimator.json_params().items()
            if key in defaults and key not in ("scale", "random_state")
            if value != defaults[key] or key in always
            if method == own or (key in _SHARED_PARAMETERS and (key not in rules or rules[key].allows(value)))
            if key not in _STARTS or isinstance(value, str)
        }
        if method == own:  # mappings and ranges are stored in another form
            parameters = self.estimator.get_params()
            kept |= {key: parameters[key] for key, value in kept.items() if isinstance(value, dict)}
        if given.keys() & _COUNTS:
            kept = {key: value for key, value in kept.items() if key not in _COUNTS}
        elif "n_clusters" in defaults and (kept | given).get("distance_threshold") is None:
            kept.pop("n_components", None)
            kept["n_clusters"] = self.model.n_clusters_
        if (kept | given).get("half_life") is not None:
            raise InputError(
                f"--like {self.place}: a model with a half_life is updated, not fitted again; "
                "use `dclust update`"
            )
        return Step(method, method, kept | given)

    def completed(self, definition: Definition, *, has_seed: bool) -> Definition:
        """Return the definition with the earlier run's settings wherever it has none of its own."""
        given, earlier, seed = definition.options, self._options, self.estimator.random_state
        recipe = self.summary.get("input", {}) | {"options": earlier.hints.to_json() | earlier.to_json()}
        describe = definition.describe or tuple(self.summary.get("describe") or ())
        options = replace(
            remembered_options(recipe, given),
            columns=given.columns or earlier.columns,
            ignore=given.ignore or earlier.ignore,
            categorical=given.categorical or earlier.categorical,
            weights=given.weights or earlier.weights,
            text=given.text or earlier.text,
            header=given.header or earlier.header,
            feature_dims=given.feature_dims or self.model.columns.input_schema.feature_dims or None,
        )
        return replace(
            definition,
            options=options,
            scale=definition.scale or (self.estimator.scale if self.estimator.takes_scale() else None),
            seed=definition.seed if has_seed or not isinstance(seed, int) else seed,
            describe=describe,
            hide_rows=definition.hide_rows or self._hides_rows,
            like=self.place,
        )

    def pass_on_preparation(self, estimator: Estimator[Any], schema: Schema) -> None:
        """Have the new fit use the earlier transforms as they were fitted, unless it asks for others."""
        preparation = self.model.columns.preparation
        ours, theirs = (
            [each.json_params().get("prepare"), each.scale] for each in (self.estimator, estimator)
        )
        if (
            preparation
            and ours == theirs
            and (schema == preparation.schema or set(schema.numeric) == set(preparation.schema.numeric))
        ):
            notes = tuple(dict.fromkeys([_KEPT_TRANSFORMS, *preparation.notes]))
            # The schema is the new one, whose categories may be others.
            estimator.keep_preparation(replace(preparation, schema=schema, notes=notes))

    def fingerprint(self) -> str:
        """Return a digest of the earlier model, on which the new run's result depends."""
        digest = hashlib.sha256()
        for _, array in sorted(self.estimator.to_saved().arrays.items()):
            digest.update(array.tobytes())
        return digest.hexdigest()

    # The columns.

    def open_input(self, definition: Definition) -> tuple[Dataset, tuple[str, ...]]:
        """Open the new input with the earlier run's columns, or raise InputError if it has others.

        Also return the columns to describe. One that the earlier run described may be absent, as an
        outcome is until it is known.
        """
        if definition.steps[0].parameters.get("prepare"):  # a month may not show whether days come first
            dates = dict(self.model.columns.input_schema.dates) or None
            definition = replace(definition, options=replace(definition.options, dates=dates))
        inherited, absent = self.summary.get("describe") or (), list[str]()
        while True:
            describe = tuple(name for name in definition.describe if name not in absent)
            try:
                dataset = self._with_own_columns(replace(definition, describe=describe))
            except UnknownNameError as error:
                if error.name not in describe or error.name not in inherited:
                    raise
                absent.append(error.name)
            else:
                notice = f"Left out {listed(absent)} from the description, as the input has no such column."
                return dataset.with_notices([*dataset.notices, *[notice] * bool(absent)]), describe

    def _with_own_columns(self, definition: Definition) -> Dataset:
        wanted, options = self.model.columns.input_schema, definition.options
        if wanted.is_sparse:  # documents and svmlight files would have only the columns that they use
            return open_dataset(list(definition.sources), replace(options, ignore=()), wanted)
        # What the earlier run left out need not be there, so its columns are chosen by name if need be.
        categorical = (*wanted.categorical, *matches(options.categorical, definition.describe))
        exact = replace(options, columns=wanted.columns, ignore=(), categorical=categorical)
        try:
            dataset = definition.open_input()
        except UnknownNameError:
            dataset = self._opened(replace(definition, options=exact))
        found = matches(wanted.columns, dataset.schema.columns)
        added = [name for name in dataset.schema.columns if name not in found.values()]
        absent = [name for name in wanted.columns if name not in found]
        if not (added or absent) and wanted.categories.keys() == {
            name for name, own in found.items() if own in dataset.schema.categories
        }:
            return dataset
        faults = [f"lacks {listed(absent)}"] * bool(absent) + [f"adds {listed(added)}"] * bool(added)
        error = InputError(
            f"{dataset.table.form.place}: its columns are not those of {self.place}, as it "
            f"{' and '.join(faults) or 'has other categorical ones'}; give the same, or fit without --like"
        )
        left_out = matches(absent, [*options.ignore, *definition.describe, *filter(None, [options.weights])])
        is_chosen = (
            options.columns != self._options.columns or options.categorical != self._options.categorical
        )
        if left_out or is_chosen or not wanted.named:
            raise error
        # This month a column may look constant, or a category like a number, and a new column may have come.
        try:
            dataset = replace(definition, options=exact).open_input()
        except UnknownNameError:
            raise error from None
        notice = f"Left out {listed(added)}, which the earlier run did not use."
        return dataset.with_notices([*dataset.notices, *[notice] * bool(added)])

    def _opened(self, definition: Definition) -> Dataset:
        try:
            return definition.open_input()
        except UnknownNameError as error:
            cause = str(error).rpartition(";")[0]
            message = f"{cause}; give the columns of {self.place}, or fit without --like"
            raise UnknownNameError(message, error.name) from error

    def continuation(self, dataset: Dataset, staging: Location) -> "Continuation":
        """Label the new rows with the earlier model, in one pass, and keep the labels in a staging folder."""
        columns, scratch = self.model.columns, staging / "passes" / ".earlier" / LABELS
        table = columns.read_new(open_dataset(dataset, ReadOptions(), columns.input_schema).table)
        with Executor(table, self.estimator.work_per_row(columns), single_pass=True) as executor:
            watching = self.model.drift_reference.watching(dataset.n_rows)
            parts = Fused([labels_writer(scratch, executor), *filter(None, [watching])])
            for sample in executor.reduce(Labeled(self.model.predictor(), parts))[1:]:
                warn_of_gross_drift(self.model.drift_reference, sample)
        return Continuation(self, stored_rows(scratch, dataset.n_rows))


@dataclass(frozen=True)
class Continuation:
    """A new fit's link to an earlier run: the labels that the earlier model gives the new rows."""

    earlier: EarlierRun
    labels: StoredArray

    def plan(self, estimator: Estimator[Any], data: FitInput) -> Plan[FitResult[Model]]:
        """Fit, so that each cluster has the number of the earlier one that it continues."""
        before, count = StoredLabels(self.labels), self.earlier.model.n_clusters_
        can_start = estimator.method_spec().keeps_numbers == "start"
        if can_start and estimator.given_k() == count:
            return (yield from estimator.plan(data._replace(start=Partition(before, count))))
        fit: FitResult[Model] = yield from estimator.plan(data)
        table = yield CrossTabulation(before, fit.label)
        numbers = matched_numbers(table, *self._counts(fit.model.n_clusters_))
        if not can_start:
            return replace(fit, model=fit.model.renumbered(numbers), label=Lookup(fit.label, numbers))
        # Starting again from the same clusters under their new numbers spares each model a way to reorder.
        start = Partition(Lookup(fit.model.predictor(), numbers), len(numbers))
        again = yield from estimator.plan(data._replace(start=start))
        model = replace(again.model, selection_=fit.model.selection_, findings=fit.model.findings)
        return replace(again, model=model)

    def _counts(self, n_new: int) -> tuple[int, int]:
        """Return the numbers of earlier and of new clusters, or raise InputError if they are too many."""
        counts = self.earlier.model.n_clusters_, n_new
        if max(counts) > MAX_MATCHED_CLUSTERS:
            raise InputError(
                f"--like {self.earlier.place}: {max(counts):,} clusters are too many to match with others; "
                "use kmeans with the same number of clusters"
            )
        return counts

    def conclude(self, staging: Location, n_clusters: int) -> Record:
        """Pass the names on to the new run, and return what its summary says of how rows moved."""
        labels = stored_rows(staging / LABELS, self.labels.shape[0])
        codes = side_by_side([as_column(self.labels), as_column(labels)])
        both = Table(NoColumns((labels.shape[0], 0), codes.chunk_rows), codes)
        with reporting_to(NO_PROGRESS), Executor(both, single_pass=True) as executor:
            every: Contingency = executor.reduce(
                CrossTabulation(ColumnLabels(0), ColumnLabels(1), counts_noise=True)
            )
        table, sizes, names = every.without_noise(), self.earlier.model.sizes, self.earlier.names
        is_same = len(sizes) == n_clusters
        origins = np.arange(n_clusters) if is_same else predecessors(table, *self._counts(n_clusters))
        stays = origins[table.columns] == table.rows
        stayed = np.bincount(table.columns[stays], table.counts[stays], n_clusters).astype(int).tolist()
        before, after = (
            np.bincount(side, table.counts, count).astype(int).tolist()
            for side, count in ((table.rows, len(sizes)), (table.columns, n_clusters))
        )
        clusters = [
            {
                "cluster": cluster,
                "earlier": None if origin < 0 else origin,
                "earlier_share": None if origin < 0 else float(sizes[origin] / max(sizes.sum(), 1)),
                "rows_before": 0 if origin < 0 else before[origin],
                "rows": after[cluster],
                "stayed": stayed[cluster],
            }
            for cluster, origin in enumerate(origins.tolist())
        ]
        kept = {
            each["cluster"]: each["earlier"]
            for each in clusters
            if each["earlier"] in names and each["stayed"] >= MIN_INHERITED * each["rows"]
        }
        write_names(staging, {cluster: names[origin] for cluster, origin in kept.items()})
        moves = np.flatnonzero(~stays)
        largest = moves[np.argsort(-table.counts[moves], kind="stable")[:MAX_LISTED_MOVES]]
        cells = (part[largest].tolist() for part in (table.rows, table.columns, table.counts))
        return {
            "run": str(self.earlier.place),
            "n_clusters": len(sizes),
            "n_compared": table.n,
            "n_stayed": sum(stayed),
            # A row without values has no cluster in either run, so these are all noise.
            "n_to_noise": int(every.counts[(every.rows > 0) & (every.columns == 0)].sum()),
            "n_from_noise": int(every.counts[(every.rows == 0) & (every.columns > 0)].sum()),
            "clusters": clusters,
            "moves": [
                dict(zip(("from", "to", "rows"), move, strict=True)) for move in zip(*cells, strict=True)
            ],
            "dropped_names": [name for origin, name in sorted(names.items()) if origin not in kept.values()],
        }
