"""To choose K, every candidate is fitted on a sample, and the best few are compared on all rows.

`k_range` reads the candidates from the user's parameters, and `k_sweep` chooses among them on the sample.
`choose` is the whole fit: it checks that choice in one shared pass over all rows, and then runs K-Means with
the chosen K.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dclust.algorithms import k_criteria
from dclust.algorithms.indices import indices
from dclust.algorithms.iteration import IterationResult
from dclust.algorithms.k_range import CHOICE_SEED, candidates, criteria_of, largest_count
from dclust.algorithms.k_sweep import INDEX_OF, KSweep, sweep_rows
from dclust.algorithms.lloyd import NearestCenter, StoppingRule, lloyd, new_cache_key
from dclust.algorithms.restarts import KMeansSearch, OutlierSample, RunFromSample
from dclust.algorithms.sample import SampleSolver
from dclust.algorithms.segmentation import MIN_SHARE, least_share
from dclust.data.centers import MetricContext
from dclust.engine.block import Array, Block
from dclust.engine.per_row import labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, together
from dclust.engine.sampling import RNG, SampledRows
from dclust.errors import DclustWarning

FINALISTS = 3  # the most K that are compared on all rows
CLOSE = 0.1  # a K whose score on the sample is further than this fraction from the best is no finalist
MAX_SHRINKING = 0.8  # the smallest cluster must keep this fraction of its share, once the outliers count too
TRIMMED_FINDING = (
    "Some rows lie so far out that they would take a center for themselves. They join the nearest cluster, "
    "but do not count in its center."
)


class Choice(NamedTuple):
    """How K was chosen: each criterion's curve and pick, and the findings. It is empty if K was given."""

    selection: dict[str, Any] | None = None
    findings: Sequence[str] = ()


def choose(
    search: KMeansSearch, n_clusters: Any, criterion: Any, init: str, restarts: int, is_final: bool = True
) -> Plan[tuple[IterationResult[NearestCenter], Choice]]:
    """Choose K and fit it on all rows. Return the fit, and how K was chosen.

    One pass collects the outliers, and scores the best few K if a criterion decides. If the outliers show
    that the sample was misleading, every K is tried again with them. A caller that wants only K, and fits
    its own centers, turns `is_final` off.
    """
    context, sample = search.context, search.sample
    sweep = _swept(context, sample, n_clusters, criterion)
    outliers, cache_key, sums = OutlierSample(context, sample), new_cache_key(), None
    chosen, points, scores = sweep.chosen, sweep.points(sweep.chosen), {}
    rows = sweep.rows
    if len(rows) < context.profile.n_counted:
        first: list[Plan[Any]] = [outliers.collect(points, cache_key), _score_finalists(context, sweep)]
        sums, scores = yield from together(first)
        rows, misled = outliers.corrected_sample(points, sums)
        if misled:
            sweep = KSweep(context, sample, sweep.requested, sweep.criteria)
            sweep.run(rows)
            scores = {}
        chosen = next(iter(k_criteria.ranked(sweep.decider, scores)), sweep.chosen)
        if misled or chosen != sweep.chosen:
            points, sums = sweep.points(chosen), None
    selection, findings = sweep.report(chosen, scores)
    if init != "auto" or restarts > 1:
        fit = yield from search.best_of(restarts, chosen, init)
    elif sweep.has_least_error or not is_final:
        run = RunFromSample(search, points, cache_key, sums)
        fit = yield from run.check_and_iterate(outliers, RNG(search.seed, "chosen"))
    elif (settled := _settled(context, rows, points)) is None:
        fit = replace((yield from lloyd(context, points, StoppingRule(0, 0), cache_key)), settled=True)
        findings.append(TRIMMED_FINDING)
    else:
        if len(sample.rows) == context.profile.n_counted:  # so the iteration on all rows is done already
            points, sums = settled, None
        # No lower inertia is sought, since that would give the outliers their own centers after all.
        fit = yield from RunFromSample(search, points, cache_key, sums).iterate()
    for finding in findings:
        warnings.warn(finding, DclustWarning, stacklevel=2)
    return fit, Choice(selection, findings)


def _settled(context: MetricContext, rows: Block, points: Array) -> Array | None:
    """Return where Lloyd's iteration takes these centers, or None if far rows draw one away from the rest."""
    with SampleSolver(context, rows, len(points)) as solver:
        settled = solver.solve(points, 0).points
    before, after = (least_share(context, rows, own) for own in (points, settled))
    return settled if after >= MAX_SHRINKING * min(before, MIN_SHARE) else None


def choose_on_sample(context: MetricContext, sample: SampledRows, n_clusters: Any) -> Array:
    """Choose K on the sample alone, with no pass, and return that many centers."""
    sweep = _swept(context, sample, n_clusters, "auto")
    return sweep.points(sweep.chosen)


def _swept(context: MetricContext, sample: SampledRows, n_clusters: Any, criterion: Any) -> KSweep:
    """Return the sweep of the user's candidates, after it has run."""
    current_progress().begin("Trying each K on a sample", None)
    sweep = KSweep(context, sample, candidates(n_clusters), criteria_of(criterion))
    sweep.run(sweep_rows(sample, largest_count(n_clusters)))
    return sweep


def _score_finalists(context: MetricContext, sweep: KSweep) -> Plan[k_criteria.Curve]:
    """Return the deciding index on all rows, for the K that the sample cannot tell apart."""
    if sweep.reason != "criterion" or sweep.decider not in INDEX_OF or not sweep.picks[sweep.decider]:
        return {}
    index, curve = INDEX_OF[sweep.decider], sweep.curves[sweep.decider]
    best = curve[sweep.chosen]
    ranked = k_criteria.ranked(sweep.decider, curve)[:FINALISTS]
    finalists: Sequence[int] = [
        k for k in ranked if k == sweep.chosen or abs(curve[k] - best) <= CLOSE * abs(best)
    ]
    plans = [
        labeled(
            context.centers(sweep.points(k)).labels,
            indices(context, k, CHOICE_SEED, wanted=[index]),
        )
        for k in finalists
    ]
    scores = yield from together(plans)
    return {
        k: value for k, score in zip(finalists, scores, strict=True) if (value := score[index]) is not None
    }
