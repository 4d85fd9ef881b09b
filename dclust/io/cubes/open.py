"""A cube becomes a Dataset here: its variables are chosen, and its columns named.

A column is named after its coordinate if that is text, such as `red`, and else like `band_4`. Where several
variables have feature dimensions, the variable's name comes first, as in `temperature.level_500`.
"""

import math
import posixpath
from dataclasses import replace
from itertools import product

from dclust.data.dataset import Dataset, Schema
from dclust.data.options import VARIABLE, Notify, ReadOptions, listed, no_such
from dclust.data.views import helper_names
from dclust.engine.block import BlockFormat, Table
from dclust.engine.grid import Grid, coordinate_text
from dclust.errors import InputError
from dclust.io.arrays import MAX_COLUMNS, with_na
from dclust.io.cubes.rows import CubeRows
from dclust.io.cubes.sources import Cube
from dclust.io.parsed import ParsedDataset
from dclust.io.text import distinct_names, matches

_MANY_DECODINGS = 4  # of each chunk in one pass, past which other chunks are worth a notice


def feature_dims_for(cube: Cube, like: Schema) -> tuple[str, ...] | None:
    """Return the feature dimensions of new data for a model of a cube, or None if they are plain rows."""
    own = [dim for dim in like.feature_dims if dim != VARIABLE]
    if own and cube.has_dim_names and set(own) <= set(cube.described.dims):
        return like.feature_dims
    if matches(like.columns, list(cube.described.data_vars)):
        return (VARIABLE,)
    if any(len(each.dims) > 2 for each in cube.variables.values()) or VARIABLE in cube.described.dims:
        return like.feature_dims
    return None


