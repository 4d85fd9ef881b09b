"""The paper as it is written: a dense one-hot matrix, N x N cosines, and no summaries."""

import numpy as np
import pandas as pd

CRITERIA = ("B+", "E+", "J+")
TIE = 1e-11


def z_scores(frame, weights=None, new=None):
    """Of the frame's rows, or of new ones. A gap is NaN; dummies share one column's weight."""
    frame = pd.DataFrame(frame)
    new = frame if new is None else pd.DataFrame(new)
    weights = np.ones(len(frame)) if weights is None else weights
    columns = []
    for name in frame:
        present = frame[name].notna().to_numpy() & (weights > 0)
        values = frame[name][present]
        if values.nunique() < 2:
            continue
        if pd.api.types.is_numeric_dtype(values):
            parts = [(values, new[name])]
        else:
            parts = [(values == each, new[name] == each) for each in values.unique()]
        for fitted, own in parts:
            mean = np.average(fitted, weights=weights[present])
            variance = np.average((fitted - mean) ** 2, weights=weights[present])
            columns.append(np.where(new[name].isna(), np.nan, (own - mean) / np.sqrt(variance * len(parts))))
    return np.column_stack(columns)


def directions(frame, weights=None, new=None):
    scores = np.nan_to_num(z_scores(frame, weights, new))
    lengths = np.linalg.norm(scores, axis=1, keepdims=True)
    return scores / np.where(lengths > TIE, lengths, np.inf)


def deviations(frame, criterion, weights=None, new=None):
    """S - mu of Table 1, from the frame's rows or new ones to the frame's; and each one's N+."""
    weights = np.ones(len(frame)) if weights is None else weights
    rows = directions(frame, weights)
    among, across = rows @ rows.T, directions(frame, weights, new) @ rows.T
    counts, totals = (among >= -TIE) @ weights, among.clip(0) @ weights
    means, overall = totals / counts, (weights @ totals) / (weights @ counts)
    both = ((across.clip(0) @ weights) / ((across >= -TIE) @ weights))[:, None] + means
    return across - {"B+": both - overall, "E+": overall, "J+": both / 2}[criterion], counts


def objective(frame, criterion, labels, weights=None):
    weights = np.ones(len(frame)) if weights is None else weights
    labels = np.asarray(labels)
    return weights @ (deviations(frame, criterion, weights)[0] * (labels[:, None] == labels)) @ weights


def algorithm_1(frame, criterion, weights=None, sweeps=10):
    weights = np.ones(len(frame)) if weights is None else weights
    matrix, counts = deviations(frame, criterion, weights)
    np.fill_diagonal(matrix, 0)
    labels, opened = np.full(len(matrix), -1), 0
    for _ in range(sweeps):
        for row in np.argsort(counts, kind="stable"):
            gains = {
                each: (matrix[row] * weights)[labels == each].sum() for each in np.unique(labels[labels >= 0])
            }
            most = max([0, *gains.values()])
            best = [each for each, gain in gains.items() if gain >= most - TIE]
            if not best:
                labels[row], opened = opened, opened + 1
            elif labels[row] not in best:
                labels[row] = best[0]
    return labels
