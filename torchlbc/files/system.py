"""The matrices of a linear-quadratic regulator, from a file of named arrays."""

import re
from pathlib import Path

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import sizes
from torchlbc.files.arrays import ARCHIVE_READERS, read_npz
from torchlbc.files.libraries import PICKLED
from torchlbc.files.selection import announce, listed

_TERMINAL_COST = re.compile(r"Q_?[NT]|(?i:[qps]_?(?:f|final|term|terminal))")
# Outputs, gains, a start and sizes leave the optimal controls as they are.
_HARMLESS = re.compile(r"[CDK]|K_\w+|x_?0|[nm]|n_?[xu]")
_SAMPLE_TIME = re.compile(r"dt|t_?s", re.IGNORECASE)
_SETTING = re.compile(
    r"gamma|discount|horizon|steps|max|min|bound|lim|noise|sigma|continuous", re.IGNORECASE
)


def read_system(path: str | Path) -> dict[str, np.ndarray]:
    """A, B, Q and R, with N and Qf if they are there. Every other array is named or refused."""
    path = sizes.readable_file(path, sizes.MAX_BINARY_BYTES)
    archive = ARCHIVE_READERS.get(path.suffix.lower(), read_npz)(path)
    if missing := [name for name in "ABQR" if name not in archive]:
        raise InputError(
            f"{path} has no array named {', '.join(missing)}; it holds "
            f"{listed(list(archive), 30)}. Save A, B, Q and R each under its own name."
        )
    terminal = list(filter(_TERMINAL_COST.fullmatch, archive))
    if len(terminal) > 1:
        raise InputError(f"{path} has several terminal costs: {listed(terminal)}. Keep only one.")
    used = [name for name in [*"ABQRN", *terminal] if name in archive]
    matrices = {}
    for name in used:
        if (array := archive[name]) is None:
            raise InputError(f"In {path}, {name} {PICKLED}")
        matrices["Qf" if name in terminal else name] = array
    n, m = (len(np.atleast_2d(matrices[name])) for name in "AR")
    skipped = [name for name in archive if name not in used]
    for name in skipped:
        _require_harmless(path, name, archive[name], n, m)
    announce(path, f"a system of {n} states and {m} inputs", used, skipped)
    return matrices


def _require_harmless(path: Path, name: str, array: np.ndarray | None, n: int, m: int) -> None:
    if array is None or array.dtype.kind not in "fiub" or _HARMLESS.fullmatch(name):
        return
    if _SAMPLE_TIME.fullmatch(name):
        if not array.all():
            raise InputError(
                f"{path} has {name} = 0, which means continuous time. Discretise the system first, "
                "with MATLAB's c2d or scipy.signal.cont2discrete."
            )
        return
    # A matrix or vector of the system's sizes may be a cost, an offset, a noise or a bound.
    fits = array.size > 1 and set(array.shape) <= {1, n, m, n + m}
    if fits or (array.size == 1 and (len(name) == 1 or _SETTING.search(name))):
        raise InputError(
            f"{path} also holds {name} {array.shape}, which may change the problem. Call it N if "
            "it is the cross term, or Qf if it is the terminal cost. Otherwise delete it from the "
            "file: a horizon, discount, bound or noise is given as an option."
        )
