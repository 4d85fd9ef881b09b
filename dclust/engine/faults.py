"""This module has moved to `dclust.files.faults`."""

from dclust.files.faults import *  # noqa: F403
