"""`to_sql` writes the SELECT that gives each row of a table the cluster that `predict` would."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from dclust.base.model import Model
from dclust.engine.grid import LABEL
from dclust.errors import DclustWarning, InputError
from dclust.files.names import NAME_COLUMN, checked_name
from dclust.io.text import Missing

try:
    import sqlglot  # noqa: F401
except ImportError as error:
    raise InputError("writing SQL needs sqlglot; run `pip install sqlglot`") from error

from dclust.sql.columns import codes_of, level_code, numbers_of
from dclust.sql.expressions import NotExpressibleError, case, text, whole
from dclust.sql.query import Query, dialect_named, table_named
from dclust.sql.rules import Row, cluster_of
from dclust.sql.transforms import prepared

Names = Mapping[int, str] | Sequence[str | None] | None


def to_sql(model: Model, dialect: str, table: str, names: Names = None, na: Sequence[str] = ()) -> str:
    """Return a SELECT of the table's columns and `cluster`, and of `cluster_name` if clusters have `names`.

    `na` are the further spellings of a missing value with which the rows of the fit were read.
    """
    if model.matrix:
        raise InputError(
            "SQL cannot express this model, as it was fitted on a precomputed matrix; "
            "export its labels as .csv, or fit on features"
        )
    columns, missing = model.columns, Missing.of(tuple(na))
    schema = columns.input_schema
    if schema.is_sparse:
        raise InputError(
            "SQL cannot express this model, as it was fitted on sparse rows, which a table does not hold; "
            "label them with `dclust predict`, or fit on dense columns"
        )
    query = Query(dialect_named(dialect), table_named(table), schema.columns)
    query.expect_terms(len(schema.columns) + sum(schema.category_counts))

    numbers = numbers_of(query, schema, missing, _binary_columns(model))
    if columns.preparation:
        numbers = prepared(query, columns.preparation, numbers)
    values, codes = [numbers[name] for name in columns.schema.numeric], codes_of(query, schema, missing)
    if columns.levels:
        if columns.preparation and any(not each.only_cleans for each in columns.preparation.transforms):
            raise NotExpressibleError("it compares transformed numbers for equality", "fit without prepare")
        leveled = (level_code(query, x, own.tolist()) for x, own in zip(values, columns.levels, strict=True))
        values, codes = [], [*leveled, *codes]
    row = Row(query, values, codes)
    label = cluster_of(model, row.as_direction() if columns.as_directions else row)

    results = {LABEL: label}
    if named := [(whole(cluster), text(name)) for cluster, name in _by_number(names, model.n_clusters_)]:
        results[NAME_COLUMN] = case(named, of=label)
    for name in results.keys() & map(str.lower, schema.columns):
        warnings.warn(
            f"The table has a column {name} too; the last is the model's, so rename it in the SQL.",
            DclustWarning,
            stacklevel=3,
        )
    return query.select(results)


def _by_number(names: Names, n_clusters: int) -> list[tuple[int, str]]:
    """Return the clusters that have a name, each with it, or raise InputError if one does not exist."""
    pairs = list(names.items() if isinstance(names, Mapping) else enumerate(() if names is None else names))
    if isinstance(names, str) or any(cluster not in range(n_clusters) for cluster, _ in pairs):
        raise InputError(
            f"names must be those of clusters 0 to {n_clusters - 1}; give a list or a dict of them"
        )
    return [(int(cluster), checked_name(str(name), cluster)) for cluster, name in pairs if name]


def _binary_columns(model: Model) -> set[str]:
    """Return the numeric columns that may have held only 0 and 1."""
    fit = model.drift_reference
    if fit.baseline is None or fit.numeric != model.columns.input_schema.numeric or fit.as_directions:
        return set(model.columns.input_schema.numeric)
    is_binary = np.isin(fit.baseline.quantiles.values, (0, 1)).min(axis=1)
    return {name for name, binary in zip(fit.numeric, is_binary, strict=False) if binary}
