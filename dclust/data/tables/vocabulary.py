"""The different texts of a column, and the categories that they spell."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.tables.batch import Cells
from dclust.data.tables.examining import Texts
from dclust.data.tables.limits import MAX_CATEGORIES, MAX_CATEGORY_BYTES
from dclust.data.tables.names import category_key, category_label, codes_among
from dclust.engine.block import Array

_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?", re.ASCII)


class Vocabulary:
    """Counts texts until there are too many for them to be categories."""

    # These are shared until something is added, since each column of numbers has a vocabulary too.
    spellings: Cells = pa.array([], pa.string())
    counts: Array = np.empty(0, np.int64)
    overflowed = False

    def add(self, spellings: Cells, counts: Array) -> None:
        if self.overflowed:
            return
        present = spellings.is_valid().to_numpy(zero_copy_only=False)
        merged = pa.concat_arrays([self.spellings, spellings.filter(present)]).dictionary_encode()
        self.spellings = merged.dictionary
        self.counts = np.bincount(merged.indices.to_numpy(), np.concatenate([self.counts, counts[present]]))
        size = pc.sum(pc.binary_length(self.spellings), min_count=0).as_py()
        if len(self.spellings) > MAX_CATEGORIES or size > MAX_CATEGORY_BYTES:
            self.spellings, self.counts = pa.array([], pa.string()), np.empty(0, np.int64)
            self.overflowed = True

    @cached_property
    def groups(self) -> list[list[str]]:
        """The spellings of each category, the commonest first. Case and padding do not affect the order."""
        found: dict[str, Counter[str]] = {}
        for spelling, count in zip(self.spellings.to_pylist(), self.counts.tolist(), strict=True):
            label = category_label(spelling)
            found.setdefault(category_key(label), Counter())[label] += count
        keys = sorted(found)
        if all(_PLAIN_NUMBER.fullmatch(key) for key in keys):
            keys.sort(key=float)
        ranked = (sorted(found[key].items(), key=lambda pair: (-pair[1], pair[0])) for key in keys)
        return [[label for label, _ in group] for group in ranked]

    @property
    def categories(self) -> tuple[str, ...]:
        return tuple(group[0] for group in self.groups)


@dataclass(frozen=True)
class Coder:
    categories: tuple[str, ...]
    vocabulary: Vocabulary

    @cached_property
    def _codes(self) -> Array:
        return np.append(codes_among(self.categories, self.vocabulary.spellings.to_pylist()), np.int32(-1))

    def encode(self, texts: Texts) -> Array:
        if self.vocabulary.overflowed:  # possible only with a model's categories, among many unseen ones
            present = texts.spellings.is_valid().to_numpy(zero_copy_only=False)
            codes = codes_among(self.categories, texts.spellings.fill_null("").to_pylist())
            return np.asarray(np.where(present, codes, -1)[texts.positions])
        found = pc.index_in(texts.spellings, self.vocabulary.spellings).fill_null(-1).to_numpy()
        return np.asarray(self._codes[found][texts.positions])
