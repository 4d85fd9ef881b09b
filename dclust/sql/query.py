"""A `Query` collects named intermediate values, and writes the SELECT that adds its results to a table.

The result must have the table's own columns, which are unknown here, and none of the intermediate values.
SQL has no one way to say that, so there are three forms. Where `* EXCEPT` exists, a chain of common table
expressions carries the values beside the table's columns. SQLite, PostgreSQL and MySQL compute them in a
subquery for each row. For any other dialect each value is written out wherever it is used.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sqlglot import Dialect, exp
from sqlglot.dialects.dialect import Dialects
from sqlglot.errors import ErrorLevel, UnsupportedError

from dclust.data.options import no_such, quoted
from dclust.errors import InputError
from dclust.sql.expressions import NotExpressibleError, Sql, call, in_groups, whole

# A statement of this size is some megabytes long, and takes a minute to write and as long to plan.
MAX_TERMS, MAX_NODES = 100_000, 2_000_000
_WITH_EXCEPT = ("bigquery", "clickhouse", "databricks", "duckdb", "redshift", "snowflake")
_WITH_SUBQUERY = ("mysql", "postgres", "sqlite")
_MAX_COLUMNS = {"postgres": 1664, "redshift": 1600, "sqlite": 2000, "mysql": 4096}
_ALIASES = {"postgresql": "postgres", "sqlite3": "sqlite", "sqlserver": "tsql", "mssql": "tsql"}
_NOT_SQL = (
    "",
    "dax",
    "prql",
    "solr",
    "tableau",
)  # sqlglot reads these, and writes no whole statement in them
_NAME_PART = r'"(?:[^"]|"")+"|[^.]+'
_SMALLER = "fit with fewer clusters or columns"


def dialect_named(name: Any) -> str:
    """Return sqlglot's name of a dialect, or raise InputError."""
    known = sorted(dialect.value for dialect in Dialects if dialect.value not in _NOT_SQL)
    key = _ALIASES.get(str(name).lower(), str(name).lower())
    if key not in known:
        common = ["duckdb", "postgres", "sqlite", "bigquery", "snowflake", "databricks", "redshift", "mysql"]
        raise no_such("dialect", str(name), list(dict.fromkeys(common + known)), "SQL")
    return key


def table_named(name: Any) -> Sql:
    """Return a table whose name is taken as text. Dots separate its schema, unless they are in quotes."""
    if not isinstance(name, str) or not re.fullmatch(rf"(?:(?:{_NAME_PART})\.){{0,2}}(?:{_NAME_PART})", name):
        raise InputError(f"SQL: the table is {quoted(str(name))}; give it as TABLE or SCHEMA.TABLE")
    parts = [
        part[1:-1].replace('""', '"') if re.fullmatch(r'"(?:[^"]|"")+"', part) else part
        for part in re.findall(rf"({_NAME_PART})(?:\.|$)", name)
    ]
    return exp.Table(**dict(zip(("this", "db", "catalog"), map(identifier, reversed(parts)), strict=False)))


def identifier(name: str) -> Sql:
    """Return a user's name for a table or a column, in quotes."""
    if "\0" in name:
        raise InputError(f"SQL: no database takes the NUL character in {quoted(name)}; rename it")
    return exp.Identifier(this=name, quoted=True)


