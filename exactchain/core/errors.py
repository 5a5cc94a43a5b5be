"""The ways in which a request can fail."""

from typing import Any


class ExactchainError(Exception):
    """The base of every error that exactchain raises on purpose."""


class InputError(ExactchainError, ValueError):
    """The input is wrong or ambiguous. The message names the option and the fix."""


class TooLargeError(ExactchainError):
    """The work would not fit in memory, or is past a stated limit."""


class AccuracyError(ExactchainError):
    """The accuracy was not reached. `result` is the best that was, or None if there is no number."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
