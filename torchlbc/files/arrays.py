"""NumPy's and PyTorch's binary formats, read without running anything that a file names."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import limits

_NPY_MAGIC, _ZIP_MAGIC = b"\x93NUMPY", b"PK"


def read_npy(path: str | Path) -> np.ndarray:
    """The array, memory-mapped. Writing to it leaves the file as it is."""
    path = limits.readable_file(path, limits.MAX_BINARY_BYTES)
    _require_magic(path, _NPY_MAGIC, "numpy.save")
    with _explained(path):
        return np.asarray(np.load(path, mmap_mode="c", allow_pickle=False))


def read_npz(path: str | Path, names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """The arrays called `names`, which must all be there, or else every array."""
    path = limits.readable_file(path, limits.MAX_BINARY_BYTES)
    _require_magic(path, _ZIP_MAGIC, "numpy.savez")
    with _explained(path):
        _require_unpacked_size(path)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if missing := [name for name in names or () if name not in archive.files]:
                raise InputError(
                    f"{path} has no array named {', '.join(missing)}; it holds {archive.files}. "
                    f"Name them when saving: numpy.savez(path, {missing[0]}=...)."
                )
            arrays = {name: archive[name] for name in names or archive.files}
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise InputError(f"{path} is a zip of other things than arrays. Save it with numpy.savez.")
    return arrays


def read_pt(path: str | Path) -> dict[str, np.ndarray]:
    """The tensor, or the tensors of a dictionary, by name."""
    path = limits.readable_file(path, limits.MAX_BINARY_BYTES)
    import torch

    if zipfile.is_zipfile(path):
        with _explained(path):
            _require_unpacked_size(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{path} is damaged or truncated, or holds pickled objects other than tensors, which "
            "are not loaded. Save one tensor with torch.save(tensor, path)."
        ) from error
    arrays = {}
    for name, tensor in (content if isinstance(content, Mapping) else {"tensor": content}).items():
        if not isinstance(tensor, torch.Tensor):
            continue
        limits.require_count(path, tensor.numel())
        with _explained(path):
            if tensor.dtype == torch.bfloat16:  # NumPy has no such type.
                tensor = tensor.float()
            arrays[str(name)] = tensor.detach().to_dense().numpy()
    return arrays


def _require_magic(path: Path, magic: bytes, saver: str) -> None:
    with path.open("rb") as file:
        if file.read(len(magic)) != magic:
            raise InputError(
                f"{path} was not written by {saver}: it may be a pickle, text or another format "
                f"under this name. Save it with {saver}."
            )


def _require_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.require_size(path, size, limits.MAX_BINARY_BYTES)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    # Damage surfaces as errors of zipfile, zlib, tokenize and NumPy, which share no base class.
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if "object" in str(error).lower() and isinstance(error, ValueError):
            raise InputError(
                f"{path} holds pickled Python objects, which are not loaded. "
                "Save only arrays of numbers, such as numpy.stack(rows)."
            ) from error
        raise InputError(
            f"{path} is damaged, truncated or of an unsupported type ({error}). Save it again."
        ) from error
