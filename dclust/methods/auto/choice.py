"""The choice among the candidates goes by the strongest kind of evidence that the sample offers.

Valleys come first, since they favor no shape. But clusters may overlap so much that no valley is left between
them, and a method with a model of their shape still finds them. So a mixture or K-Means is taken if its fit
stops improving sharply at some K, and if it cuts across no valley. `decide` lists the steps in their order.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dclust.algorithms.contingency import normalized_entropy, tabulate
from dclust.algorithms.coordinates import principal_coordinates
from dclust.algorithms.k_sweep import FEW_CLUSTERS
from dclust.methods.auto.borders import FEW_DIMENSIONS
from dclust.methods.auto.candidates import FAMILIES, WORTHWHILE_GAIN, Candidate, Trials
from dclust.wording import counted

# The title and the meaning of each figure by which a report compares the candidates.
EVIDENCE = {
    "valley": (
        "Weakest valley",
        "How clearly the rows thin out between two clusters, at the border where they do so least. Values "
        "up to about 1 occur by chance, and values above 10 are shown as 10.",
    ),
    "stability": (
        "Stability",
        "The adjusted Rand index with refits on parts of the sample. At 1 the same clusters come back.",
    ),
    "elbow": (
        "Elbow",
        "The gain from the last cluster, divided by the gain from adding more. A high value means that "
        "this is a natural number of clusters. Gains are in inertia for K-Means, and in likelihood for a "
        "mixture.",
    ),
}
MAX_VALLEY = 10.0

MIN_INFORMATION = 0.4  # a partition with less entropy only sets a few rows apart
FAINT_VALLEY = 0.6  # a border with less evidence has no valley
UNSOUGHT = 0.7  # K-Means does not search for valleys, so chance gives its borders only this part as much
# In few dimensions, a border that only just passes is in doubt beside far clearer ones. These are the
# evidence of the clearest borders, and what another then needs between thick clusters and thin ones.
CLEAREST = (1.45, 1.6, 2.5, 2.7, 3.3)
NEEDED_IF_THICK, NEEDED_IF_THIN = (1, 1, 1, 1.08, 1.3), (1, 1.08, 1.08, 1.08, 1.3)
NEARLY = 0.85  # a candidate with this fraction of the evidence of the best counts as equally good
MAX_RIVALS = 4  # whose stability is compared
MIN_STABILITY = 0.4  # of a candidate that rests on faint valleys
MAX_LOST_INFORMATION = 0.2  # the fraction of a partition's entropy that a finer one may fail to explain
SAME_CLUSTERS = 0.95  # at this adjusted Rand index, the simpler method is preferred
# The inertia also has elbows where K-Means merely cuts up a uniform shape. So an elbow below SHARP_ELBOW is
# multiplied by the mean evidence of the unclear borders, and must then reach MILD_ELBOW.
SHARP_ELBOW, MILD_ELBOW = 2.5, 0.4
# The elbow that the likelihood needs. In few dimensions, any uniform or curved cluster gives it a mild one.
SHARP_IN_FEW, SHARP_IN_MANY = 4.0, 1.6
UNMISTAKABLE_ELBOW = 12.0  # it overrules a test that has found no structure
CHANCE_GAIN = 0.5  # of the log-likelihood, for each parameter
TOO_MANY_COMPONENTS = 10  # a mixture with so many only approximates other shapes, and shows no clusters
MAX_INDEX_COLUMNS = 128  # among more, the Calinski-Harabasz index peaks at 2 whatever the data
PICTURE_ROWS = 600

_REASONS = {
    "segments": "No method finds natural clusters, so K-Means cuts the rows into stable segments.",
    "wide segments": "The data have structure, but no clear borders between clusters. So K-Means cuts the "
    "rows into stable segments.",
    "round": "The clusters are round: the inertia of K-Means falls steeply up to this K, and then slowly.",
    "Gaussian": "The clusters look Gaussian: the likelihood of a mixture rises steeply up to this K, and "
    "little after it.",
    "valleys": "Valleys in the density separate these clusters, and no method finds more clusters that are "
    "so separated.",
    "faint valleys": "The valleys in the density between these clusters are faint, but no method finds "
    "clearer ones, and refits find the same clusters.",
    "small clusters": "Valleys in the density set only a small part of the rows apart from the others.",
    "likelihood": "No valley in the density separates the clusters, but a mixture of this many Gaussians "
    "fits the rows best.",
    "index": "The data have structure, but no clear border between clusters was found. So K-Means was taken, "
    "at the K with the highest Calinski-Harabasz index.",
}
_NAMES = {
    "kmeans": "K-Means",
    "mixture": "a mixture of Gaussians",
    "hdbscan": "HDBSCAN",
    "spectral": "spectral clustering",
}


class Decision(NamedTuple):
    """The chosen candidate, and why it was chosen."""

    chosen: Candidate
    reason: str
    has_structure: bool = True


class Chooser:
    """Weighs the candidates of some trials against each other."""

    def __init__(self, trials: Trials) -> None:
        self.trials, sweep = trials, trials.sweep
        self._error_elbows = sweep.elbows
        self._likelihood_elbows = _likelihood_elbows(trials.gains)
        self.kmeans = trials.centroids(sweep.chosen)
        densities = sorted(trials.densities(), key=lambda each: -each.borders.score(FAINT_VALLEY))
        self.any_shape = [*densities, *trials.graphs([each.n_clusters for each in densities[:1]])]
        self.sharpest_count = max(self._likelihood_elbows, key=self._likelihood_elbows.__getitem__, default=0)

    def decide(self) -> Decision:
        """Return the candidate with the strongest evidence."""
        trials, separated = self.trials, _finest(self.any_shape)
        if trials.count:
            return self._with_given_count(trials.count)
        if trials.sweep.reason == "distinct rows":
            rows = counted(self.kmeans.n_clusters, "distinct row")
            return Decision(self.kmeans, f"The data have only {rows}.", trials.sweep.verdict.has_structure)
        mixture = self._mixture_at_elbow(separated)
        if not self._has_structure(mixture):
            return Decision(self.kmeans, _REASONS["segments"], has_structure=False)

        if self._has_elbow(separated) and not (mixture and self._improves_on_kmeans(mixture)):
            return Decision(self.kmeans, _REASONS["round"])
        if mixture:
            return self._simplest(mixture, _REASONS["Gaussian"])
        if separated := self._separated_by_valleys():
            return self._simplest(separated, _REASONS["valleys"])
        if separated := self._separated_by_faint_valleys():
            return self._simplest(separated, _REASONS["faint valleys"])
        if separated := _finest(self.any_shape, min_information=MIN_INFORMATION / 2):
            return self._simplest(separated, _REASONS["small clusters"])
        if 1 < (count := trials.likeliest_count()) < TOO_MANY_COMPONENTS:
            return self._simplest(trials.mixture(count), _REASONS["likelihood"])
        if trials.points.shape[1] > MAX_INDEX_COLUMNS:
            return Decision(trials.segments, _REASONS["wide segments"])
        return Decision(trials.centroids(trials.count_by_calinski_harabasz()), _REASONS["index"])

    def _improves_on_kmeans(self, mixture: Candidate) -> bool:
        """Tell whether a mixture has other clusters than K-Means, and misses none that valleys show."""
        kmeans = self.kmeans
        misses_some = mixture.n_clusters < kmeans.n_clusters and kmeans.borders.weakest >= FAINT_VALLEY
        return not (misses_some or _are_alike(mixture, kmeans))

    @cached_property
    def _clearest(self) -> Candidate | None:
        """The candidate whose weakest valley is the clearest, among those that part more than a few rows."""
        informative = (each for each in self.any_shape if each.borders.entropy > MIN_INFORMATION)
        return max(informative, key=lambda each: each.borders.weakest, default=None)

    def _separated_by_valleys(self) -> Candidate | None:
        """Return the candidate with the most clusters that clear valleys keep apart."""
        trials = self.trials
        if trials.points.shape[1] > FEW_DIMENSIONS:  # HDBSCAN may then miss valleys that K-Means follows
            centroids = [trials.centroids(k) for k in trials.sweep.counts if k <= FEW_CLUSTERS]
            return _finest([*self.any_shape, *centroids])
        found = _finest(self.any_shape, clearest=self._clearest.borders.weakest if self._clearest else 0)
        if found is None:
            return None
        as_many = (each for each in self.any_shape if each.n_clusters == found.n_clusters)
        least = NEARLY * found.borders.score()
        return self._most_stable(found, [each for each in as_many if each.borders.score() >= least])

    def _separated_by_faint_valleys(self) -> Candidate | None:
        """Return a candidate with the clearest of faint valleys, if refits find its clusters again."""
        if self._clearest is None or (evidence := self._clearest.borders.weakest) < FAINT_VALLEY:
            return None
        as_clear = [each for each in self.any_shape if each.borders.weakest >= NEARLY * evidence]
        found = self._most_stable(
            _finest(self.any_shape, NEARLY * evidence) or self._clearest,
            [each for each in as_clear if each.borders.entropy > MIN_INFORMATION],
        )
        return found if (self.trials.stability(found) or 0) >= MIN_STABILITY else None

    def _most_stable(self, found: Candidate, as_good: list[Candidate]) -> Candidate:
        """Return the most stable of a candidate and a few that have other clusters with as much evidence."""
        rivals = [found]
        for each in sorted(as_good, key=lambda each: -each.borders.weakest):
            is_known = any(
                _are_alike(each, own) for own in rivals if own is found or own.method == each.method
            )
            if not is_known and len(rivals) < MAX_RIVALS:
                rivals.append(each)
        return max(rivals, key=lambda each: self.trials.stability(each) or 0) if len(rivals) > 1 else found

    def _with_given_count(self, count: int) -> Decision:
        """Take the method whose clusters valleys keep apart, or else the one with the better model."""
        trials, has_structure = self.trials, self.trials.sweep.verdict.has_structure
        mixtures = [trials.mixture(count)] if count in trials.gains else []
        complete = [each for each in (*mixtures, *self.any_shape) if each.n_clusters == count]
        best = max(complete, key=lambda each: each.borders.score(FAINT_VALLEY), default=None)
        if best and best.borders.score(FAINT_VALLEY) > max(self.kmeans.borders.score(FAINT_VALLEY), 0):
            decision = self._simplest(best, "Its borders follow the valleys in the density best.")
        elif mixtures and has_structure and trials.gains[count] >= WORTHWHILE_GAIN:
            decision = self._simplest(
                mixtures[0], "A mixture of this many Gaussians fits the rows much better than a single one."
            )
        else:
            decision = Decision(
                self.kmeans, "No method finds clearer borders than K-Means, which is the simplest method."
            )
        return decision._replace(has_structure=has_structure or self._has_structure(None))

    def _has_structure(self, mixture: Candidate | None) -> bool:
        """Tell whether the test for structure, or else a candidate beyond doubt, shows natural clusters."""
        return bool(
            self.trials.sweep.verdict.has_structure
            or (self._clearest and self._clearest.borders.weakest >= 1)
            or (mixture and self._likelihood_elbows[self.sharpest_count] >= UNMISTAKABLE_ELBOW)
        )

    def _has_elbow(self, separated: Candidate | None) -> bool:
        """Tell whether the inertia has an elbow at which K-Means finds clusters, and not just slices."""
        sweep, evidence = self.trials.sweep, self.kmeans.borders.evidence
        sharpness, unclear = self._error_elbows.get(sweep.chosen, 0), evidence[evidence < 1]
        is_real = sharpness >= SHARP_ELBOW or not len(unclear) or sharpness * unclear.mean() >= MILD_ELBOW
        return sweep.reason == "elbow" and is_real and _refines(self.kmeans, separated)

    def _mixture_at_elbow(self, separated: Candidate | None) -> Candidate | None:
        """Return the mixture after which the likelihood hardly rises, unless it only cuts up other shapes."""
        is_few = self.trials.points.shape[1] <= FEW_DIMENSIONS
        if self._likelihood_elbows.get(self.sharpest_count, 0) < (SHARP_IN_FEW if is_few else SHARP_IN_MANY):
            return None
        mixture = self.trials.mixture(self.sharpest_count)
        n_flat = np.count_nonzero(mixture.borders.evidence < FAINT_VALLEY)
        return mixture if n_flat <= max(mixture.n_clusters // 3, 1) and _refines(mixture, separated) else None

    def _simplest(self, found: Candidate, reason: str) -> Decision:
        """Decide for a candidate, or for a simpler method that finds the same clusters."""
        trials, count = self.trials, found.n_clusters
        simpler = (
            [trials.centroids(count)] if count in trials.sweep.counts and found.method != "kmeans" else []
        )
        if count in trials.gains and found.method not in ("kmeans", "mixture"):
            simpler.append(trials.mixture(count))
        for other in (each for each in simpler if _are_alike(each, found)):
            also = f" They were found by {_NAMES[found.method]}, and {_NAMES[other.method]} finds them too."
            return Decision(other, reason + also)
        return Decision(found, reason)

    # The record of the choice.

    def record(self, decision: Decision) -> dict[str, Any]:
        """Return the decision and the runners-up in JSON's types, as `Model.method_choice` holds them."""
        trials, chosen = self.trials, decision.chosen
        shown = [chosen, *sorted(self._runners_up(chosen), key=lambda each: -each.agreement(chosen))]
        picture = np.zeros((min(len(trials.points), PICTURE_ROWS), 2))
        if (some := trials.points[:PICTURE_ROWS]).size:
            axes = some if some.shape[1] <= 2 else principal_coordinates(some, 2)
            picture[:, : axes.shape[1]] = axes / np.abs(axes).max(initial=np.finfo(float).tiny)
        x, y = picture.round(4).T.tolist()
        return {
            "method": chosen.method,
            "n_clusters": chosen.n_clusters,
            "has_structure": decision.has_structure,
            "reason": decision.reason,
            "candidates": [self._described(each, decision) for each in shown],
            "picture": {"x": x, "y": y, "labels": [each.labels[:PICTURE_ROWS].tolist() for each in shown]},
        }

    def _runners_up(self, chosen: Candidate) -> list[Candidate]:
        """Return the best candidate of each family, and K-Means' own choice of K, if they were not chosen."""
        trials, others = self.trials, [self.kmeans]
        if chosen.n_clusters == self.kmeans.n_clusters == 2 and not trials.count:
            others.append(trials.segments)  # two clusters are often too few to act on
        if chosen.method != "mixture" and (count := trials.count or trials.likeliest_count()) in trials.gains:
            others.append(trials.mixture(count))
        for method in ("hdbscan", "spectral"):
            if own := [each for each in self.any_shape if each.method == method != chosen.method]:
                others.append(_finest(own) or max(own, key=lambda each: each.borders.weakest))
        return [
            each for each in others if (each.method, each.n_clusters) != (chosen.method, chosen.n_clusters)
        ]

    def _described(self, candidate: Candidate, decision: Decision) -> dict[str, Any]:
        trials, count = self.trials, candidate.n_clusters
        curve = {"kmeans": self._error_elbows, "mixture": self._likelihood_elbows}.get(candidate.method, {})
        has_borders = len(candidate.borders.evidence) > 0
        evidence = {
            "valley": min(max(candidate.borders.weakest, 0), MAX_VALLEY) if has_borders else None,
            "stability": trials.stability(candidate),
            "elbow": curve[count] if math.isfinite(curve.get(count, math.inf)) else None,
        }
        weights = np.bincount(candidate.labels, trials.rows.weights)
        return {
            "method": candidate.method,
            "family": FAMILIES[candidate.method],
            "n_clusters": count,
            "parameters": candidate.parameters,
            "evidence": {
                name: None if value is None else round(value, 3) for name, value in evidence.items()
            },
            "agreement": round(candidate.agreement(decision.chosen), 3),
            "shares": (weights / weights.sum()).round(4).tolist(),
            "verdict": _verdict_on(candidate, decision),
        }


