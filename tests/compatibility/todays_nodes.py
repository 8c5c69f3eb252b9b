"""A pytest plugin that has an old release's `LocalCluster` start today's binary as its nodes."""

import os

from pruw import _local

_local.launcher = lambda: (os.environ["PRUW_BINARY"], [])
