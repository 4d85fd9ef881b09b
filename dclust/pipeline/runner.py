"""Running a definition into a run folder. The same call again continues where the last one stopped."""

import glob
import hashlib
import json
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dclust._version import __version__
from dclust.data.dataset import Dataset
from dclust.data.locations import Location
from dclust.data.matrices.counts import with_all_counts
from dclust.data.matrices.matrix import COUNTS, PROXIMITIES, Limits
from dclust.data.matrices.opening import MatrixDataset, open_matrix
from dclust.data.opening import open_dataset
from dclust.engine.job import Job
from dclust.engine.reduction import Plan
from dclust.engine.settings import settings
from dclust.files.atomic import write_atomically
from dclust.files.layout import MODEL, STEP, STEPS, marked, read_marked
from dclust.files.manifest import link_ours
from dclust.methods.base import Clusterer, Found
from dclust.methods.registry import load
from dclust.methods.sharing import fit_together
from dclust.metrics.interpretation.portrait import Portrait
from dclust.pipeline.clusters import check_cluster, running_on
from dclust.pipeline.footprint import check_memory
from dclust.pipeline.matrix_steps import fit_matrix
from dclust.pipeline.reporting import Reporter
from dclust.pipeline.results import last_passes, save_fit, seed_for, summary_of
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
        run.spare(dataset._recipe)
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
    run: NewRun, estimator: Clusterer, dataset: Dataset, reporter: Reporter, command: str
) -> dict[str, Any]:
    """One estimator that no definition describes, such as one that continues a run."""
    step = Step(estimator._method, estimator._method, {})
    run.spare(dataset._recipe)
    with reporter.telling():
        passes = _run_wave(run, [step], {step.name: estimator}, dataset, reporter, step.name)
        return run.finish(_conclude(run, [step], dataset, passes, reporter, command))


def open_input(definition: Definition) -> Dataset:
    sources, options, readers = definition.sources, definition.options, readers_of(definition.steps)
    source, kind = list(sources) if len(sources) > 1 else sources[0], readers[0]._reads()
    if kind in PROXIMITIES:
        return open_matrix(source, options, kind, Limits.least([each._matrix_limits() for each in readers]))
    dataset = open_dataset(source, options)
    return with_all_counts(dataset, source, options) if kind == COUNTS else dataset


def scale_of(definition: Definition, dataset: Dataset) -> str:
    if readers_of(definition.steps)[0]._reads():
        return "none"
    return definition.scale or ("zscore" if dataset._tabular else "none")


def _run_wave(
    run: NewRun,
    wave: Sequence[Step],
    fits: dict[str, Clusterer],
    dataset: Dataset,
    reporter: Reporter,
    last: str,
) -> int:
    """Returns the passes that it took. The report is of the step `last`."""
    names = [step.name for step in wave]
    run.log.write("steps", names=names)
    portrayed = last if reporter.is_wanted and last in fits else None

    def keep(step: Step, result: dict[str, Any], portrait: Portrait | None) -> None:
        if step.name == portrayed:
            reporter.keep(run.staging, fits[step.name], portrait)
        content = {"result": result | {"use": step.use, "of": list(step.of)}}
        write_atomically(run.staging / STEPS / step.name / STEP, marked("dclust step", content))

    if isinstance(dataset, MatrixDataset):
        for step in (step for step in wave if not _finished(run, step)):
            keep(step, fit_matrix(run.staging / STEPS / step.name, fits[step.name], dataset._matrix), None)
    elif not all(_finished(run, step) for step in wave):
        with run.checkpointing(names[0]) as checkpoints:

            def finale(name: str, job: Job, found: Found) -> Plan[Any]:
                checkpoints.branch("-portrayed" if portrayed else "")
                folder, seed = run.staging / STEPS / name, seed_for(fits[name])
                return last_passes(folder, seed, job, found, portrays=name == portrayed)

            measured, _ = fit_together(list(fits.values()), dataset, [partial(finale, name) for name in fits])
            for step, (metrics, portrait) in zip(wave, measured, strict=True):
                keep(step, save_fit(run.staging / STEPS / step.name, fits[step.name], metrics), portrait)
    for name in names:
        run.show_step(name)
    run.log.write("steps finished", names=names)
    return int((_finished(run, wave[0]) or {})["passes"])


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


def _identity(definition: Definition, dataset: Dataset, estimators: dict[str, Clusterer]) -> dict[str, str]:
    """All that a result depends on. Memory, threads and the cluster are not among it."""
    steps = [
        [step.name, step.use, step.of, step.parameters, estimators[step.name]._parameters_json()]
        for step in definition.steps
    ]
    return {"input": _digest(dataset._recipe), "steps": _digest(steps), "dclust": __version__}


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=lambda item: getattr(item, "tolist", item.__repr__)())
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def places_of(dataset: Dataset, definition: Definition) -> list[Location]:
    """What workers must reach: the stores and files that the table's arrays are read from."""
    places: dict[str, Location] = {}
    waiting, options = list(dataset._table.arrays), definition.options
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
