"""The `pruw` command."""

import signal
import sys

from . import _native
from ._errors import ClusterError
from ._local import launcher


def main() -> int:
    """Run the command line in `sys.argv`, and return its exit code."""
    # Python's handler would hold a Ctrl-C back until the command has finished.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        command = launcher()
    except ClusterError as error:
        sys.exit(f"error: {error}")
    return _native.main(["pruw", *sys.argv[1:]], command)


if __name__ == "__main__":
    sys.exit(main())
