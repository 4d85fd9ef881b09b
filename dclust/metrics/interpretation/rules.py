"""The search for each cluster's rule."""

from typing import NamedTuple

from dclust.metrics.interpretation.appcod import appcod, next_round, shortened
from dclust.metrics.interpretation.examples import Examples
from dclust.metrics.interpretation.terms import Term
from dclust.metrics.interpretation.tightening import Tightening

_TRIES, _TRIES_FOR_A_START = 1024, 12


class RuleSearch(NamedTuple):
    max_terms: int = 3
    rounds: int = 0  # of arithmetic on features
    tighten: bool = True

    def rule(self, columns: Examples, cluster: int) -> list[Term]:
        """The best of all rounds, and the earliest among equals."""
        examples, found = columns, []
        tries = _TRIES_FOR_A_START if self.tighten and not self.rounds else _TRIES
        for remaining in range(self.rounds, -1, -1):
            terms, kept, false_positives = appcod(examples, cluster, self.max_terms, tries)
            if self.tighten:
                tightening = Tightening(examples, cluster)
                terms = tightening.rule(terms, self.max_terms)
                found.append((-tightening.worth(terms), terms))
            else:
                found.append((false_positives, [shortened(examples, term) for term in terms]))
            if not false_positives or not remaining:
                break
            examples = next_round(columns, cluster, kept)
        return min(found, key=lambda entry: entry[0])[1]
