"""`AutoCluster` records why it chose its method, and these functions lay that record out.

The page, the printed summary and a notebook all compare the same candidates: the chosen one, and then the
runners-up. Each comes with the shell command or the Python call that fits it.
"""

from typing import Any, NamedTuple

import numpy as np

from dclust.base.model import Model
from dclust.base.registry import estimator_class
from dclust.data.records import Record
from dclust.report.charts import NOISE_COLOR, PALETTE
from dclust.wording import counted

WIDTH, HEIGHT, _MARGIN = 300, 190, 8  # of a candidate's picture, in pixels
_OUTLYING = 0.005  # this fraction of the dots at each end may be put at the picture's edge
_AGREEMENT = (
    "Agreement",
    "The adjusted Rand index with the chosen clusters: 1 is the same clusters, and 0 is chance.",
)


def choice_of(model: Model) -> Record:
    """Return what a step's summary holds of the choice of its method: all but the picture, which has rows."""
    choice = model.method_choice
    return {"method_choice": {key: choice[key] for key in choice if key != "picture"}} if choice else {}


def parameters_of(candidate: Record, prepare: Any) -> Record:
    """Return all parameters that fit a candidate, given the preparation under which it was tried."""
    parameters: Record = candidate["parameters"]
    return parameters | ({"prepare": prepare} if prepare else {})


def python_call(candidate: Record, prepare: Any) -> str:
    """Return the line of Python that fits a candidate. Parameters at their defaults are left out."""
    kind = estimator_class(candidate["method"])
    defaults = kind().json_params()
    arguments = (
        f"{key}={value!r}"
        for key, value in parameters_of(candidate, prepare).items()
        if key not in defaults or value != defaults[key] or key == "n_clusters"
    )
    return f"dclust.{kind.__name__}({', '.join(arguments)}).fit(X)"


def title_of(candidate: Record) -> str:
    """Return a candidate's short name, as in "kmeans, 3 clusters"."""
    return f"{candidate['method']}, {counted(candidate['n_clusters'], 'cluster')}"


class Score(NamedTuple):
    """One kind of evidence, with the figure of each candidate."""

    title: str
    meaning: str
    figures: list[str]


def scores_of(choice: Record) -> list[Score]:
    """Return the kinds of evidence that any candidate has, and last their agreement with the chosen one."""
    from dclust.methods.auto.choice import EVIDENCE

    candidates = choice["candidates"]
    columns = [
        (EVIDENCE.get(key, (key, "")), [each["evidence"].get(key) for each in candidates])
        for key in dict.fromkeys(key for each in candidates for key in each["evidence"])
    ]
    columns.append((_AGREEMENT, [each["agreement"] for each in candidates]))
    return [
        Score(title, meaning, ["-" if value is None else f"{value:z.2f}" for value in values])
        for (title, meaning), values in columns
        if any(value is not None for value in values)
    ]


def comparison_of(choice: Record, prepare: Any, picture: Record | None) -> Record:
    """Lay out the candidates side by side. One that has no shell command gets its line of Python."""
    pixels = _pixels(picture) if picture else None
    candidates = [
        each
        | {
            "title": title_of(each),
            "code": each.get("command") or python_call(each, prepare),
            "bar": _bar(each["shares"]),
            "dots": _dots(pixels, picture["labels"][at]) if picture and pixels is not None else [],
        }
        for at, each in enumerate(choice["candidates"])
    ]
    return {
        "reason": choice["reason"],
        "candidates": candidates,
        "scores": scores_of(choice),
        "n_dots": 0 if pixels is None else len(pixels),
        "size": (WIDTH, HEIGHT),
    }


def _color(cluster: int) -> str:
    return NOISE_COLOR if cluster < 0 else PALETTE[cluster % len(PALETTE)]


def _bar(shares: list[float]) -> list[tuple[str, float]]:
    """Return the color and the share of each cluster. What they leave of the bar is the noise."""
    return [(_color(cluster), share) for cluster, share in enumerate(shares)]


def _pixels(picture: Record) -> Any:
    """Return where each sampled row lies in a candidate's picture, as rows x 2."""
    positions = np.array([picture["x"], picture["y"]], float).T
    low, high = np.quantile(positions, [_OUTLYING, 1 - _OUTLYING], axis=0)
    fractions = np.divide(positions - low, high - low, out=np.full_like(positions, 0.5), where=high > low)
    fractions[:, 1] = 1 - fractions[:, 1]
    return np.rint(_MARGIN + fractions.clip(0, 1) * (np.array([WIDTH, HEIGHT]) - 2 * _MARGIN)).astype(int)


def _dots(pixels: Any, labels: list[int]) -> list[tuple[str, str]]:
    """Return a color and an SVG path of dots for each label, with the noise first, so that it lies below."""
    own = np.array(labels)
    return [
        (_color(cluster), "".join(f"M{x} {y}h0" for x, y in pixels[own == cluster].tolist()))
        for cluster in np.unique(own).tolist()
    ]
