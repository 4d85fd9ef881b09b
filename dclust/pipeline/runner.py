"""The runner fits a pipeline's steps, and writes their results to a run folder.

`dclust fit`, `dclust run` and `Pipeline.run` all call `run_definition`, which does this:

1. It locks the run folder (`NewRun`), and opens the input as a `Dataset`.
2. It groups the steps into stages. The steps of a stage need nothing of each other, so they share passes.
3. `Runner.fit_stage` runs each estimator's plan, which returns a model. The last passes then label the rows,
   write `labels.zarr`, and measure the clusters. Each step's files go to the run's staging folder.
4. `Runner.conclude` makes the last step the result and writes the report, and `NewRun.finish` links the files
   into the run folder.

Every pass leaves a checkpoint, so the same call again continues where the last one stopped.
"""

import glob
import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from dclust._version import __version__
from dclust.base.estimator import Estimator, SharedPasses
from dclust.base.model import FitResult, Model
from dclust.base.registry import load
from dclust.data.dataset import Dataset
from dclust.deploy.connect import check_cluster, on_demand, running_on
from dclust.engine.block import Array
from dclust.engine.executor import Executor
from dclust.engine.per_row import labeled
from dclust.engine.reduction import Plan, together
from dclust.engine.settings import settings
from dclust.errors import DclustWarning, InputError
from dclust.files.atomic import write_atomically
from dclust.files.faults import ChangeCheck, UnreachableError
from dclust.files.guard import link_staged
from dclust.files.layout import MODEL, STEP, STEPS, marked, read_marked
from dclust.files.locations import Location
from dclust.io.column_encoding import FitInput
from dclust.io.matrices import MatrixDataset
from dclust.io.parsed import parsed_file_snapshots
from dclust.pipeline.dry_run import check_memory
from dclust.pipeline.like import Continuation, EarlierRun
from dclust.pipeline.reports import Reporter
from dclust.pipeline.results import means_as_read, save_fit, score_partition, summary_of, write_rows
from dclust.pipeline.run_exports import checked_exports, write_exports
from dclust.pipeline.run_folder import NewRun
from dclust.pipeline.steps import Definition, Step, stages_of
from dclust.report.scoring import Scores


def run_definition(
    definition: Definition, run: NewRun, cluster: str, on_open: Callable[[Dataset], object]
) -> dict[str, Any]:
    """Run a pipeline on a cluster, and return the summary. `on_open` is called with the opened input."""
    if cluster != "threads":  # the schemas of configs are slow to load
        check_cluster(cluster)
    reporter = Reporter(definition.report, definition.hide_rows, definition.describe)
    earlier = definition.like and EarlierRun.of(definition.like)
    with reporter.warning_of_failures(), settings(memory=definition.memory), run, on_demand(cluster):
        if earlier:
            dataset, reporter.describe = earlier.open_input(definition)
            definition = replace(definition, describe=reporter.describe)
        else:
            dataset = definition.open_input()
        run.refuse_overwriting_input(dataset.recipe)
        reporter.open(dataset, definition.options.storage_options)
        on_open(dataset)
        scale = definition.scale_for(dataset)
        estimators = {
            step.name: step.estimator(scale, definition.seed, on_table=dataset.tabular)
            for step in definition.steps
        }
        exports = checked_exports(definition, dataset, run.folder, run.overwrite)

        identity = _identity(definition, dataset, estimators)
        if earlier:
            earlier.pass_on_preparation(estimators[definition.steps[0].name], dataset.schema)
            identity["steps"] = _digest([identity["steps"], earlier.fingerprint()])

        if (summary := run.claim(identity)) is not None:
            # The run is finished already. Its report is written again, since it may now have to hide rows.
            reporter.write(run.folder, run.folder, summary, dataset)
            if exports:
                with running_on(cluster, inputs=_input_locations(dataset, definition)):
                    write_exports(exports, definition, dataset, run.folder)
            return summary
        check_memory(definition, dataset, estimators, cluster)

        runner, n_passes = Runner(run, dataset, reporter, definition.steps, estimators), 0
        with running_on(cluster, inputs=_input_locations(dataset, definition), output=run.staging):
            if earlier:
                runner, n_passes = replace(runner, continuation=earlier.continuation(dataset, run.staging)), 1
            for stage in stages_of(definition.steps):
                for step in stage:
                    if step.of:  # a consensus is built from the saved models of earlier steps
                        members = [load(run.staging / STEPS / name / MODEL) for name in step.of]
                        estimators[step.name] = step.estimator(scale, definition.seed, members)
                n_passes += runner.fit_stage(stage)
            if isinstance(dataset, MatrixDataset):  # a precomputed matrix is read once for all stages
                n_passes = 1
            summary = runner.conclude(n_passes, reporter.command(definition, run.given), definition)
            write_exports(exports, definition, dataset, run.staging)
        summary = run.finish(summary)
    _warn_if_changed(dataset)
    return summary


