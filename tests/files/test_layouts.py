"""Tables written in many layouts give their true matrix or a refusal, and never another matrix."""

import csv
import random

import numpy as np
import pandas as pd

from torchlbc.errors import InputError
from torchlbc.files import read_embeddings

WORDS = ["tea, hot", 'a "mug"', "two\nlines", "café", "# 1", "a;b", "x|y", "Apollo 13", "it's"]
VECTORS = [np.ndarray.tolist, str, repr, list, lambda v: " ".join(f"{x:f}" for x in v)]


def random_table(draw):
    """A frame, the columns that hold its matrix, and the matrix."""
    rows, dim = draw.choice([3, 4, 7] * 3 + [110]), draw.choice([2, 3, 5])
    matrix = np.array(
        [[draw.randrange(-9999, 9999, 2) / 64 for _ in range(dim)] for _ in range(rows)]
    )
    names = draw.choice([[f"x{i}" for i in range(dim)], list("abcde")[:dim], list(range(dim))])
    frame = pd.DataFrame(matrix, columns=names)
    if draw.random() < 0.3:
        frame = pd.DataFrame({"embedding": list(map(draw.choice(VECTORS), matrix))})
    elif draw.random() < 0.2:
        frame["new"] = [draw.random() < 0.5 for _ in range(rows)]
        matrix = frame.to_numpy(float)
    coordinates = list(frame)
    ids = draw.choice([range(rows), range(1, rows + 1), sorted(draw.sample(range(9999), rows))])
    others = {
        draw.choice(["id", "movieId", "movieid", "item_no"]): draw.choice([ids, ids[::-1]]),
        draw.choice(["title", "about"]): [
            f"{draw.choice(WORDS)} {'i' * row}" for row in range(rows)
        ],
        "genre": [draw.choice(["jazz", "rock"]) for _ in range(rows)],
        "label": [row % 2 for row in range(rows)],
    }
    if "embedding" in frame:
        others["price"] = [draw.randrange(1, 999, 2) / 4 for _ in range(rows)]
    for name in draw.sample(list(others), draw.randrange(4)):
        frame.insert(draw.randint(0, frame.shape[1]), name, list(others[name]))
    return frame, coordinates, matrix


def write(draw, frame, coordinates, folder):
    """The file, and the coordinates' names in it."""
    index, names = draw.random() < 0.4 or frame.shape[1] == 1, list(map(str, coordinates))
    if draw.random() < 0.1:
        frame.rename(columns=str).to_parquet(folder / "items.parquet", index=index)
        return folder / "items.parquet", names
    # Without their names, whole numbers beside the coordinates are coordinates.
    has_numbers = frame.drop(columns=coordinates).select_dtypes("number").size
    header, separator = bool(has_numbers) or draw.random() < 0.7, draw.choice(",,;\t| ")
    text = frame.to_csv(
        sep=separator,
        header=header,
        index=index,
        decimal=draw.choice(".," if separator in ";\t" else "."),
        quoting=draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=draw.choice(["\n", "\r\n"]),
    )
    path = folder / draw.choice(["items.csv", "items.tsv"])
    title = draw.choice(
        ["", "", "Items\n\n", "# made by a script of ours for the catalogue of items\n"]
    )
    path.write_bytes((title + text).encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return path, names if header else [list(frame).index(c) + index + 1 for c in coordinates]


def outcome(path, columns, matrix):
    try:
        read = read_embeddings(path, columns)
    except InputError:
        return "refused"
    return "right" if read.shape == matrix.shape and np.allclose(read, matrix) else "wrong"


def test_a_table_gives_its_true_matrix_or_a_refusal(tmp_path):
    unaided, named = [], []
    for seed in range(150):
        draw = random.Random(seed)
        frame, coordinates, matrix = random_table(draw)
        path, columns = write(draw, frame, coordinates, tmp_path)
        unaided.append(outcome(path, None, matrix))
        named.append(outcome(path, columns, matrix))
        assert "wrong" not in (unaided[-1], named[-1]), f"seed {seed}: {path.read_bytes()[:400]}"
    # Refusing everything would not do.
    assert unaided.count("right") > 0.5 * len(unaided)
    assert named.count("right") > 0.85 * len(named)
