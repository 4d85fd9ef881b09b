"""Conditions read back from their text, as a person with pandas would."""

import re

import numpy as np
import pandas as pd

from tests.support import mixed_frame


def meeting(text, frame):
    return np.logical_and.reduce([_term(term, frame) for term in text.split(" and ")])


def _term(text, frame):
    if found := re.fullmatch(r"\((.*) or missing\)", text):
        name = re.search(r"[a-zA-Z]\w+", found[1])[0]
        return _term(found[1], frame) | frame[name].isna()
    if found := re.fullmatch(r"(\w+) is (missing|present)", text):
        return frame[found[1]].isna() == (found[2] == "missing")
    found = re.fullmatch(r"(\w+) (=|!=|in|not in) \{?(.*?)\}?", text)
    if found and not pd.api.types.is_numeric_dtype(column := frame[found[1]]):
        return column.notna() & (column.isin(found[3].split(", ")) == (found[2] in ("=", "in")))
    columns = {name: frame[name].to_numpy() for name in frame}
    parts = text.replace(" = ", " == ").split(" <= ")
    sides = (
        [f"{parts[0]} <= {parts[1]}", f"{parts[1]} <= {parts[2]}"]
        if len(parts) == 3
        else [" <= ".join(parts)]
    )
    return np.logical_and.reduce([eval(side, columns) for side in sides])


def awkward(n_rows=1500, seed=0, dtype=np.float64):
    """A mixed frame with gaps, labels with -1 and an unused one, and weights with zeros."""
    rng = np.random.default_rng(seed)
    frame, group = mixed_frame(n_rows, seed, gaps=0.08)
    frame["town"] = [f"t{code:02d}" for code in (group * 3 + rng.geometric(0.4, n_rows)) % 20]
    frame["rooms"] = rng.poisson(1 + group).astype(float)
    frame = frame.astype({"income": dtype, "age": dtype, "rooms": dtype})
    labels = np.where(rng.random(n_rows) < 0.15, rng.choice([-1, 0, 1, 4], n_rows), group)
    labels[frame["age"].isna() & (rng.random(n_rows) < 0.9)] = 5
    return frame, labels, rng.integers(0, 4, n_rows) * rng.random(n_rows)