def fit_into(
    run: NewRun, estimator: Estimator[Any], dataset: Dataset, reporter: Reporter, command: str
) -> dict[str, Any]:
    """Fit one estimator that no pipeline describes, write its run, and return the summary."""
    runner = Runner.of_estimator(run, dataset, reporter, estimator)
    with reporter.warning_of_failures():
        summary = run.finish(runner.conclude(runner.fit_stage(runner.steps), command))
    _warn_if_changed(dataset)
    return summary


def write_run(
    run: NewRun,
    estimator: Estimator[Any],
    dataset: Dataset,
    reporter: Reporter,
    command: str,
    earlier_passes: int = 0,
) -> dict[str, Any]:
    """Write the run of a model that is already fitted, such as a new cut of a tree. Return the summary.

    The dataset is read only to label and describe its rows.
    """
    runner = Runner.of_estimator(run, dataset, reporter, estimator)
    with reporter.warning_of_failures():
        summary = run.finish(runner.conclude(runner.write_fitted(earlier_passes), command))
    _warn_if_changed(dataset)
    return summary


def _warn_if_changed(dataset: Dataset) -> None:
    """Warn if a table's files changed during the run.

    Every pass read the same parsed copy, so the run is right for the rows as they were, and is kept.
    """
    remedy = "the run's labels are those of its earlier rows, so fit again or use `dclust predict`"
    try:
        with suppress(OSError, UnreachableError):  # neither shows a change
            ChangeCheck(parsed_file_snapshots(dataset, remedy)).run()
    except InputError as error:
        warnings.warn(str(error), DclustWarning, stacklevel=4)


class _StepResult(NamedTuple):
    """What the passes of one step have found. Only the step that the report describes has a profile."""

    model: Model
    scores: Scores
    means: Array | None  # in the input's units, if the centers cannot be turned back into those


