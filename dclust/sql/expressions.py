"""These functions build sqlglot's expressions for arithmetic in double precision.

sqlglot's own operators copy their operands, which takes too long for a model of many terms. Here a node may
be used in several places, as the tree is copied once before it is written.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

from sqlglot import exp

from dclust.errors import InputError

Sql = Any  # an expression. sqlglot has renamed their base class between releases
Operand = Sql | float
# SQLite nests a flat sum as deep as it is long, and takes 1,000 levels. Its functions take 127 arguments.
MAX_OPERANDS = 50


class NotExpressibleError(InputError):
    """SQL cannot express a model. The message is the reason with the remedy."""

    def __init__(self, reason: str, remedy: str = "fit with kmeans") -> None:
        super().__init__(
            f"SQL cannot express this model, as {reason}; label the rows with `dclust predict`, or {remedy}"
        )


def real(value: Operand) -> Sql:
    """Return a number with all its digits, and an expression as it is.

    The exponent makes the number a double. Without one it would be an integer or a decimal, which divide and
    round in other ways.
    """
    if not isinstance(value, float | int):
        return value
    digits = repr(abs(float(value)))
    literal = exp.Literal(this=digits if "e" in digits else f"{digits.removesuffix('.0')}e0", is_string=False)
    return exp.Neg(this=literal) if value < 0 else literal


def whole(value: int) -> Sql:
    """Return an integer."""
    literal = exp.Literal(this=str(abs(value)), is_string=False)
    return exp.Neg(this=literal) if value < 0 else literal


def text(value: str) -> Sql:
    """Return a string, which the dialect will quote."""
    return exp.Literal(this=value, is_string=True)


def cast(value: Sql, kind: str) -> Sql:
    """Convert a value to one of sqlglot's types, such as DOUBLE."""
    return exp.Cast(this=value, to=exp.DataType.build(kind))


def plus(first: Operand, second: Operand) -> Sql:
    """Return the sum of two values."""
    return exp.Add(this=real(first), expression=_enclosed(second))


def minus(first: Operand, second: Operand) -> Sql:
    """Return the difference of two values."""
    if isinstance(second, float | int) and second <= 0:
        return plus(first, -second) if second else real(first)
    return exp.Sub(this=real(first), expression=_enclosed(second))


def times(*factors: Operand) -> Sql:
    """Return the product of the values, without any factor of 1."""
    kept = [_enclosed(each) for each in factors if not (isinstance(each, float | int) and each == 1)]
    return reduce(lambda left, right: exp.Mul(this=left, expression=right), kept or [real(1)])


def over(above: Operand, below: Operand) -> Sql:
    """Return the quotient of two doubles."""
    return exp.Div(this=_enclosed(above), expression=_enclosed(below), typed=True)


def total(terms: Iterable[Operand]) -> Sql:
    """Return the sum of any number of terms, in parentheses that keep its tree shallow."""
    parts = list(map(real, terms)) or [real(0)]
    while len(parts) > 1:
        parts = [reduce(plus, group) for group in in_groups(parts)]
    return parts[0]


def in_groups(items: Sequence[Any], size: int = MAX_OPERANDS) -> list[Sequence[Any]]:
    """Cut the items into consecutive groups."""
    return [items[first : first + size] for first in range(0, len(items), size)]


def or_else(value: Sql, default: Operand = 0) -> Sql:
    """Return the value, or the default where it is NULL."""
    return exp.Coalesce(this=value, expressions=[real(default)])


def null_if(value: Sql, other: Operand) -> Sql:
    """Return the value, or NULL where it equals the other."""
    return exp.Nullif(this=value, expression=real(other))


def is_null(value: Sql) -> Sql:
    """Return the condition that a value is NULL."""
    return exp.Is(this=_enclosed(value), expression=exp.Null())


def all_of(conditions: Sequence[Sql]) -> Sql:
    """Return the condition that all of these hold."""
    while len(conditions) > 1:
        groups = in_groups(
            [exp.Paren(this=each) if isinstance(each, exp.And) else each for each in conditions]
        )
        conditions = [reduce(lambda a, b: exp.And(this=a, expression=b), group) for group in groups]
    return conditions[0]


def compare(first: Operand, sign: str, second: Operand) -> Sql:
    """Return a comparison, such as `compare(x, "<", 0)`."""
    kind = {"<": exp.LT, "<=": exp.LTE, "=": exp.EQ, ">=": exp.GTE, ">": exp.GT}[sign]
    return kind(this=real(first), expression=real(second))


def is_among(value: Sql, choices: Sequence[Sql]) -> Sql:
    """Return the condition that a value is one of the choices."""
    return exp.In(this=value, expressions=list(choices))


def case(
    branches: Iterable[tuple[Sql, Operand]], default: Operand | None = None, *, of: Sql | None = None
) -> Sql:
    """Return the result of the first branch whose condition holds, or that equals the value `of`."""
    whens = [exp.If(this=condition, true=real(result)) for condition, result in branches]
    otherwise = None if default is None else real(default)
    return exp.Case(this=of, ifs=whens, default=otherwise) if whens else otherwise or exp.Null()


def call(name: str, *arguments: Operand) -> Sql:
    """Call a function that has this name in every dialect in which it is used."""
    return exp.Anonymous(this=name, expressions=list(map(real, arguments)))


def _enclosed(value: Operand) -> Sql:
    return exp.Paren(this=value) if isinstance(value, exp.Binary) else real(value)
