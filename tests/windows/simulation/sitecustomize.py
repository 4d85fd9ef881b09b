"""With this folder on PYTHONPATH, dclust meets the limits of Windows in every process.

Its own modules cannot import what only POSIX has, while the libraries can, since they know their real system.
No open file can be renamed or removed, and no folder can be opened.
"""

import builtins
import errno
import fcntl
import importlib
import os
import re
import signal
import sys
import types
import warnings
from contextlib import suppress

MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"}
NAMES = re.compile(
    r"O_(CLOEXEC|DIRECTORY|NOFOLLOW|NONBLOCK|SYNC|TMPFILE)|SIG(?!_|INT|TERM|ABRT|FPE|ILL|SEGV)\w+"
    r"|(posix|pthread|sched)_\w+|[gs]et(e?[ug]id|pgid|pgrp|sid|itimer)|f?(chown|statvfs|pathconf)|p(read|write)v?"
    r"|alarm|fchmod|fdatasync|fork|kill|killpg|link|lockf|mkfifo|nice|pause|register_at_fork|symlink|sysconf|uname"
)


def without_posix(module, **replacements):
    names = {name: value for name, value in vars(module).items() if not NAMES.fullmatch(name)}
    return types.SimpleNamespace(**names | replacements)


def fsync(descriptor):
    if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise OSError(errno.EBADF, "Bad file descriptor")
    os.fsync(descriptor)


def open_file(path, *arguments):
    if os.path.isdir(path):
        raise PermissionError(errno.EACCES, "Permission denied", path)
    return os.open(path, *arguments)


STAND_INS = {"os": without_posix(os, fsync=fsync, open=open_file), "signal": without_posix(signal)}


def limited(importer):
    def import_(name, *arguments, **options):
        if sys._getframe(1).f_globals.get("__name__", "").startswith("dclust."):
            if name in MODULES:
                raise ModuleNotFoundError(f"No module named {name!r}", name=name)
            if name in STAND_INS:
                return STAND_INS[name]
        return importer(name, *arguments, **options)

    return import_


def open_paths():
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            yield os.readlink(f"/proc/self/fd/{descriptor}")


def refuse_open_files(event, arguments):
    if event not in ("os.rename", "os.remove"):
        return
    *paths, folder = arguments[:3] if event == "os.rename" else arguments
    for path in paths:
        whole = os.path.realpath(
            os.path.join("" if folder < 0 else f"/proc/self/fd/{folder}", os.fsdecode(path))
        )
        if any(f"{each}/".startswith(f"{whole}/") for each in open_paths()):
            raise PermissionError(errno.EACCES, "The file is being used by another process", path)


builtins.__import__, importlib.import_module = limited(builtins.__import__), limited(importlib.import_module)
sys.addaudithook(refuse_open_files)
warnings.filterwarnings("error", category=EncodingWarning, module=r"dclust\.")
