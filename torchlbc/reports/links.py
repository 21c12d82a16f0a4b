"""A folder of links to runs, by which TensorBoard shows them under telling names."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from torchlbc.reports.groups import run_names
from torchlbc.reports.run_folders import begun_runs

_LONGEST_NAME = 200


def link_runs(roots: Sequence[Path], view: Path) -> int:
    """Bring the links in `view` up to date with the runs under `roots`, and count them."""
    runs, wanted, repeats = begun_runs(roots), {}, Counter[str]()
    for run, name in zip(runs, run_names(runs), strict=True):
        name = (
            name.replace("/", "_").encode(errors="replace")[-_LONGEST_NAME:].decode(errors="ignore")
        )
        repeats[name] += 1
        wanted[name + f" ({repeats[name]})" * (repeats[name] > 1)] = run.folder.resolve()
    for link in view.iterdir():
        if wanted.get(link.name) == link.readlink():
            del wanted[link.name]
        else:
            link.unlink()
    for name, folder in wanted.items():
        (view / name).symlink_to(folder, target_is_directory=True)
    return len(runs)
