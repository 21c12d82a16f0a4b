"""A folder of pictures, as a list of items."""

import re
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from torchlbc.errors import InputError

_READ = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
_READ |= {".pbm", ".pgm", ".ppm", ".pnm"}
# To skip one of these would give each later action the wrong picture.
_UNREAD = {".heic", ".heif", ".svg", ".jxl", ".psd"}
_UNREAD |= {".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".raw", ".rw2"}


def picture_paths(folder: str | Path) -> list[Path]:
    """Those in it and in its folders, by name, with 2 before 10. Hidden entries are left out."""
    root = Path(folder).expanduser()
    if not root.is_dir():
        raise InputError(f"There is no folder {folder}. Name one that holds pictures.")
    paths = _visible_files(root)
    if odd := [each for each in paths if each.suffix.lower() in _UNREAD]:
        raise InputError(f"{odd[0]} is a kind of picture that is not read. Save it as PNG or JPEG.")
    if not (paths := [each for each in paths if each.suffix.lower() in _READ]):
        raise InputError(
            f"The folder {folder} has no pictures. Name one with a PNG or JPEG file for each "
            "item, or a file of embeddings."
        )
    return paths


def read_picture(path: Path) -> np.ndarray:
    """(H, W, 3) in uint8, upright, and white where it is transparent."""
    try:
        with Image.open(path) as opened:
            picture = ImageOps.exif_transpose(opened)
        if picture.mode.startswith(("I", "F")):  # Converting would cut these off at 255.
            grey = np.asarray(picture, dtype=np.float64)
            whites = (1, 255) if picture.mode == "F" else (255,)
            white = next((each for each in whites if grey.max() <= each), 65535)
            picture = Image.fromarray((grey * (255 / white)).round().clip(0, 255).astype(np.uint8))
        ground = Image.new("RGBA", picture.size, "white")
        return np.array(Image.alpha_composite(ground, picture.convert("RGBA")).convert("RGB"))
    except Exception as error:  # Each format's decoder has errors of its own.
        raise InputError(
            f"Cannot read the picture {path} ({type(error).__name__}: {error}). Save it again as "
            "PNG or JPEG, or remove it."
        ) from error


def _visible_files(folder: Path) -> list[Path]:
    entries = sorted((each for each in folder.iterdir() if each.name[0] != "."), key=_order)
    return [
        path for each in entries for path in (_visible_files(each) if each.is_dir() else [each])
    ]


def _order(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]+)", path.name.casefold())
    return [int(each) if at % 2 else each for at, each in enumerate(pieces)], path.name