def _verdict_on(candidate: Candidate, decision: Decision) -> str:
    """Return the sentence that says why a candidate lost."""
    chosen, evidence = decision.chosen, candidate.borders.evidence
    if candidate is chosen:
        return "This one was chosen."
    if _are_alike(candidate, chosen):
        return "It finds nearly the same clusters."
    if not decision.has_structure:
        return "It cuts the same cloud in another way."
    if (
        chosen.n_clusters == 2 < candidate.n_clusters
        and candidate.method == "kmeans"
        and not any(evidence >= 1)
    ):
        return "The data do not show so many clusters, but these can serve as finer segments."
    if n_flat := np.count_nonzero(evidence < 1):
        which = "Its border follows no" if len(evidence) == 1 else f"{n_flat} of its borders lack a"
        return f"{which} clear valley."
    if candidate.n_clusters < chosen.n_clusters:
        return "It joins clusters that the chosen one tells apart."
    return "It has less evidence for its clusters."


def _finest(
    candidates: Sequence[Candidate],
    threshold: float = 1.0,
    min_information: float = MIN_INFORMATION,
    clearest: float = 0,
) -> Candidate | None:
    """Return the candidate with the highest `Borders.score`, or None if that is not above `min_information`.

    `threshold` is the evidence that a border needs. It is raised if `clearest`, the evidence of other borders
    in the same rows, is far higher.
    """

    def score(candidate: Candidate) -> float:
        factors = [np.interp(clearest, CLEAREST, each) for each in (NEEDED_IF_THICK, NEEDED_IF_THIN)]
        needed = threshold * np.interp(candidate.borders.thinness, (0, 1), factors)
        return candidate.borders.score(needed * (UNSOUGHT if candidate.method == "kmeans" else 1))

    best = max(candidates, key=score, default=None)
    return best if best and score(best) > min_information else None


def _refines(finer: Candidate, coarser: Candidate | None) -> bool:
    """Tell whether each cluster of one candidate lies almost within one cluster of the other."""
    if coarser is None:
        return True
    return normalized_entropy(tabulate(finer.labels, coarser.labels)) <= MAX_LOST_INFORMATION


def _are_alike(first: Candidate, second: Candidate) -> bool:
    return first.n_clusters == second.n_clusters and first.agreement(second) >= SAME_CLUSTERS


def _likelihood_elbows(gains: dict[int, float]) -> dict[int, float]:
    """Return the ratio of the last gain to the largest later one, at each K whose next is not worthwhile."""
    return {
        count: gain / max(CHANCE_GAIN, *(gains[later] for later in gains if later > count))
        for count, gain in gains.items()
        if count + 2 in gains and gain >= WORTHWHILE_GAIN > gains[count + 1]
    }
