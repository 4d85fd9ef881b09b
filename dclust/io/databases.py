"""A query runs here, on SQLite, DuckDB or PostgreSQL, and its result is streamed as Arrow batches.

Every connection is read-only. No message holds a password, and the drivers' errors are never chained, since a
traceback would show them as they are.
"""

import os
import re
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa
import pyarrow.compute as pc

from dclust.engine.process import process_memory
from dclust.engine.settings import MIB, memory_budget, thread_count
from dclust.errors import InputError
from dclust.files.database_urls import (
    HIDDEN,
    ServerAddress,
    database_file_in,
    server_address,
    without_passwords,
)
from dclust.files.locations import Location, not_a_file
from dclust.io import cache
from dclust.io.other_formats import database_kind
from dclust.io.tables.arrow_types import seconds
from dclust.io.tables.batch import Cells, part_rows
from dclust.io.tables.cells import from_objects, is_list

_TOKEN = re.compile(
    r"""--[^\n]*|/\*.*?\*/|\s+|(?P<code>\b[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|(\$\w*\$).*?\2|\w+|.)""",
    re.DOTALL,
)
_READING = {"select", "with", "values", "table", "from", "pivot", "unpivot", "("}
_IN_MEMORY = ":memory:"
_CONNECT_SECONDS = 10
_MAX_DECIMAL_DIGITS = 38
_MAX_DUCKDB_ROWS = 2**14  # of a batch, since one column may hold long vectors


@dataclass(frozen=True)
class Database(ABC):
    """A database that can be queried."""

    place: str
    address: str  # from which it can be found again. It holds no password

    def batches(self, query: str, scratch: Path) -> Iterator[Any]:
        """Yield the record batches of a query's result. A column's type may differ between them."""
        statement = _one_select(query, self.place)
        with self._explaining("the query failed", "correct --query"):
            for batch in self._batches(statement, scratch):
                yield pa.record_batch(list(map(_without_months, batch.columns)), batch.schema.names)

    @abstractmethod
    def _batches(self, statement: str, scratch: Path) -> Iterator[Any]:
        """Connect, and run one SELECT. The driver may keep files in `scratch`."""

    @contextmanager
    def _explaining(self, what: str, remedy: str) -> Iterator[None]:
        """Put a driver's error into one line."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each driver has exceptions of its own
            lines = re.split(r"\n\s*LINE \d|\nQuery was|\n?\. SQLSTATE|\n\t", self._hide(str(error)))[0]
            cause = " ".join(re.sub(r"(?s).*(?:ERROR|FATAL): |^[A-Z_]+: \[libpq\]", "", lines).split())
            raise InputError(f"{self.place}: {what} ({cause[:300]}); {remedy}") from None

    def _hide(self, message: str) -> str:
        return without_passwords(message)

    def _driver(self, module: str, package: str) -> Any:
        try:
            return import_module(module)
        except ImportError as error:
            raise InputError(
                f"{self.place}: this database needs its driver; pip install {package}"
            ) from error


def database_at(source: str, storage_options: dict[str, Any] | None) -> Database:
    """Return the database that a URL names, or that a file is."""
    if (server := server_address(source)) and "postgres" in server.scheme.lower():
        return Postgres.at(server, storage_options or {})
    if server or re.search(r"(?i)\b(host|dbname|password|pwd)\s*=", source.partition("://")[0]):
        raise InputError(
            "input: --query reads SQLite, DuckDB and PostgreSQL; give a database file, or a URL such as "
            "postgresql://user@host/database"
        )
    path = database_file_in(source)
    if path in ("", _IN_MEMORY) and source.lower().startswith("duckdb"):
        return DuckDB(f"duckdb:///{_IN_MEMORY}", f"duckdb:///{_IN_MEMORY}", _IN_MEMORY)
    file = Location.of(source if path is None else path, storage_options)
    if not file.is_url and not file.is_file() and not file.is_folder():
        raise not_a_file(file)
    if (kind := None if file.is_folder() else database_kind(file.head(16))) is None:
        raise InputError(
            f"{file}: it is not an SQLite or DuckDB database; drop --query, "
            "or give duckdb:// as the input and name the file in the query"
        )
    copy, lease = cache.downloaded(file) if file.is_url else (file, None)
    return (SQLite if kind == "SQLite" else DuckDB)(str(file), file.recorded, copy.url, lease)


def _one_select(query: str, place: str) -> str:
    """Return a query without its closing semicolon and comments, or refuse anything but one SELECT."""
    tokens = [token for token in _TOKEN.finditer(query) if token["code"]]
    while tokens and tokens[-1][0] == ";":
        tokens.pop()
    if not tokens or tokens[0][0].lower() not in _READING or any(token[0] == ";" for token in tokens):
        raise InputError(
            f"{place}: dclust only reads, so --query must be one SELECT; give one such as 'select * from t'"
        )
    return query[: tokens[-1].end()]


def _without_months(cells: Cells) -> Cells:
    """Convert SQL's intervals to durations, which an export can write to Parquet."""
    if not pa.types.is_interval(cells.type):
        return cells
    return pc.round(pc.multiply(seconds(cells), 1e6)).cast(pa.int64()).cast(pa.duration("us"))


