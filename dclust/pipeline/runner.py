"""Running a definition into a run folder. The same call again continues where the last one stopped."""

import glob
import hashlib
import json
import os
from collections.abc import Callable, Sequence
from typing import Any

from dclust._version import __version__
from dclust.data.dataset import Dataset
from dclust.data.locations import Location
from dclust.data.opening import open_dataset
from dclust.engine.settings import settings
from dclust.methods.base import Clusterer
from dclust.methods.registry import load
from dclust.methods.sharing import fit_together
from dclust.methods.storage import write_atomically
from dclust.pipeline.clusters import check_cluster, running_on
from dclust.pipeline.layout import MODEL, STEPS, link_ours, marked, read_marked
from dclust.pipeline.results import save_fit, summary_of, writing_into
from dclust.pipeline.run_folder import NewRun
from dclust.pipeline.steps import Definition, Step, waves

STEP = "step.json"


def run_definition(
    definition: Definition, run: NewRun, cluster: str, on_open: Callable[[Dataset], object]
) -> dict[str, Any]:
    """Returns the summary."""
    if cluster != "threads":  # the schemas of configs are slow to load
        check_cluster(cluster)
    with settings(memory=definition.memory), run:
        dataset = open_input(definition)
        on_open(dataset)
        scale = scale_of(definition, dataset)
        estimators = {step.name: step.estimator(scale, definition.seed) for step in definition.steps}
        if (summary := run.claim(_identity(definition, dataset, estimators))) is not None:
            return summary
        passes = 0
        with running_on(cluster, inputs=places_of(dataset, definition), output=run.staging):
            for wave in waves(definition.steps):
                for step in (step for step in wave if step.of):
                    members = [load(run.staging / STEPS / name / MODEL) for name in step.of]
                    estimators[step.name] = step.estimator(scale, definition.seed, members)
                passes += _run_wave(run, wave, [estimators[step.name] for step in wave], dataset)
        steps = {step.name: _finished(run, step) or {} for step in definition.steps}
        link_ours(run.staging / STEPS / definition.steps[-1].name, run.staging, but=STEP)
        return run.finish(summary_of(dataset, steps, passes))


def fit_into(run: NewRun, estimator: Clusterer, dataset: Dataset) -> dict[str, Any]:
    """One estimator that no definition describes, such as one that continues a run."""
    step = Step(estimator._method, estimator._method, {})
    passes = _run_wave(run, [step], [estimator], dataset)
    link_ours(run.staging / STEPS / step.name, run.staging, but=STEP)
    return run.finish(summary_of(dataset, {step.name: _finished(run, step) or {}}, passes))


def open_input(definition: Definition) -> Dataset:
    sources = definition.sources
    return open_dataset(list(sources) if len(sources) > 1 else sources[0], definition.options)


def scale_of(definition: Definition, dataset: Dataset) -> str:
    return definition.scale or ("zscore" if dataset._tabular else "none")


def _run_wave(run: NewRun, wave: Sequence[Step], estimators: Sequence[Clusterer], dataset: Dataset) -> int:
    """Returns the passes that it took."""
    names = [step.name for step in wave]
    run.log.write("steps", names=names)
    if not all(_finished(run, step) for step in wave):
        folders = [run.staging / STEPS / name for name in names]
        with run.checkpointing(names[0]):
            metrics, _ = fit_together(estimators, dataset, list(map(writing_into, folders, estimators)))
            for step, folder, estimator, own in zip(wave, folders, estimators, metrics, strict=True):
                result = save_fit(folder, estimator, own) | {"use": step.use, "of": list(step.of)}
                write_atomically(folder / STEP, marked("dclust step", {"result": result}))
    for name in names:
        run.show_step(name)
    run.log.write("steps finished", names=names)
    return int((_finished(run, wave[0]) or {})["passes"])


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
