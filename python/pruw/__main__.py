"""The `pruw` command."""

import signal
import sys

from . import _native
from ._local import launcher


def main() -> int:
    """Run the command line in `sys.argv`, and return its exit code."""
    # Python's handler would hold a Ctrl-C back until the command has finished.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.main(["pruw", *sys.argv[1:]], launcher())


if __name__ == "__main__":
    sys.exit(main())
