"""Finding and loading a pretrained model, by its hub name or its folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchlbc.errors import InputError


def located(model: str, kind: str) -> str:
    """The hub name or the folder. A mistyped path is refused, not looked for on the hub."""
    folder = Path(model).expanduser()
    if model and folder.is_dir():
        return str(folder)
    if not model or folder.is_absolute() or model.startswith(".") or model.count("/") > 1:
        raise InputError(
            f"The {kind} model {model!r} is neither a folder nor a hub name like owner/name. "
            "Check the path."
        )
    return model


@contextmanager
def loading(model: str, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The hub client and each file format have errors of their own.
        cause = " ".join(str(error).split()).partition(". ")[0][:200]
        raise InputError(
            f"Cannot load the {kind} model {model} ({type(error).__name__}: {cause}). Give a hub "
            f"name that this machine can reach, or the folder of a saved {kind} model."
        ) from error
