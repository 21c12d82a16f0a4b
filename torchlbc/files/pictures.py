"""Reading a folder of pictures, in which each picture is one item."""

import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from torchlbc.errors import InputError

# Pillow's names for the formats that are read. Those that it would hand to another program, such
# as EPS to Ghostscript, are left out, and so are PSD and raw files, of which it may see a preview.
_FORMATS = (
    *("PNG", "JPEG", "WEBP", "AVIF", "TIFF", "BMP", "DIB", "GIF", "PPM", "JPEG2000"),
    *("QOI", "PCX", "SGI", "SUN", "DDS", "ICO", "ICNS", "XBM", "XPM", "TGA"),
)
# Pictures with these suffixes cannot be read, and are refused even if the file looks like text.
_UNSUPPORTED = {".svg", ".eps", ".ps", ".ai", ".pdf", ".pam", ".hdr", ".fits", ".fit"}
_UNSUPPORTED |= {".heic", ".heif", ".jxl", ".psd", ".raw", ".dng", ".arw", ".cr2", ".cr3", ".nef"}
# These suffixes mark the notes, labels and archives that people keep beside pictures.
_NOT_PICTURES = {".txt", ".md", ".csv", ".tsv", ".json", ".jsonl", ".xml", ".ini", ".db", ".lnk"}
_NOT_PICTURES |= {".xls", ".xlsx", ".ods", ".doc", ".docx", ".odt", ".parquet", ".sqlite", ".pyc"}
_NOT_PICTURES |= {".npy", ".npz", ".pt", ".pkl", ".h5", ".safetensors", ".zip", ".tar", ".gz"}
# Text has none of these control characters.
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x1a]")
# A file is judged to be text from this many of its first bytes.
_HEAD_BYTES = 1024

# The transposition that turns a picture upright, for each value of its EXIF orientation.
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}

# The values of black and white in a picture of over 8 bits: floats in [0, 1] or [-1, 1], and data
# of 8, 12 or 16 bits. A file does not say which of them it has.
_RANGES = ((0, 1), (-1, 1), (0, 255), (0, 4095), (0, 65535))
# Resampling overshoots, so values may lie outside a range by this share of its length.
_OVERSHOOT = 0.1
# This percentage of a picture's pixels that are not black may be outliers, at each end.
_OUTLIER_PERCENT = 1


def picture_paths(folder: str | Path) -> list[Path]:
    """Return the pictures in a folder and its subfolders, sorted by name with 2 before 10.

    Hidden entries are left out. A file that might be a picture is refused unless it can be read,
    since to skip it would give each later action the wrong picture.
    """
    root = Path(folder).expanduser()
    if not root.is_dir():
        raise InputError(f"There is no folder {folder}. Name one that holds pictures.")
    known = Image.registered_extensions()
    suffixes = {suffix for suffix, name in known.items() if name in _FORMATS} | {".mpo"}
    paths = []
    for path in _visible_files(root):
        suffix = path.suffix.lower()
        if suffix in suffixes:
            paths.append(path)
        elif suffix in _UNSUPPORTED or not (suffix in _NOT_PICTURES or _is_text(path)):
            raise InputError(
                f"{path} is a kind of file that is not read as a picture. If it shows an item, "
                "save it as .png or .jpg. If not, move it out of the folder."
            )
    if not paths:
        raise InputError(
            f"The folder {folder} has no pictures. Name one with a PNG or JPEG file for each "
            "item, or a file of embeddings."
        )
    return paths


def shared_ranges(paths: Iterable[Path]) -> dict[Path, tuple[int, int]]:
    """Return the values of black and white for each picture of over 8 bits.

    All pictures of one type get one range, so that a dark picture stays darker than a bright one.
    """
    extremes: dict[str, dict[Path, tuple[float, float]]] = {"I": {}, "F": {}}
    for path in paths:
        with _opened(path) as picture:
            if picture.mode[0] in extremes:
                extremes[picture.mode[0]][path] = _extremes(np.asarray(picture))
    ranges: dict[Path, tuple[int, int]] = {}
    for group in filter(None, extremes.values()):
        ranges |= dict.fromkeys(group, _range_of(group))
    return ranges


def read_picture(path: Path, value_range: tuple[int, int] | None = None) -> np.ndarray:
    """Return a picture as uint8 (H, W, 3), upright, and white where it is transparent.

    `value_range` is its entry in `shared_ranges`. By default the picture is judged alone.
    """
    with _opened(path) as picture:
        picture.load()  # This turns a TIFF upright, and removes its orientation.
        # Pillow's exif_transpose also writes the tags again, and fails if any of them is odd.
        with suppress(SyntaxError, struct.error, KeyError):  # They are damaged, or ask for no turn.
            picture = picture.transpose(_UPRIGHT[picture.getexif()[ExifTags.Base.Orientation]])
        if picture.mode[0] in "IF":  # Converting would cut these off at 255.
            values = np.asarray(picture, dtype=np.float64)
            black, white = value_range or _range_of({path: _extremes(values)})
            # A depth map has NaN where nothing was measured, which is taken as transparent.
            grey = np.nan_to_num((values - black) * (255 / (white - black)), nan=255)
            picture = Image.fromarray(grey.round().clip(0, 255).astype(np.uint8))
        background = Image.new("RGBA", picture.size, "white")
        return np.array(Image.alpha_composite(background, picture.convert("RGBA")).convert("RGB"))


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        # Given a path, Pillow maps the file, and scrambles a raw TIFF that lies on its side.
        with path.open("rb") as file, Image.open(file, formats=_FORMATS) as picture:
            yield picture
    except InputError:
        raise
    except Exception as error:  # Each format's decoder has errors of its own.
        raise InputError(
            f"Cannot read the picture {path} ({type(error).__name__}: {error}). Save it again as "
            "PNG or JPEG, or remove it."
        ) from error


def _extremes(values: np.ndarray) -> tuple[float, float]:
    """Return the darkest and the brightest value, apart from a few outliers."""
    lit = values[np.isfinite(values) & (values != 0)]
    if not lit.size:
        return 0.0, 0.0
    darkest = np.percentile(lit, _OUTLIER_PERCENT, method="higher")
    brightest = np.percentile(lit, 100 - _OUTLIER_PERCENT, method="lower")
    return float(darkest), float(brightest)


def _range_of(extremes: dict[Path, tuple[float, float]]) -> tuple[int, int]:
    """Return the first of the usual ranges that holds the extremes of every picture."""
    darkest = min(low for low, _ in extremes.values())
    brightest = max(high for _, high in extremes.values())
    for black, white in _RANGES:
        margin = _OVERSHOOT * (white - black)
        # Values that fill under a sixteenth of a range, as metres do of 255, would look black.
        if black - margin <= darkest and brightest <= white + margin:
            if white > 1 and brightest < white / 16:
                break
            return black, white
    widest = max(extremes, key=lambda path: max(map(abs, extremes[path])))
    raise InputError(
        f"The pictures of over 8 bits, such as {widest}, have values from {darkest:g} to "
        f"{brightest:g}, so it is not clear which are black and white. Scale them to floats from "
        "0 to 1, or save them with 8 bits."
    )


def _is_text(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return not _CONTROL_BYTES.search(file.read(_HEAD_BYTES))


def _visible_files(folder: Path) -> list[Path]:
    entries = sorted((each for each in folder.iterdir() if each.name[0] != "."), key=_natural_order)
    return [
        path for each in entries for path in (_visible_files(each) if each.is_dir() else [each])
    ]


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]+)", path.name.casefold())
    return [int(each) if index % 2 else each for index, each in enumerate(pieces)], path.name
