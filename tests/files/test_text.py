import pytest

from torchlbc.errors import InputError
from torchlbc.files import read_lines


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_each_filled_line_is_an_item(tmp_path, encoding):
    path = tmp_path / "items.txt"
    path.write_bytes(" café \r\n\r\ntea,\u2028hot\r海\n".encode(encoding))
    assert read_lines(path) == ["café", "tea,\u2028hot", "海"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"tea\ncaf\xe9\n", "line 2"), (b" \n\n", "blank"), (b"a\0\0b", "binary"), (b"", "empty")],
)
def test_bad_text_is_refused(tmp_path, data, cause):
    path = tmp_path / "items.txt"
    path.write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_lines(path)
