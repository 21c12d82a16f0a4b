"""The errors and warnings that users see. Each message names a cause and a remedy."""

import re
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

# This matches bidirectional overrides, and control characters other than the line feed and the tab.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class _PrintableError(Exception):
    """Escapes control characters, since a message may quote an observation, a file or a setting."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(_PrintableError, ValueError):
    """A setting, file, space, feature map or environment cannot be used as given."""


class NoActionError(InputError):
    """A mask or a list of candidates leaves no action."""


class DivergenceError(ArithmeticError):
    """The weights left the range that float64 can carry, or a solver could not finish."""


class AssumptionWarning(_PrintableError, UserWarning):
    """The data contradicts determinism, completeness or another assumption of the agent."""


class OptionWarning(_PrintableError, UserWarning):
    """An option was given that the chosen learner, features or oracle do not read."""


class RunError(_PrintableError, RuntimeError):
    """A command-line run stopped on an error, after saving what it had done."""


@contextmanager
def needing(extra: str, what: str) -> Iterator[None]:
    """Turn a failed import of an optional library into an error that names the extra to install."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{what} needs the {extra} extra ({error}). {how_to_install(extra)}"
        ) from error


def how_to_install(extra: str) -> str:
    # The bare name is left out, since pip would look for it in an index that may have a stranger's.
    return (
        f'Run pip install ".[{extra}]" in a checkout, or pip install "torchlbc[{extra}] @ URL" '
        "with the URL of its wheel or repository."
    )


def short(value: Any) -> str:
    """Return a value as a message quotes it, in at most 80 characters."""
    return printable(textwrap.shorten(str(value), 80, placeholder="…"))


def printable(text: str) -> str:
    """Escape the characters that a terminal would obey as commands."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def say(text: Any, stream: TextIO | None = None) -> None:
    """Print a text, escaping control characters and whatever the stream cannot encode."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = printable(str(text)).encode(encoding, "backslashreplace").decode(encoding)
    print(text, file=stream, flush=True)
