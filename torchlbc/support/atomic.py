"""Writing a file so that a kill at any moment leaves either the old one or the new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def replace_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def absolute(path: str | os.PathLike[str]) -> Path:
    """Links are not followed, since a target's name may lack the suffix that tells its format."""
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111  Path's raises for ~nobody.
