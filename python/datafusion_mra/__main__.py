"""The `mra` command."""

import signal
import sys

from ._native import shell


def main() -> None:
    """Runs the shell, which handles Ctrl-C itself."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(shell(["mra", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