@dataclass(frozen=True)
class _DatabaseFile(Database):
    path: str
    lease: object = None  # keeps a downloaded copy in the cache


class SQLite(_DatabaseFile):
    """An SQLite file. Any cell may have any type, so it is read by Python's driver, which allows that."""

    def _batches(self, statement: str, scratch: Path) -> Iterator[Any]:
        with closing(sqlite3.connect(f"{Path(self.path).as_uri()}?mode=ro", uri=True)) as connection:
            connection.text_factory = lambda text: text.decode(errors="replace")
            # Python notices a signal only while it runs.
            connection.set_progress_handler(lambda: 0, 10**6)
            try:
                cursor = connection.execute(statement)
                names = [column[0] for column in cursor.description or ()]
                while rows := cursor.fetchmany(max(part_rows(len(names)) // 4, 1)):
                    yield pa.record_batch(list(map(from_objects, zip(*rows, strict=True))), names)
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_INTERRUPT:
                    raise KeyboardInterrupt from None
                raise


class DuckDB(_DatabaseFile):
    """A DuckDB file, or a database in memory, whose queries read other files."""

    def _batches(self, statement: str, scratch: Path) -> Iterator[Any]:
        with closing(self._connect(scratch)) as connection:
            connection.execute("begin transaction read only")
            result = connection.sql(f"select * from ({statement}\n)")
            yield from result.to_arrow_reader(min(part_rows(len(result.columns)), _MAX_DUCKDB_ROWS))

    def _connect(self, scratch: Path) -> Any:
        duckdb = self._driver("duckdb", "duckdb")
        memory = max(min(memory_budget(), process_memory()) / 2, 256 * MIB)
        config = {"memory_limit": f"{memory:.0f}B", "threads": thread_count(), "temp_directory": str(scratch)}
        with self._explaining("it cannot be opened", "close any program that is writing to it"):
            try:
                return duckdb.connect(self.path, read_only=self.path != _IN_MEMORY, config=config)
            except duckdb.ConnectionException:  # this process has it open already, with other settings
                try:
                    return duckdb.connect(self.path)
                except duckdb.ConnectionException:
                    return duckdb.connect(self.path, read_only=True)


@dataclass(frozen=True)
class Postgres(Database):
    """A PostgreSQL server, which ADBC reads by a binary COPY."""

    url: str = field(repr=False)
    password: str = field(repr=False)

    @classmethod
    def at(cls, server: ServerAddress, options: dict[str, Any]) -> "Postgres":
        """Return the server at an address. The storage options may add a password."""
        # Whatever follows a password, and is no setting, is a part of it.
        pairs = (pair.partition("=") for pair in re.split(r"&(?=[a-z_]+=)", server.settings) if pair)
        given = {"user": server.user, "password": server.password} | {key: value for key, _, value in pairs}
        settings = {key: unquote(value) for key, value in given.items() if value}
        settings |= {"password": str(options["password"])} if "password" in options else {}
        public = {key: value for key, value in settings.items() if not re.search("(?i)password|secret", key)}
        waiting = {} if "PGCONNECT_TIMEOUT" in os.environ else {"connect_timeout": str(_CONNECT_SECONDS)}
        place = f"postgresql://{server.place}"
        if re.search(r":(?!\d*(?:,|$))", re.sub(r"\[.*?\]", "", server.place.partition("/")[0])):
            raise InputError(
                "input: its port is not a number; write postgresql://user:password@host:port/database"
            )

        def url(settings: dict[str, str]) -> str:
            escaped = {key: quote(value, safe="") for key, value in settings.items()}
            user = f"{escaped.pop('user')}@" if "user" in escaped else ""
            rest = "&".join(map("=".join, escaped.items()))
            return f"postgresql://{user}{server.place}?{rest}".removesuffix("?")

        return cls(place, url(public), url(waiting | settings), settings.get("password", ""))

    def _hide(self, message: str) -> str:
        for spelling in filter(None, (quote(self.password, safe=""), self.password)):
            message = re.sub(rf"(?<![^\W_]){re.escape(spelling)}(?![^\W_])", HIDDEN, message)
        return without_passwords(message)

    def _batches(self, statement: str, scratch: Path) -> Iterator[Any]:
        driver = self._driver("adbc_driver_postgresql.dbapi", "adbc-driver-postgresql")
        remedy = "check the address, and give the password in it, in PGPASSWORD or in ~/.pgpass"
        with self._explaining("cannot connect", remedy):
            connection = driver.connect(self.url)
        with connection, connection.cursor() as cursor:
            cursor.execute("set transaction read only")
            # Else a scan of a large table starts wherever another one happens to be.
            cursor.execute("set local synchronize_seqscans = off")
            schema = cursor.adbc_execute_schema(statement)
            aliases = [f"c{at}" for at in range(len(schema))]
            columns = ", ".join(map(_readable, schema, aliases))
            cursor.execute(f"select {columns} from ({statement}\n) as result({', '.join(aliases)})")
            for batch in cursor.fetch_record_batch():
                yield pa.record_batch(list(map(_with_numbers, schema, batch.columns)), schema.names)


def _postgres_type(column: Any) -> str:
    own = getattr(column.type, "type_name", None)
    return own or str((column.metadata or {}).get(b"POSTGRESQL:type", b"").decode())


def _readable(column: Any, alias: str) -> str:
    """Return SQL for a column's values in a type that the driver reads correctly."""
    kind, name = column.type, _postgres_type(column)
    if name in ("numeric", "money"):  # the driver would give money in cents
        return f"nullif({alias}::numeric, 'NaN')::text"
    if name in ("_numeric", "_money"):
        return f"{alias}::numeric[]::float8[]"
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):  # the driver would let infinity overflow
        return f"case when isfinite({alias}) then {alias} end"
    item = kind.value_type if is_list(kind) else kind
    is_opaque = isinstance(item, pa.BaseExtensionType) or pa.types.is_struct(item)
    return f"{alias}::text" if is_opaque or name == "bpchar" else alias


def _with_numbers(column: Any, cells: Cells) -> Cells:
    """Convert a NUMERIC column from text. It stays text if it holds whole numbers too long for a float."""
    if _postgres_type(column) not in ("numeric", "money"):
        return cells
    precision, scale = divmod(int((column.metadata or {}).get(b"POSTGRESQL:typmod", -1)) - 4, 2**16)
    if 0 <= scale <= precision <= _MAX_DECIMAL_DIGITS:
        return cells.cast(pa.decimal128(precision, scale))
    if not pc.any(pc.match_substring_regex(cells, r"[^-\d]|\d{19}")).as_py():
        return cells.cast(pa.int64())
    is_long = pc.any(pc.match_substring_regex(cells, r"^-?\d{16,}$")).as_py()
    return cells if is_long else cells.cast(pa.float64())
