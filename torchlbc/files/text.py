"""Text files in the Unicode encodings, compressed or not."""

import importlib
import math
import re
from collections.abc import Iterator
from pathlib import Path

from torchlbc.errors import InputError
from torchlbc.files import sizes
from torchlbc.files.libraries import explained

# Code pages are left out, because a short list does not tell them from each other or from UTF-8.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_DOS_END_OF_FILE = "\x1a"


def read_lines(path: str | Path) -> list[str]:
    """Return one item for each line that is not blank, without the white space around it."""
    items = [item for line in split_lines(read_text(path)) if (item := line.strip())]
    if not items:
        raise InputError(f"{path} has only blank lines. Write one item on each line.")
    return items


def read_text(path: str | Path, only_ascii_matters: bool = False) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, with every line ended by LF.

    A file in a legacy code page is refused, unless the caller needs only the ASCII characters, on
    which the code pages agree.
    """
    path = sizes.readable_file(path, sizes.MAX_TEXT_BYTES)
    data = _unpacked(path)
    try:
        text = data.decode(_encoding(data), "backslashreplace" if only_ascii_matters else "strict")
    except UnicodeDecodeError as error:
        line = len(data[: error.end].splitlines())
        raise InputError(f"{path}, line {line}, is not Unicode. Save the file as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path} is binary, or in an unknown encoding. Save it as UTF-8 text.")
    # Files that were joined have a byte-order mark at each seam.
    text = text.replace("\ufeff", "").removesuffix(_DOS_END_OF_FILE)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def split_lines(text: str) -> Iterator[str]:
    """Yield the lines with their ends. Unlike in str.splitlines, only LF ends one."""
    return (match.group() for match in re.finditer(r".*\n|.+", text))


def format_suffix(path: Path) -> str:
    """Return the suffix that names the format: .csv for both items.CSV and items.csv.gz."""
    return (Path(path.stem) if is_compressed(path) else path).suffix.lower()


def is_compressed(path: Path) -> bool:
    return path.suffix.lower() in _COMPRESSIONS


def _unpacked(path: Path) -> bytes:
    if not is_compressed(path):
        return path.read_bytes()
    library = importlib.import_module(_COMPRESSIONS[path.suffix.lower()])
    with explained(path), library.open(path) as file:
        data = file.read(sizes.MAX_TEXT_BYTES + 1)
    sizes.require_size(path, len(data), sizes.MAX_TEXT_BYTES)
    return data


def _encoding(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # The library's threshold rejects text that is not like prose, such as numbers and symbols.
    for match in from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf):
        # Nearly any bytes decode as UTF-16, but into one line of Chinese unless written so.
        if match.bom or ("\0" not in str(match) and re.search("[\r\n]", str(match))):
            return match.encoding
    return "utf_8"
