"""A fit that chooses K: a sweep on the sample, then the best few on all rows, in shared passes."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from dclust.base.parameters import Rule
from dclust.data.geometry import Geometry
from dclust.engine.block import Array
from dclust.engine.per_row import labelled
from dclust.engine.progress import watcher
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan, together
from dclust.engine.sampling import Picked
from dclust.errors import DclustWarning
from dclust.methods.kmeans.assignment import Nearest, new_slot
from dclust.methods.kmeans.far_rows import Evidence
from dclust.methods.kmeans.fitting import Fit, Fitting
from dclust.methods.selection import rules
from dclust.methods.selection.counts import candidates
from dclust.methods.selection.sweep import FIRST_TOP, INDEX_OF, Sweep, sweep_rows
from dclust.metrics.internal import indices

FINALISTS = 3
CLOSE = 0.1  # a K whose score on the sample is further than this share from the best is no finalist
_NAMES = ("auto", *rules.CHEAP, *rules.COSTLY)


def _criteria(criterion: Any) -> list[str]:
    return (
        list(_NAMES) if criterion == "all" else [criterion] if isinstance(criterion, str) else list(criterion)
    )


CRITERION = Rule(
    lambda value: (
        isinstance(value, str | list | tuple)
        and bool(value)
        and all(name in _NAMES for name in _criteria(value))
    ),
    f"one of {', '.join(_NAMES)}, a list of them, or all",
    _NAMES,
)


class Choice(NamedTuple):
    """How K was chosen: each rule's curve and pick, and what the user should know. Empty if K was given."""

    selection: dict[str, Any] | None = None
    findings: Sequence[str] = ()


def largest_count(n_clusters: Any) -> int:
    """To size a sample by."""
    return (candidates(n_clusters) or [FIRST_TOP])[-1]


def choose_on_sample(geometry: Geometry, sample: Picked, n_clusters: Any, seed: int) -> Array:
    sweep = _swept(geometry, sample, n_clusters, "auto", seed)
    return sweep.points(sweep.chosen)


def choose(
    fitting: Fitting, n_clusters: Any, criterion: Any, init: str, restarts: int
) -> Plan[tuple[Fit, Choice]]:
    """The fit, and the results that tell how K was chosen."""
    geometry, sample = fitting.geometry, fitting.sample
    sweep = _swept(geometry, sample, n_clusters, criterion, fitting.seed)
    evidence, slot, sums = Evidence(geometry, sample), new_slot(), None
    chosen, points, scores = sweep.chosen, sweep.points(sweep.chosen), {}
    if sweep.n_rows < geometry.profile.n_counted:
        first: list[Plan[Any]] = [evidence.collect(points, slot), _score_finalists(sweep)]
        sums, scores = yield from together(first)
        rows, misled = evidence.rows(points, sums)
        if misled:
            sweep = Sweep(geometry, sample, sweep.asked, sweep.criteria, sweep.seed)
            sweep.run(rows)
            scores = {}
        chosen = next(iter(rules.ranked(sweep.decider, scores)), sweep.chosen)
        if misled or chosen != sweep.chosen:
            points, sums = sweep.points(chosen), None
    if init == "auto" and restarts == 1:
        run = yield from fitting.from_sample_solution(
            points, evidence, Draws(fitting.seed, "chosen"), slot, sums
        )
        fit = Fit(Nearest(geometry.centres(run.points), slot), run.n_iter)
    else:
        fit = yield from fitting.best_of(restarts, chosen, init)
    selection, findings = sweep.report(chosen, scores)
    for finding in findings:
        warnings.warn(finding, DclustWarning, stacklevel=2)
    return fit, Choice(selection, findings)


def _swept(geometry: Geometry, sample: Picked, n_clusters: Any, criterion: Any, seed: int) -> Sweep:
    watcher().begin("Trying each K on a sample", None)
    sweep = Sweep(geometry, sample, candidates(n_clusters), _criteria(criterion), seed)
    sweep.run(sweep_rows(sample, largest_count(n_clusters)))
    return sweep


def _score_finalists(sweep: Sweep) -> Plan[rules.Curve]:
    """The deciding index on all rows, for the K that the sample cannot tell apart."""
    if sweep.is_overruled or sweep.decider not in INDEX_OF or sweep.chosen not in sweep.curves[sweep.decider]:
        return {}
    index, curve = INDEX_OF[sweep.decider], sweep.curves[sweep.decider]
    best = curve[sweep.chosen]
    ranked = rules.ranked(sweep.decider, curve)[:FINALISTS]
    finalists: Sequence[int] = [
        k for k in ranked if k == sweep.chosen or abs(curve[k] - best) <= CLOSE * abs(best)
    ]
    plans = [
        labelled(
            sweep.geometry.centres(sweep.points(k)).labels,
            indices(sweep.geometry, k, sweep.seed, wanted=[index]),
        )
        for k in finalists
    ]
    scores = yield from together(plans)
    return {
        k: value for k, score in zip(finalists, scores, strict=True) if (value := score[index]) is not None
    }
