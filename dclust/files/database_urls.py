"""These functions take the URL of a database apart, and keep its password out of any text.

People paste passwords into such URLs unescaped, so one may hold any of / ? # @ and spaces. A URL parser
would then take a part of it for the host or the path, and print that in its error.
"""

import re
from typing import NamedTuple

_SERVERS = r"(?:postgres(?:ql)?|redshift|mysql|mariadb|mssql|oracle|snowflake|clickhouse)(?:\+\w+)?://"
_PARAMETER = r"[?&;](?:ssl)?(?:password|pwd)="
_IN_URL = re.compile(r"(\w+://[^\s:/@'\"]*):[^\s'\"]*@(?=[^@\s'\"]*(?:[\s'\"]|$))")
_SETTING = re.compile(r"(?i)\b((?:(?:ssl)?password|pwd)=)(?:''[^']+''|'[^'\s][^']*'|[^\s'\"]+)")
HIDDEN = "..."


class ServerAddress(NamedTuple):
    """The parts of a database server's URL, each as it was written."""

    scheme: str  # with its ://
    user: str
    password: str
    place: str  # the host, the port and the database
    settings: str  # what follows the question mark


def server_address(url: str) -> ServerAddress | None:
    """Split the URL of a database server, or return None if it is any other text."""
    if not (scheme := re.match(rf"(?i)(?:jdbc:)?{_SERVERS}", url)):
        return None
    rest = url[scheme.end() :]
    # An @ ends the password, unless it stands in a setting.
    setting = re.search(rf"(?i){_PARAMETER}|[?&]user=", rest)
    at = rest.rfind("@", 0, setting.start() if setting else len(rest))
    user, _, password = rest[: max(at, 0)].partition(":")
    place, settings = re.split(r"[?;]|$", rest[at + 1 :], maxsplit=1)
    return ServerAddress(scheme[0], user, password, place, settings)


def database_file_in(url: str) -> str | None:
    """Return the path in a URL such as sqlite:///shop.db, which is relative, as it is in SQLAlchemy."""
    found = re.fullmatch(r"(?is)(?:sqlite3?|duckdb)(?:\+\w+)?:///?(.*?)(\?\w+=.*)?", url)
    return found[1] if found else None


def without_passwords(text: str) -> str:
    """Return a text, such as a query or a message, without the passwords of any connections in it."""
    return _SETTING.sub(rf"\1{HIDDEN}", _IN_URL.sub(r"\1@", text))
