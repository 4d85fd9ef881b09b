"""Choosing the number of components by the Bayesian information criterion."""

import math
import warnings
from collections.abc import Sequence

from dclust.engine.block import Block
from dclust.engine.progress import watcher
from dclust.engine.reduction import Plan, Together, together
from dclust.errors import DclustWarning
from dclust.methods.alternating.loop import Run
from dclust.methods.alternating.method import ready
from dclust.methods.kmeans.choosing import Choice
from dclust.methods.selection.sweep import at_range_end
from dclust.methods.soft.gaussians import Gaussians, Likelihood, Likelihoods
from dclust.methods.soft.search import MixtureSearch

PATIENCE = 4  # "auto" goes on until so many K in a row have not lowered the sample's BIC
PROBING_CLUSTERS = 16  # of the K-Means whose far rows join the sample
FINALISTS = 3


def choose(
    search: MixtureSearch, asked: Sequence[int] | None, top: int, init: str, restarts: int
) -> Plan[tuple[Run[Gaussians], Choice]]:
    """Every K is fitted to the sample and scored on all rows. The best few are then fitted to all rows."""
    watcher().begin("Trying each K on a sample", None)
    rows = yield from search.sample_rows(min(top, PROBING_CLUSTERS))
    models = _sweep(search, rows, asked or range(1, top + 1), math.inf if asked else PATIENCE, init, restarts)
    curve = yield from _scores(list(models.values()))
    finalists = sorted(curve, key=curve.__getitem__)[: 1 if search.has_all_rows else FINALISTS]
    runs = yield from together([search.on_all_rows(ready(models[count])) for count in sorted(finalists)])
    final = yield from _scores([run.model for run in runs])
    best = min(runs, key=lambda run: final[len(run.model)])
    chosen, tried = len(best.model), list(curve)
    is_low = chosen == tried[0] > 1
    is_at_end = len(tried) > 1 and (is_low or chosen == top)
    selection = {
        "criterion": "bic",
        "chosen": chosen,
        "k": tried,
        "curves": {"bic": list((curve | final).values())},
        "picks": {"bic": chosen},
        "on_all_rows": {"k": list(final), "values": list(final.values())},
        "sample_rows": len(rows),
        "at_range_end": is_at_end,
        "has_structure": chosen > 1,
    }
    findings = [at_range_end(chosen, is_low)] if is_at_end else []
    if chosen == 1 and len(tried) > 1:
        findings.append("By BIC one Gaussian describes the data best: they show no clusters.")
    if 2 * (profile := search.method.geometry.profile).weight < profile.n_counted:
        findings.append(
            f"BIC counts a weight as that many rows, and {profile.n_counted:,} rows weigh only "
            f"{profile.weight:.3g}; unless that is meant, rescale the weights to a mean of 1."
        )
    for finding in findings:
        warnings.warn(finding, DclustWarning, stacklevel=2)
    return best, Choice(selection, findings)


def _sweep(
    search: MixtureSearch, rows: Block, counts: Sequence[int], patience: float, init: str, restarts: int
) -> dict[int, Gaussians]:
    share = len(search.sample.rows) / search.method.geometry.profile.n_counted
    models, scores = {}, {}
    with search.views(rows, min(counts[-1], PROBING_CLUSTERS), init) as views:
        for count in [count for count in counts if count <= len(rows)] or counts[:1]:
            run = search.fit_sample(rows, count, views, init, restarts)
            models[count], mass = search.generalised(run.model, rows), run.model.mass * share
            scores[count] = run.model.bic(Likelihood(-run.loss * mass, mass))
            if count - min(scores, key=scores.__getitem__) >= patience:
                break
    return models


def _scores(models: list[Gaussians]) -> Plan[dict[int, float]]:
    likelihoods = yield Together(list(map(Likelihoods, models)))
    return {len(model): model.bic(own) for model, own in zip(models, likelihoods, strict=True)}
