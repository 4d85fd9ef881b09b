"""A step with the key `grid` stands for several steps: one for each combination of the values that it lists.

They need nothing of each other, so they share their passes like any other steps of one stage.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

from dclust.base.registry import new_estimator
from dclust.deploy.yaml_files import Document, KeyPath
from dclust.errors import InputError
from dclust.pipeline.steps import Step


def grid_in(parameters: dict[str, Any]) -> dict[str, Any] | None:
    """Return a step's grid. A self-organizing map has a parameter of that name too, which is no mapping."""
    return grid if isinstance(grid := parameters.get("grid"), dict) else None


def is_grid(step: Step) -> bool:
    """Tell whether a step is meant as a grid, even if that is written wrongly."""
    if "grid" not in step.parameters:
        return False
    return grid_in(step.parameters) is not None or "grid" not in new_estimator(step.use).get_params(
        deep=False
    )


def expanded(document: Document, step: Step, room: int) -> Iterator[Step]:
    """Yield the checked steps of a grid, which may be at most `room`. The last key varies fastest."""
    at: KeyPath = ("steps", step.name)
    if not (grid := grid_in(step.parameters)):
        raise document.mistake(
            (*at, "grid"), "list the values of each parameter, as in {n_clusters: [4, 6, 8]}"
        )
    step = replace(step, parameters={key: value for key, value in step.parameters.items() if key != "grid"})
    for key, values in grid.items():
        _check_values(document, (*at, "grid", key), step, values)
    if (count := math.prod(map(len, grid.values()))) > room:
        raise document.mistake(
            (*at, "grid"),
            f"it makes {count:,} steps, and the pipeline has room for {room:,}; list fewer values",
        )
    for number, values in enumerate(product(*grid.values()), 1):
        varied = dict(zip(grid, values, strict=True))

        def placed(key: str, error: InputError, varied: dict[str, Any] = varied) -> InputError:
            if key in varied:
                return document.mistake((*at, "grid", key), str(error))
            if key in step.parameters:
                return document.mistake((*at, key), str(error))
            combination = ", ".join(f"{name} {value}" for name, value in varied.items())
            return document.mistake((*at, "grid"), f"with {combination[:200]}: {error}")

        own = replace(
            step,
            name=f"{step.name}-{number}",
            parameters=step.parameters | varied,
            grid={"name": step.name, "varied": list(grid)},
        )
        own.check(placed)
        yield own


def _check_values(document: Document, at: KeyPath, step: Step, values: Any) -> None:
    """Raise InputError unless a key of a grid lists different values of something that can vary."""
    key = at[-1]
    if key in ("use", "of"):
        raise document.mistake(at, "a grid varies only a method's parameters; write a step for each")
    if key in step.parameters:
        raise document.mistake(at, f"the step also sets {key} beside its grid; remove one of the two")
    if not isinstance(values, list) or not values:
        raise document.mistake(at, "give a list of the values to try, such as [4, 6, 8]")
    seen = set()
    for value in values:
        if (text := repr(value)) in seen:
            raise document.mistake(at, f"{text[:80]} is listed twice; remove one")
        seen.add(text)
