"""The schema of a column of documents has a vocabulary, by which new documents are read as its own were."""

import math
from dataclasses import dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class Vocabulary:
    """A vocabulary says how documents become rows. Its terms are the columns of the schema that holds it."""

    column: str  # of the input, which holds the documents
    weights: tuple[float, ...] = field(repr=False)  # of each term: its inverse document frequency
    stop_words: tuple[int, ...] = field(repr=False)  # the positions of those terms, whose weights are lower

    @classmethod
    def from_json(cls, stored: dict[str, Any], n_terms: int) -> Self:
        """Rebuild a stored vocabulary. Damage raises KeyError, TypeError or ValueError."""
        weights, stop_words = tuple(map(float, stored["weights"])), tuple(map(int, stored["stop_words"]))
        if len(weights) != n_terms or not all(0 < weight < math.inf for weight in weights):
            raise ValueError("the weights of its vocabulary are not those of its terms")
        if not all(0 <= position < n_terms for position in stop_words):
            raise ValueError("its stop words are not among its terms")
        return cls(str(stored["column"]), weights, stop_words)

    def to_json(self) -> dict[str, Any]:
        """Return the fields as they are stored."""
        return dict(vars(self))
