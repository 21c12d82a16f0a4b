import gzip

import numpy as np
import pytest

from torchlbc.errors import InputError
from torchlbc.files import lists_text, read_embeddings

TOKENS = ["1990", "the", '"', "#", ",", "'s", "nan", "2.5", ". . .", "\xa0", "a\x85b", "", "total"]
MATRIX = np.random.default_rng(0).normal(size=(len(TOKENS), 3)).round(5)
LINES = [" ".join([token, *map(str, row)]) for token, row in zip(TOKENS, MATRIX, strict=True)]
SIZES = f"{len(TOKENS)} 3"


def written(tmp_path, text, name="items.txt"):
    path = tmp_path / name
    path.write_bytes((gzip.compress if name.endswith(".gz") else bytes)(text.encode()))
    return path


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("word2vec.txt", "\n".join([SIZES, *LINES])),
        ("fasttext.vec", " \n".join([SIZES, *LINES, ""])),
        ("glove.txt", "\r\n".join(LINES)),
        ("glove.txt.gz", "\n".join(LINES)),
    ],
    ids=["word2vec", "fastText", "GloVe", "gzip"],
)
def test_any_token_is_skipped(tmp_path, capsys, name, text):
    path = written(tmp_path, text, name)
    assert not lists_text(path)
    np.testing.assert_array_equal(read_embeddings(path), MATRIX)
    assert "13×3 from column 2, column 3, column 4; skipped column 1" in capsys.readouterr().err
    np.testing.assert_array_equal(read_embeddings(path, "3..4"), MATRIX[:, 1:])


@pytest.mark.parametrize(
    "text",
    [
        "2 2\n7 0.5 1.5\n3 2.5 3.5",
        "0.5 1.5\n2.5 3.5",
        "0.5, 1.5\n2.5, 3.5",
        '"V1" "V2"\n"a" 0.5 1.5\n"b" 2.5 3.5',
    ],
    ids=["node2vec", "savetxt", "commas", "R"],
)
def test_a_txt_file_without_words_for_tokens_keeps_every_coordinate(tmp_path, text):
    path = written(tmp_path, text)
    assert not lists_text(path)
    assert read_embeddings(path).tolist() == [[0.5, 1.5], [2.5, 3.5]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("3 2\ntea 0.5 1.5\njam 2.5 3.5", "announces 3 vectors, but there are 2"),
        ("tea 0.5 1.5\njam 2.5", "row 2 has 2 cells where 3"),
        ("tea 0.5 1.5\njam 2.5 3.5 4.5", "row 2 has 4 cells where 3"),
        ("tea 0.5 1.5\njam nan 3.5", "row 2, column 2"),
        ("tea nan 0.5 1.5\njam 2.5 3.5 4.5", "row [12]"),
        ("0.5 1.5\noops 3.5\n2.5 3.5", "row 2, column 1"),
    ],
)
def test_broken_vectors_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_embeddings(written(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        "a kettle\na mug",
        "Python 3.11\nPython 3.12",
        "move 1 2\nmove 2 3",
        "1\n2",
        "3 2\ngo left\ngo up",
    ],
)
def test_sentences_may_end_in_numbers(tmp_path, text):
    assert lists_text(written(tmp_path, text))
    assert not lists_text(written(tmp_path, text, "items.csv"))