class Query:
    """The intermediate values of a SELECT, in stages. A value uses only those of earlier stages."""

    def __init__(self, dialect: str, table: Sql, column_names: Iterable[str]) -> None:
        self.dialect, self._table = dialect, table
        self._prefix, taken = "dclust_", [name.lower() for name in (*column_names, table.name)]
        while any(name.startswith(self._prefix) for name in taken):
            self._prefix += "x"
        self._rows = f"{self._prefix}rows"
        self._values: dict[str, Sql] = {}
        self._stages: dict[str, int] = {}
        self._uses: dict[str, set[str]] = {}
        self._counts: dict[str, int] = {}
        self._first_open_stage = self._n_nodes = 0

    @property
    def has_escapes(self) -> bool:
        """Whether the dialect writes a control code in a string with a backslash."""
        return "\\" in Dialect.get_or_raise(self.dialect).tokenizer_class.STRING_ESCAPES

    @property
    def names_values(self) -> bool:
        """Whether an intermediate value is written once, however often it is used."""
        return self.dialect in _WITH_EXCEPT + _WITH_SUBQUERY

    def cell(self, name: str) -> Sql:
        """Return a column of the table. Only values that use no other value may use it."""
        return exp.Column(this=identifier(name), table=exp.to_identifier(self._rows))

    def define(self, kind: str, value: Sql) -> Sql:
        """Give a value a name that starts with `kind`, and return the column that holds it."""
        self._counts[kind] = (number := self._counts.get(kind, 0)) + 1
        name = f"{self._prefix}{kind}{number}"
        self._values[name], self._uses[name] = value, self._used_by(value)
        self._stages[name] = max(
            [self._first_open_stage, *(self._stages[each] + 1 for each in self._uses[name])]
        )
        return exp.column(name)

    def close_stages(self) -> None:
        """Put further values in later stages, so that no stage has more columns than a database takes."""
        self._first_open_stage = max(self._stages.values())

    def expect_terms(self, count: int, remedy: str = _SMALLER) -> None:
        """Refuse at once a model with so many terms that its statement would be too long."""
        if count > MAX_TERMS:
            raise NotExpressibleError(f"its {count:,} terms make a statement too long to run", remedy)

    def least(self, values: Sequence[Sql]) -> Sql:
        """Return the least of some values that are not NULL."""
        return self._extreme("MIN" if self.dialect == "sqlite" else "LEAST", values)

    def greatest(self, values: Sequence[Sql]) -> Sql:
        """Return the greatest of some values that are not NULL."""
        return self._extreme("MAX" if self.dialect == "sqlite" else "GREATEST", values)

    @staticmethod
    def _extreme(function: str, values: Sequence[Sql]) -> Sql:
        while len(values) > 1:
            values = [
                call(function, *group) if len(group) > 1 else group[0] for group in in_groups(values, 100)
            ]
        return values[0]

    def select(self, results: Mapping[str, Sql]) -> str:
        """Return the statement that selects the table's columns and then these results."""
        table = self._table.copy()
        table.set("alias", exp.TableAlias(this=exp.to_identifier(self._rows)))
        if self.dialect in _WITH_EXCEPT:
            statement = self._beside_rows(table, results)
        else:
            form = self._in_subquery if self.dialect in _WITH_SUBQUERY else self._written_out
            star = exp.Column(this=exp.Star(), table=exp.to_identifier(self._rows))
            statement = _select(
                [star, *self._aliased({name: form(each) for name, each in results.items()})], table
            )
        return self._text(statement, pretty=True)

    def _text(self, expression: Sql, *, pretty: bool = False) -> str:
        try:
            return str(expression.sql(self.dialect, pretty=pretty, unsupported_level=ErrorLevel.RAISE))
        except UnsupportedError as error:
            reason = f"{self.dialect} lacks what it needs ({str(error).splitlines()[0]})"
            raise NotExpressibleError(reason, "choose another dialect") from error

    def _aliased(self, values: Mapping[str, Sql]) -> list[Sql]:
        """Return the values under their names. Each is written now, so that it stays on one line."""
        return [
            exp.Alias(
                this=value if isinstance(value, exp.Subquery) else exp.Var(this=self._text(value)),
                # The results are quoted, as cluster is a reserved word in some dialects.
                alias=exp.Identifier(this=name, quoted=not name.startswith(self._prefix)),
            )
            for name, value in values.items()
        ]

    def _beside_rows(self, source: Sql, results: Mapping[str, Sql]) -> Sql:
        """Return a chain of common table expressions, each of which adds values and drops those used up."""
        steps, held = list[Sql](), list[str]()
        for kept, new in self._plan(results.values()):
            steps.append(self._step(len(steps), _select([_all_but(held, kept), *self._aliased(new)], source)))
            source, held = exp.table_(steps[-1].alias), [*kept, *new]
        return _with(steps, _select([_all_but(held, []), *self._aliased(results)], source))

    def _in_subquery(self, result: Sql) -> Sql:
        """Return a subquery that computes one result from the current row."""
        steps, source = list[Sql](), None
        for kept, new in self._plan([result]):
            select = _select([*map(exp.column, kept), *self._aliased(new)], source)
            # A limit keeps the planner from copying each value into all the places that use it.
            select.set("limit", exp.Limit(expression=whole(1)))
            steps.append(self._step(len(steps), select))
            source = exp.table_(steps[-1].alias)
        return exp.Subquery(this=_with(steps, _select([result], source)))

    def _written_out(self, result: Sql) -> Sql:
        """Return a result with each value's expression in place of its name."""
        sizes: dict[str, int] = {}
        written: dict[str, Sql] = {}

        def replaced(node: Sql) -> Sql:
            if not (isinstance(node, exp.Column) and not node.table):
                return node
            value = written[node.name].copy()
            return exp.Paren(this=value) if isinstance(value, exp.Binary | exp.Neg) else value

        needed = {name: value for _, new in self._plan([result]) for name, value in new.items()}
        for name, value in (needed | {"": result}).items():
            is_named = ((node, isinstance(node, exp.Column) and not node.table) for node in value.walk())
            sizes[name] = sum(sizes[node.name] if named else 1 for node, named in is_named)
        if sum(sizes.values()) > MAX_NODES:
            raise NotExpressibleError(f"its statement would be too long in {self.dialect}", _SMALLER)
        for name, value in (needed | {"": result}).items():
            written[name] = value.transform(replaced)
        return written[""]

    def _plan(self, results: Iterable[Sql]) -> list[tuple[list[str], dict[str, Sql]]]:
        """Return, for each stage that the results need, the names that it passes on and its values."""
        order = {name: at for at, name in enumerate(self._values)}
        needed, plan = set().union(*map(self._used_by, results)), []
        while needed:
            stage, names = max(map(self._stages.__getitem__, needed)), sorted(needed, key=order.__getitem__)
            if len(names) > (limit := _MAX_COLUMNS.get(self.dialect, len(names))):
                reason = f"it needs {len(names):,} values at once, and {self.dialect} takes {limit:,}"
                raise NotExpressibleError(reason, _SMALLER)
            new = {name: self._values[name] for name in names if self._stages[name] == stage}
            plan.append(([name for name in names if name not in new], new))
            needed = (needed - new.keys()).union(*(self._uses[name] for name in new))
        return plan[::-1]

    def _step(self, number: int, select: Sql) -> Sql:
        alias = exp.TableAlias(this=exp.to_identifier(f"{self._prefix}step{number + 1}"))
        return exp.CTE(this=select, alias=alias)

    def _used_by(self, value: Sql) -> set[str]:
        """Return the names of the values that an expression uses."""
        nodes = list(value.walk(prune=lambda node: isinstance(node, exp.Column)))
        self._n_nodes += len(nodes)
        if self._n_nodes > MAX_NODES:
            raise NotExpressibleError("its statement would be too long to run", _SMALLER)
        return {node.name for node in nodes if isinstance(node, exp.Column) and not node.table}


def _select(columns: list[Sql], source: Sql | None) -> Sql:
    select = exp.Select(expressions=columns)
    return select if source is None else select.from_(source, copy=False)


def _with(steps: list[Sql], select: Sql) -> Sql:
    for step in steps:
        select = select.with_(step.alias, step.this, copy=False)
    return select


def _all_but(held: list[str], kept: list[str]) -> Sql:
    """Return the star that selects all columns, without the held values that are not kept."""
    still_needed = set(kept)
    dropped = [exp.column(name) for name in held if name not in still_needed]
    return exp.Star(except_=dropped or None)
