"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import importlib
import re
from collections.abc import Iterator
from pathlib import Path

from torchlbc.errors import InputError
from torchlbc.files import sizes
from torchlbc.files.libraries import explained

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_DOS_END_OF_FILE = "\x1a"


def read_lines(path: str | Path) -> list[str]:
    """One item for each line that is not blank, without the white space around it."""
    items = [item for line in split_lines(read_text(path)) if (item := line.strip())]
    if not items:
        raise InputError(f"{path} has only blank lines. Write one item on each line.")
    return items


def read_text(path: str | Path, only_ascii_matters: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file.

    A legacy code page cannot be told from the bytes, so it is refused, unless the caller needs
    only the ASCII characters, on which the code pages agree.
    """
    path = sizes.readable_file(path, sizes.MAX_TEXT_BYTES)
    data = _unpacked(path)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not (only_ascii_matters and encoding == "utf-8"):
            line = len(list(split_lines(data[: error.start].decode(encoding, "replace") + ".")))
            raise InputError(
                f"{path}, line {line}, is not valid {encoding.upper()} (byte "
                f"0x{data[error.start]:02x}). Save the file as UTF-8."
            ) from error
        text = data.decode(encoding, "backslashreplace")
    if "\0" in text:
        raise InputError(
            f"{path} is binary, or text of an unknown encoding. Save it as UTF-8 text."
        )
    # Files that were joined have a byte-order mark at each seam.
    return text.replace("\ufeff", "").removesuffix(_DOS_END_OF_FILE)


def split_lines(text: str) -> Iterator[str]:
    """Lines with their ends. Unlike str.splitlines, only CR and LF end one."""
    return (match.group() for match in _LINE.finditer(text))


def format_suffix(path: Path) -> str:
    """.csv for both items.CSV and items.csv.gz."""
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
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, mostly ASCII text in UTF-16 shows as a zero in every other byte.
    head = data[:4096]
    for encoding, high, low in [
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ]:
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return "utf-8"
