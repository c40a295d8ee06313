"""What is raised or warned of, beside ValueError for bad input and OSError for a file that cannot be written."""

import os
import sys
import warnings
from collections.abc import Iterable


class NodeError(RuntimeError):
    """A process of `run` died, froze or could not be reached.

    `node` is its name, and `round` the round in which it failed; 0 is the set-up.
    """

    def __init__(self, message: str, node: str, round: int) -> None:
        super().__init__(message, node, round)
        self.node = node
        self.round = round

    def __str__(self) -> str:
        return str(self.args[0])


class HcranWarning(UserWarning):
    """Input that may be misread, an option that has no effect, or a result that is in doubt."""


def warn(messages: Iterable[str]) -> None:
    """Warns of each message, at the line that called into this package."""
    for message in messages:
        level, frame = 1, sys._getframe()
        while frame.f_back and os.path.dirname(frame.f_code.co_filename) == os.path.dirname(__file__):
            level, frame = level + 1, frame.f_back
        warnings.warn(message, HcranWarning, stacklevel=level)
