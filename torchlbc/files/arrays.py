"""Files of arrays, read without running anything that a file names."""

import math
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import sizes
from torchlbc.files.libraries import explained, optional

#: None stands for an entry that is not an array, so that it can still be named.
Archive = dict[str, np.ndarray | None]

_NPY_MAGIC, _ZIP_MAGIC = b"\x93NUMPY", b"PK"
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


def read_npy(path: Path) -> np.ndarray:
    """The array, memory-mapped. Writing to it leaves the file as it is."""
    _require_magic(path, _NPY_MAGIC, "numpy.save")
    with explained(path):
        return np.asarray(np.load(path, mmap_mode="c", allow_pickle=False))


def read_npz(path: Path) -> Archive:
    _require_magic(path, _ZIP_MAGIC, "numpy.savez")
    with explained(path):
        _require_unpacked_size(path)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return {name: _member(archive, name) for name in archive.files}


def read_pt(path: Path) -> Archive:
    """The tensor, or the entries of a dictionary."""
    import torch

    if zipfile.is_zipfile(path):
        with explained(path):
            _require_unpacked_size(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{path} is damaged or truncated, or holds pickled objects other than tensors, which "
            "are not loaded. Save one tensor with torch.save(tensor, path)."
        ) from error
    return _from_tensors(path, content if isinstance(content, Mapping) else {"tensor": content})


def read_safetensors(path: Path) -> Archive:
    library = optional("safetensors.torch", path)  # Its NumPy reader fails on bfloat16.
    with explained(path):
        return _from_tensors(path, library.load_file(path))


def read_mat(path: Path) -> Archive:
    matlab = optional("scipy.io.matlab", path)
    with explained(path), path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            raise InputError(
                f"{path} is in MATLAB's format 7.3, which SciPy does not read. Save it with "
                "save(name, ..., '-v7')."
            )
        listing = matlab.whosmat(file)
        # Only arrays of numbers declare their size, so cells and structs are left packed.
        counts = {n: math.prod(shape) for n, shape, t in listing if t.startswith(_MATLAB_NUMBERS)}
        sizes.require_size(path, 8 * sum(counts.values()), sizes.MAX_BINARY_BYTES)
        loaded = matlab.loadmat(file, variable_names=list(counts))
        return {
            name: _dense(loaded[name]) if name in counts else None
            for name, *_ in listing
            if not name.startswith("__")
        }


ARCHIVE_READERS: dict[str, Callable[[Path], Archive]] = {
    ".npz": read_npz,
    ".pt": read_pt,
    ".pth": read_pt,
    ".safetensors": read_safetensors,
    ".mat": read_mat,
}


def _member(archive: Any, name: str) -> np.ndarray | None:
    try:
        member = archive[name]
    except ValueError as error:
        if "allow_pickle" in str(error):
            return None
        raise
    return member if isinstance(member, np.ndarray) else None


def _from_tensors(path: Path, entries: Mapping[Any, Any]) -> Archive:
    import torch

    arrays: Archive = dict.fromkeys(map(str, entries))
    for name, tensor in entries.items():
        if isinstance(tensor, torch.Tensor):
            sizes.require_count(path, tensor.numel())
            with explained(path):
                if str(tensor.dtype).startswith(("torch.bfloat16", "torch.float8")):
                    tensor = tensor.float()  # NumPy has no such types.
                arrays[str(name)] = tensor.detach().to_dense().numpy()
    return arrays


def _dense(matrix: Any) -> np.ndarray:
    if hasattr(matrix, "toarray"):
        matrix.tocsc().check_format()  # toarray trusts the indices.
        matrix = matrix.toarray()
    return np.ascontiguousarray(matrix)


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
    sizes.require_size(path, size, sizes.MAX_BINARY_BYTES)
