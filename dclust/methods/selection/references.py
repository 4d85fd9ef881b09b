"""Whether data have more structure than featureless rows."""

import math
from dataclasses import replace

import numpy as np

from dclust.data.featureless import uniform_like
from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws
from dclust.methods.kmeans.sample import SampleSolver, Solution
from dclust.methods.selection.ladder import Ladder

CLOUDS = 3
# The data must beat the clouds' error by this share times the root of K, since their quick fits are a little
# worse the larger K is, and by so many of their deviations.
LEAST_LEAD, DEVIATIONS = 0.01, 3


def has_structure(geometry: Geometry, rows: Block, points: Array, draws: Draws) -> bool:
    """Whether these centres explain more than as many do of a cloud with the same principal variances.

    A uniform cloud is the hardest rival: any other single hump gains less from being cut up.
    """
    with SampleSolver(geometry, rows, len(points)) as solver:
        ours = _unexplained(solver, solver.solve(points))
    plain = replace(geometry, space=replace(geometry.space, factors=np.ones(geometry.space.n_numeric)))
    widths = np.sqrt(12 * _principal_variances(geometry, rows))
    theirs = []
    for _ in range(CLOUDS):
        cloud = uniform_like(geometry.profile, rows, 0, widths, lambda _: draws)
        with SampleSolver(plain, cloud, len(points)) as solver:
            ladder = Ladder(solver, draws)
            ladder.climb([len(points)])
            theirs.append(_unexplained(solver, solver.solve(ladder.solutions[max(ladder.solutions)].points)))
    margin = LEAST_LEAD * math.sqrt(len(points)) * float(np.mean(theirs)) + DEVIATIONS * float(
        np.std(theirs, ddof=1)
    )
    return ours < float(np.mean(theirs)) - margin


def _unexplained(solver: SampleSolver, solution: Solution) -> float:
    total = solver.assess(solver.geometry.grand_centre[None]).error
    return solution.error / total if total else 1


def _principal_variances(geometry: Geometry, rows: Block) -> Array:
    centred = np.nan_to_num((rows.numbers - geometry.profile.means) * geometry.space.factors)
    centred *= np.sqrt(rows.row_weights / rows.row_weights.sum())[:, None]
    variances = np.zeros(centred.shape[1])
    if centred.any():
        unit = 2.0 ** math.frexp(np.abs(centred).max())[1]
        small = centred / unit
        values = np.linalg.eigvalsh(small.T @ small if len(small) > len(variances) else small @ small.T)[::-1]
        # LAPACK's last bits differ between machines, and must not reach the result.
        fractions, exponents = np.frexp(np.where(values > 1e-9 * values[0], values, 0))
        variances[: len(values)] = np.ldexp(np.round(fractions * 256) / 256, exponents) * unit**2
    return variances
