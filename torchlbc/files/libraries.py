"""The libraries that read binary formats: one that is missing, and the errors that they raise."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchlbc.errors import InputError


def optional(module: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{path.suffix} files need {module.partition('.')[0]}. Install it with "
            'pip install ".[files]".'
        ) from error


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
