"""The runner fits a pipeline into a run folder. The same call again continues where the last one stopped."""

import glob
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from dclust._version import __version__
from dclust.algorithms.indices import Indices
from dclust.base.estimator import Estimator, SharedPasses
from dclust.base.model import FitResult, Model
from dclust.base.parameters import seed_of
from dclust.base.registry import load
from dclust.data.dataset import Dataset
from dclust.data.matrix import COUNTS, PROXIMITIES, MatrixLimits
from dclust.deploy.connect import check_cluster, running_on
from dclust.engine.per_row import labeled
from dclust.engine.reduction import Plan, together
from dclust.engine.settings import settings
from dclust.explain.profile import ClusterProfile
from dclust.files.atomic import write_atomically
from dclust.files.guard import link_ours
from dclust.files.layout import MODEL, STEP, STEPS, marked, read_marked
from dclust.io.column_encoding import FitInput
from dclust.io.inputs import with_all_counts
from dclust.io.locations import Location
from dclust.io.matrices import MatrixDataset, open_matrix
from dclust.io.open import open_dataset
from dclust.pipeline.footprint import check_memory
from dclust.pipeline.reports import Reporter
from dclust.pipeline.results import save_fit, score, summary_of, write_rows
from dclust.pipeline.run_folder import NewRun
from dclust.pipeline.steps import Definition, Step, readers_of, waves


def run_definition(
    definition: Definition, run: NewRun, cluster: str, on_open: Callable[[Dataset], object]
) -> dict[str, Any]:
    """Returns the summary."""
    if cluster != "threads":  # the schemas of configs are slow to load
        check_cluster(cluster)
    reporter = Reporter(definition.report, definition.hide_rows)
    with reporter.telling(), settings(memory=definition.memory), run:
        dataset = open_input(definition)
        run.spare(dataset.recipe)
        on_open(dataset)
        scale = scale_of(definition, dataset)
        estimators = {step.name: step.estimator(scale, definition.seed) for step in definition.steps}
        if (summary := run.claim(_identity(definition, dataset, estimators))) is not None:
            reporter.write(run.folder, run.folder, summary, dataset)  # this time it may be to hide the rows
            return summary
        check_memory(definition, dataset, estimators, cluster)
        passes, last = 0, definition.steps[-1]
        with running_on(cluster, inputs=places_of(dataset, definition), output=run.staging):
            for wave in waves(definition.steps):
                for step in (step for step in wave if step.of):
                    members = [load(run.staging / STEPS / name / MODEL) for name in step.of]
                    estimators[step.name] = step.estimator(scale, definition.seed, members)
                fits = {step.name: estimators[step.name] for step in wave}
                passes += _run_wave(run, wave, fits, dataset, reporter, last.name)
            passes = 1 if isinstance(dataset, MatrixDataset) else passes  # it is read once for all waves
            command = reporter.command(definition, run.given)
            summary = _conclude(run, definition.steps, dataset, passes, reporter, command)
        return run.finish(summary)


def fit_into(
    run: NewRun, estimator: Estimator[Any], dataset: Dataset, reporter: Reporter, command: str
) -> dict[str, Any]:
    """Fit one estimator that no pipeline describes, write its run, and return the summary."""
    step = _step_of(estimator)
    run.spare(dataset.recipe)
    with reporter.telling():
        passes = _run_wave(run, [step], {step.name: estimator}, dataset, reporter, step.name)
        return run.finish(_conclude(run, [step], dataset, passes, reporter, command))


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
    step, model = _step_of(estimator), estimator.get_model()
    run.spare(dataset.recipe)
    work = estimator.work_per_row(model.columns)
    with reporter.telling():
        with (
            _logged(run, [step]),
            run.checkpointing(step.name),
            SharedPasses(dataset, [model.columns], work, earlier_passes) as passes,
        ):

            def plan() -> Plan[_StepResult]:
                fit = yield from model.result_on(passes.inputs[0])
                return (
                    yield from _last_passes(
                        run, step, estimator, fit, fit.statistics(), passes, reporter.is_wanted
                    )
                )

            [result] = passes.run([plan()])
            _save_step(run, step, estimator, result, passes.count, reporter if reporter.is_wanted else None)
        return run.finish(_conclude(run, [step], dataset, passes.count, reporter, command))


def _step_of(estimator: Estimator[Any]) -> Step:
    return Step(name := estimator.method_spec().name, name, {})


def open_input(definition: Definition) -> Dataset:
    sources, options, readers = definition.sources, definition.options, readers_of(definition.steps)
    source, kind = list(sources) if len(sources) > 1 else sources[0], readers[0].input_kind()
    if kind in PROXIMITIES:
        return open_matrix(
            source, options, kind, MatrixLimits.least([each.matrix_limits() for each in readers])
        )
    dataset = open_dataset(source, options)
    return with_all_counts(dataset, source, options) if kind == COUNTS else dataset


def scale_of(definition: Definition, dataset: Dataset) -> str:
    if readers_of(definition.steps)[0].input_kind():
        return "none"
    return definition.scale or ("zscore" if dataset.tabular else "none")


class _StepResult(NamedTuple):
    model: Model
    metrics: Indices
    portrait: ClusterProfile | None