def cube_dataset(cube: Cube, options: ReadOptions, like: Schema | None, notify: Notify) -> ParsedDataset:
    """Return the Dataset of the variables that are needed, with all their columns.

    Its `options` are those that remain to be applied. Its `stored` has the other variables on the grid too.
    """
    candidates = _candidates(cube, options)
    feature_dims = _feature_dims(cube, candidates, options.feature_dims or ())
    complete = [name for name in candidates if set(feature_dims) <= set(cube.variables[name].dims)]
    if not complete:
        raise InputError(
            f"{cube.place}: no variable has all of the dimensions {listed(list(feature_dims))}; name fewer"
        )
    row_sizes = _row_sizes(cube, _largest(cube, complete), feature_dims)

    def row_dims(name: str) -> set[str]:
        return set(cube.variables[name].dims) - set(feature_dims)

    takes_any = VARIABLE in (options.feature_dims or ()) and VARIABLE not in feature_dims
    usual = [name for name in (candidates if takes_any else complete) if row_dims(name) == set(row_sizes)]
    others = [
        name
        for name, own in cube.variables.items()
        if name not in usual and name not in cube.described.dims and set(own.dims) <= set(row_sizes)
    ]
    columns = _column_names(cube, usual, feature_dims) | {name: [name] for name in others}
    if not (needed := _needed(columns, usual, options, like)):
        raise InputError(f"{cube.place}: no column is left to cluster; ignore fewer columns")
    if like is None and options.columns is None:
        _tell_of_variables(cube, candidates, needed, options, notify)
    grid, dims = _grid(cube, usual[0], row_sizes), (*[VARIABLE] * takes_any, *feature_dims)
    ignored = tuple(name for name in options.ignore if name in needed or name not in cube.variables)
    remaining = replace(options, feature_dims=dims, ignore=ignored, na=())

    def dataset(names: list[str], *, is_fitted: bool) -> ParsedDataset:
        rows = CubeRows(tuple(cube.variables[name] for name in names), row_sizes, feature_dims)
        matrix = rows.as_matrix() if is_fitted else rows
        if is_fitted and matrix is rows and (count := rows.slab_rows // rows.chunk_rows) > _MANY_DECODINGS:
            notify(
                f"{cube.place}: to bound the memory, each pass may decode its chunks {count:,} times; "
                f"chunks that are shorter along {next(iter(row_sizes))!r} would be read faster."
            )
        own = tuple(column for name in names for column in columns[name])
        schema = Schema(own, source_width=len(own), feature_dims=dims)
        form = BlockFormat(cube.place, own, snapshots=cube.snapshots)
        numbers = with_na(matrix, options, cube.place) if is_fitted else matrix
        return ParsedDataset(Table(numbers, form=form, grid=grid), schema, options=remaining)

    offered = [name for name in columns if name not in cube.described.coords]
    return replace(dataset(needed, is_fitted=True), stored=dataset(offered, is_fitted=False))


def named_like(dataset: Dataset, like: Schema) -> Dataset:
    """Give a cube a model's column names if it has as many columns, and none of those names.

    That is so for the months of another year.
    """
    own = dataset.schema
    if (
        not like.named
        or own.categories
        or len(own.columns) != len(like.columns)
        or matches(like.columns, own.columns)
    ):
        return dataset
    notice = (
        f"{dataset.table.form.place}: its columns ({listed(list(own.columns), 3)}) are taken in order for "
        f"the model's ({listed(list(like.columns), 3)})."
    )
    return replace(dataset, schema=replace(own, columns=like.columns)).with_notices(
        [*dataset.notices, notice]
    )


def _candidates(cube: Cube, options: ReadOptions) -> list[str]:
    """Return the variable that was named, or else all but those of bounds and quality flags."""
    names = [name for name in cube.variables if name in cube.described.data_vars]
    if not names:
        raise InputError(f"{cube.place}: it holds no variable of numbers; check the path")
    # The reader of a lone array has chosen it already.
    if cube.is_lone_array:
        return names
    if options.array and posixpath.basename(options.array) not in names:
        raise no_such("array", options.array, names, cube.place)
    if (wanted := posixpath.basename(options.array or options.hints.array or "")) in names:
        return [wanted]
    helpers = set()
    for own in cube.described.variables.values():
        helpers |= helper_names(own.attrs | own.encoding) | set(
            str(own.attrs.get("ancillary_variables")).split()
        )
    return [name for name in names if name not in helpers] or names


def _largest(cube: Cube, names: list[str]) -> str:
    return max(names, key=lambda name: math.prod(cube.variables[name].array.shape))


def _feature_dims(cube: Cube, candidates: list[str], given: tuple[str, ...]) -> tuple[str, ...]:
    """Look up the dimensions that the user named, or numbered as NumPy does."""
    known = list(dict.fromkeys(dim for name in candidates for dim in cube.variables[name].dims))
    leading = cube.variables[_largest(cube, candidates)].dims
    numbered = {str(at): leading[at] for at in range(-len(leading), len(leading))}
    found = []
    for name in given:
        if dim := (name if name in known else matches([name], known).get(name) or numbered.get(name)):
            found.append(dim)
        elif name != VARIABLE:
            raise InputError(
                f"{cube.place}: there is no dimension {name!r}; choose --feature-dims from {listed(known)}"
            )
    return tuple(dict.fromkeys(found))


def _row_sizes(cube: Cube, name: str, feature_dims: tuple[str, ...]) -> dict[str, int]:
    """Return the sizes of a variable's other dimensions, which become the rows."""
    variable = cube.variables[name]
    if len(set(variable.dims)) < len(variable.dims):
        raise InputError(f"{cube.place}: {name!r} has one dimension twice; give each a name of its own")
    if empty := [dim for dim, size in variable.sizes.items() if not size]:
        raise InputError(f"{cube.place}: its dimension {empty[0]!r} is empty; check the selection")
    if not (sizes := {dim: size for dim, size in variable.sizes.items() if dim not in feature_dims}):
        raise InputError(f"{cube.place}: no dimension is left for the rows; name fewer in --feature-dims")
    return sizes


def _column_names(cube: Cube, names: list[str], feature_dims: tuple[str, ...]) -> dict[str, list[str]]:
    """Return the names of the columns of each of these variables."""
    dims = {name: [dim for dim in feature_dims if dim in cube.variables[name].dims] for name in names}
    width = sum(math.prod(cube.described.sizes[dim] for dim in own) for own in dims.values())
    if width > MAX_COLUMNS:
        raise InputError(
            f"{cube.place}: its feature dimensions make {width:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "name fewer in --feature-dims"
        )

    def labels(dim: str) -> list[str]:
        values = cube.described[dim].values
        are_text = all(isinstance(value, str | bytes) for value in values)
        return [coordinate_text(value) if are_text else f"{dim}_{coordinate_text(value)}" for value in values]

    has_several = sum(map(bool, dims.values())) > 1
    spelled = {
        name: [f"{name}." * has_several + "_".join(parts) for parts in product(*map(labels, own))]
        if own
        else [name]
        for name, own in dims.items()
    }
    distinct = iter(distinct_names(column for own in spelled.values() for column in own))
    return {name: [next(distinct) for _ in own] for name, own in spelled.items()}


def _needed(
    columns: dict[str, list[str]], usual: list[str], options: ReadOptions, like: Schema | None
) -> list[str]:
    """Return the variables that must be read. If a wanted column is in none, its error comes later."""
    owners = {column: name for name, own in columns.items() for column in (name, *own)}

    def owning(wanted: tuple[str, ...]) -> set[str]:
        return {owners[column] for column in matches(wanted, list(owners)).values()}

    wanted = like.columns if like else options.columns or ()
    are_found = wanted and len(matches(wanted, list(owners))) == len(set(wanted))
    needed = owning(wanted) if are_found else set(usual)
    needed = (needed - set(options.ignore)) | owning((*options.categorical, options.weights or ""))
    return [name for name in columns if name in needed]


def _tell_of_variables(
    cube: Cube, candidates: list[str], needed: list[str], options: ReadOptions, notify: Notify
) -> None:
    """Give notice of variables that are left out, and of units that differ."""
    if left_out := [name for name in candidates if name not in needed and name not in options.ignore]:
        notify(f"Left out for having other dimensions: {listed(left_out)}.")
    used = [name for name in needed if name != options.weights and name not in options.ignore]
    units = {
        str(cube.described[name].attrs["units"]) for name in used if "units" in cube.described[name].attrs
    }
    if len(units) > 1:
        notify(
            f"The variables have different units ({listed(sorted(units))}), and arrays are not scaled "
            "unless you ask, as with --scale zscore."
        )


def _grid(cube: Cube, name: str, row_sizes: dict[str, int]) -> Grid:
    """Return the grid of a variable's rows, with its coordinates and its projection."""
    described, variable = cube.described, cube.described[name]
    projection = str((variable.attrs | variable.encoding).get("grid_mapping", ""))
    if projection in described.data_vars:
        described = described.set_coords(projection)
    foreign = [key for key, own in described.coords.items() if not set(own.dims) <= set(row_sizes)]
    coordinates = described.coords.to_dataset().drop_vars(foreign).coords
    attributes = {"grid_mapping": projection} if projection in coordinates else {}
    return Grid(tuple(row_sizes), tuple(row_sizes.values()), coordinates, attributes)
