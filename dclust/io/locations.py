"""This module has moved to `dclust.files.locations`."""

from dclust.files.locations import *  # noqa: F403
