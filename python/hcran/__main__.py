"""The `hcran` command."""

import os
import signal
import sys

from hcran import _core

# A node needs the extension module alone, so it starts with no site packages and no other import.
_NODE = """
import sys
sys.path.insert(0, sys.argv.pop(1))
import _core
sys.exit(_core.main(["hcran", *sys.argv[1:]], (sys.executable, [])))
"""


def launcher() -> tuple[str, list[str]]:
    """The program and the arguments that start one of `run`'s processes."""
    return sys.executable, ["-I", "-S", "-c", _NODE, os.path.dirname(os.path.abspath(_core.__file__))]


def main() -> int:
    # Python's own handler would only note Ctrl-C, for when the command has ended.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _core.main(["hcran", *sys.argv[1:]], launcher())


if __name__ == "__main__":
    sys.exit(main())