def _run_wave(
    run: NewRun,
    wave: Sequence[Step],
    estimators: dict[str, Estimator[Any]],
    dataset: Dataset,
    reporter: Reporter,
    last: str,
) -> int:
    """Fit steps that need nothing of each other, and return their passes. `last` is reported on."""
    portrayed = last if reporter.is_wanted and last in estimators else None

    def plan(step: Step, data: FitInput) -> Plan[_StepResult]:
        estimator = estimators[step.name]
        fit = yield from estimator.plan(data)
        checkpoints.branch("-portrayed" if portrayed else "")
        return (
            yield from _last_passes(
                run, step, estimator, fit, estimator.measured_model(fit), passes, step.name == portrayed
            )
        )

    # Steps on a matrix have no reads to share, so each is saved as soon as it ends.
    groups = [[step] for step in wave] if isinstance(dataset, MatrixDataset) else [wave]
    with _logged(run, wave):
        for steps in (steps for steps in groups if not all(_finished(run, step) for step in steps)):
            with (
                run.checkpointing(steps[0].name) as checkpoints,
                SharedPasses.of([estimators[step.name] for step in steps], dataset) as passes,
            ):
                results = passes.run(list(map(plan, steps, passes.inputs)))
                for step, result in zip(steps, results, strict=True):
                    _save_step(
                        run,
                        step,
                        estimators[step.name],
                        result,
                        passes.count,
                        reporter if step.name == portrayed else None,
                    )
    return int((_finished(run, wave[0]) or {})["passes"])


def _last_passes(
    run: NewRun,
    step: Step,
    estimator: Estimator[Any],
    fit: FitResult[Model],
    statistics: Plan[Model],
    passes: SharedPasses,
    portrays: bool,
) -> Plan[_StepResult]:
    """Label the rows, and on the same reads count the clusters, score them and write the labels."""
    plans: list[Plan[Any]] = [
        statistics,
        score(fit, seed_of(estimator.random_state), portrays=portrays),
        write_rows(run.staging / STEPS / step.name, passes.executor, fit),
    ]
    model, (metrics, portrait), _ = yield from labeled(fit.label, together(plans))
    return _StepResult(model, metrics, portrait)


def _save_step(
    run: NewRun,
    step: Step,
    estimator: Estimator[Any],
    result: _StepResult,
    n_passes: int,
    reporter: Reporter | None,
) -> None:
    """Save the step's model. Its step.json comes last, and marks it as finished."""
    folder = run.staging / STEPS / step.name
    estimator.set_model(replace(result.model, n_passes_=n_passes))
    described = save_fit(folder, estimator, result.metrics) | {"use": step.use, "of": list(step.of)}
    if reporter:
        reporter.keep(run.staging, estimator, result.portrait)
    write_atomically(folder / STEP, marked("dclust step", {"result": described}))


@contextmanager
def _logged(run: NewRun, steps: Sequence[Step]) -> Iterator[None]:
    """Log the start and the end of some steps, and show their results in the run folder when they end."""
    names = [step.name for step in steps]
    run.log.write("steps", names=names)
    yield
    for name in names:
        run.show_step(name)
    run.log.write("steps finished", names=names)


def _conclude(
    run: NewRun, steps: Sequence[Step], dataset: Dataset, passes: int, reporter: Reporter, command: str | None
) -> dict[str, Any]:
    """The last step becomes the result, and is reported on. Returns the summary."""
    summary = summary_of(dataset, {step.name: _finished(run, step) or {} for step in steps}, passes, command)
    link_ours(run.staging / STEPS / steps[-1].name, run.staging, but=STEP)
    reporter.write(run.staging, run.folder, summary, dataset)
    return summary


def _finished(run: NewRun, step: Step) -> dict[str, Any] | None:
    stored = read_marked(run.staging / STEPS / step.name / STEP, "dclust step")
    return stored["result"] if stored else None


def _identity(
    definition: Definition, dataset: Dataset, estimators: dict[str, Estimator[Any]]
) -> dict[str, str]:
    """All that a result depends on. Memory, threads and the cluster are not among it."""
    steps = [
        [step.name, step.use, step.of, step.parameters, estimators[step.name].json_params()]
        for step in definition.steps
    ]
    return {"input": _digest(dataset.recipe), "steps": _digest(steps), "dclust": __version__}


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=lambda item: getattr(item, "tolist", item.__repr__)())
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def places_of(dataset: Dataset, definition: Definition) -> list[Location]:
    """What workers must reach: the stores and files that the table's arrays are read from."""
    places: dict[str, Location] = {}
    waiting, options = list(dataset.table.arrays), definition.options
    urls = [source for source in definition.sources if "://" in source and not glob.has_magic(source)]
    while waiting:
        array = waiting.pop()
        if (location := getattr(array, "location", None)) is not None:
            places[location.url] = location
        elif (root := getattr(getattr(array, "store", None), "root", None)) is not None:
            places[os.fspath(root)] = Location.of(root)
        elif hasattr(array, "store"):  # a remote one, which only the user's own URL names in full
            places |= {url: Location.of(url, options.storage_options) for url in urls}
        elif array is not None:
            waiting += [getattr(array, "array", None), *getattr(array, "arrays", ())]
    return list(places.values())