@dataclass(frozen=True)
class Runner:
    """Runs the steps of one run over its dataset, and writes their files to the run's staging folder."""

    run: NewRun
    dataset: Dataset
    reporter: Reporter
    steps: Sequence[Step]  # the last one is the result
    estimators: dict[str, Estimator[Any]]  # by the name of their step
    continuation: Continuation | None = None  # with --like

    @classmethod
    def of_estimator(
        cls, run: NewRun, dataset: Dataset, reporter: Reporter, estimator: Estimator[Any]
    ) -> Self:
        """Prepare a run of a single step, which is named after the estimator's method."""
        run.refuse_overwriting_input(dataset.recipe)
        reporter.open(dataset, None)
        name = estimator.method_spec().name
        return cls(run, dataset, reporter, [Step(name, name, {})], {name: estimator})

    def fit_stage(self, stage: Sequence[Step]) -> int:
        """Fit and save the steps of a stage, unless an earlier attempt did. Return the number of passes."""
        # Steps on a matrix have no reads to share, so each is saved as soon as it ends.
        groups = [[step] for step in stage] if isinstance(self.dataset, MatrixDataset) else [stage]
        with self._logged(stage):
            for steps in groups:
                if not all(map(self._saved_result, steps)):
                    self._fit_together(steps)
        return int(self._saved_result(stage[0])["passes"])

    def _fit_together(self, steps: Sequence[Step]) -> None:
        """Run the plans of several steps on shared passes, and save each step."""
        estimators = [self.estimators[step.name] for step in steps]
        with (
            self.run.checkpointing(steps[0].name) as checkpoints,
            SharedPasses.of(estimators, self.dataset) as passes,
        ):

            def plan(step: Step, estimator: Estimator[Any], data: FitInput) -> Plan[_StepResult]:
                like = self.continuation
                fit = yield from like.plan(estimator, data) if like else estimator.plan(data)
                # The last passes do more for a report, and a resumed run may choose otherwise about that.
                checkpoints.branch("-profiled" if any(map(self._is_reported, steps)) else "")
                statistics = estimator.plan_statistics(fit)
                return (yield from self._label_rows(step, fit, statistics, passes.executor))

            results = passes.run(list(map(plan, steps, estimators, passes.inputs)))
            for step, result in zip(steps, results, strict=True):
                self._save_step(step, result, passes.count)

    def write_fitted(self, earlier_passes: int) -> int:
        """Label the rows with the only step's fitted model, and save it. Return the number of passes."""
        [step] = self.steps
        estimator = self.estimators[step.name]
        model = estimator.get_model()
        work = estimator.work_per_row(model.columns)
        with (
            self._logged([step]),
            self.run.checkpointing(step.name),
            SharedPasses(self.dataset, [model.columns], work, earlier_passes) as passes,
        ):

            def plan() -> Plan[_StepResult]:
                fit = yield from model.result_on(passes.inputs[0])
                return (yield from self._label_rows(step, fit, fit.statistics(), passes.executor))

            [result] = passes.run([plan()])
            self._save_step(step, result, passes.count)
        return passes.count

    def _label_rows(
        self, step: Step, fit: FitResult[Model], statistics: Plan[Model], executor: Executor
    ) -> Plan[_StepResult]:
        """Label each block, and on the same reads count the clusters, score them and write `labels.zarr`."""
        described = self.reporter.described if self._is_reported(step) else None
        plans: list[Plan[Any]] = [
            statistics,
            score_partition(self.estimators[step.name], fit, described),
            means_as_read(fit),
            write_rows(self._folder_of(step), executor, fit),
        ]
        model, scores, means, _ = yield from labeled(fit.label, together(plans))
        return _StepResult(model, scores, means)

    def _save_step(self, step: Step, result: _StepResult, n_passes: int) -> None:
        """Save the step's model and centers. Its step.json comes last, and marks the step as finished."""
        folder, estimator = self._folder_of(step), self.estimators[step.name]
        estimator.set_model(replace(result.model, n_passes_=n_passes))
        described = save_fit(folder, estimator, result.scores, result.means) | {
            "use": step.use,
            "of": list(step.of),
        }
        if self._is_reported(step):
            self.reporter.store_data(self.run.staging, estimator, result.scores, self.dataset)
        write_atomically(folder / STEP, marked("dclust step", {"result": described}))

    def conclude(
        self, n_passes: int, command: str | None, definition: Definition | None = None
    ) -> dict[str, Any]:
        """Link the last step's files to the top of the run, write the report, and return the summary."""
        results = {
            step.name: self._saved_result(step) | ({"in_grid": step.grid} if step.grid else {})
            for step in self.steps
        }
        if definition:
            self.reporter.add_candidate_commands(results, definition, self.run.given)
        summary = summary_of(self.dataset, results, n_passes, command)
        summary |= {"describe": list(self.reporter.describe)} if self.reporter.describe else {}
        link_staged(self._folder_of(self.steps[-1]), self.run.staging, but=STEP)
        if self.continuation:
            summary["like"] = self.continuation.conclude(self.run.staging, summary["n_clusters"])
        self.reporter.write(self.run.staging, self.run.folder, summary, self.dataset)
        return summary

    @contextmanager
    def _logged(self, steps: Sequence[Step]) -> Iterator[None]:
        """Log the start and the end of some steps, and show their results in the run folder when they end."""
        names = [step.name for step in steps]
        self.run.log.write("steps", names=names)
        yield
        for name in names:
            self.run.show_step(name)
        self.run.log.write("steps finished", names=names)

    def _is_reported(self, step: Step) -> bool:
        """Return whether a report will describe this step's clusters."""
        return self.reporter.is_wanted and step.name == self.steps[-1].name

    def _folder_of(self, step: Step) -> Location:
        return self.run.staging / STEPS / step.name

    def _saved_result(self, step: Step) -> dict[str, Any]:
        """Return the result in the step's step.json. It is empty if the step has not finished."""
        stored = read_marked(self._folder_of(step) / STEP, "dclust step")
        return dict(stored["result"]) if stored else {}


def _identity(
    definition: Definition, dataset: Dataset, estimators: dict[str, Estimator[Any]]
) -> dict[str, str]:
    """Return digests of all that a result depends on, by which an earlier attempt is recognized.

    Memory, threads and the cluster are left out, because they never change a result.
    """
    steps = [
        [step.name, step.use, step.of, step.parameters, estimators[step.name].json_params()]
        for step in definition.steps
    ]
    steps += [list(definition.describe)] if definition.describe else []  # the last passes depend on them
    return {"input": _digest(dataset.recipe), "steps": _digest(steps), "dclust": __version__}


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=lambda item: getattr(item, "tolist", item.__repr__)())
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _input_locations(dataset: Dataset, definition: Definition) -> list[Location]:
    """Return the stores and files that the dataset is read from, which every worker must be able to reach."""
    locations: dict[str, Location] = {}
    waiting, options = list(dataset.table.arrays), definition.options
    urls = [source for source in definition.sources if "://" in source and not glob.has_magic(source)]
    while waiting:
        array = waiting.pop()
        if (files := getattr(array, "locations", None)) is not None:  # of a table that is read in place
            locations |= {file.url: file for file in files}
        elif (location := getattr(array, "location", None)) is not None:
            locations[location.url] = location
        elif (root := getattr(getattr(array, "store", None), "root", None)) is not None:
            locations[os.fspath(root)] = Location.of(root)
        elif hasattr(array, "store"):  # a remote one, which only the user's own URL names in full
            locations |= {url: Location.of(url, options.storage_options) for url in urls}
        elif array is not None:
            waiting += [getattr(array, "array", None), *getattr(array, "arrays", ())]
    return list(locations.values())
