"""The libraries that read binary formats: one that is missing, and the errors that they raise."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchlbc.errors import InputError, needing


def optional(module: str, path: Path) -> Any:
    with needing("files", f"A {path.suffix} file"):
        return importlib.import_module(module)


@contextmanager
def explained(source: str | Path) -> Iterator[None]:
    # Damage surfaces as errors of zipfile, zlib, tokenize and others, which share no base class.
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{source} is damaged, truncated or of another kind, such as a pickle, which is never "
            f"loaded ({error}). Save it again, with only arrays of numbers."
        ) from error
