import pickle

import numpy as np
import pytest
import torch

from torchlbc.errors import InputError
from torchlbc.files import limits, read_embeddings

MATRIX = np.random.default_rng(0).normal(size=(40, 3))
SAVERS = {
    ".npy": np.save,
    ".npz": np.savez_compressed,
    ".pt": lambda path, array: torch.save(torch.from_numpy(array), path),
}
every_format = pytest.mark.parametrize("suffix", SAVERS)


def saved(tmp_path, suffix, array):
    path = tmp_path / f"items{suffix}"
    SAVERS[suffix](path, array)
    return path


@every_format
@pytest.mark.parametrize(
    ("stored", "read"), [("f2", "f2"), ("f4", "f4"), ("f8", "f8"), ("i4", "f8")]
)
def test_precision_is_kept(tmp_path, suffix, stored, read):
    array = read_embeddings(saved(tmp_path, suffix, MATRIX.astype(stored)))
    np.testing.assert_array_equal(array, MATRIX.astype(stored).astype(read), strict=True)


def test_npy_is_mapped_and_never_written(tmp_path):
    path = saved(tmp_path, ".npy", MATRIX)
    array = read_embeddings(path)
    assert isinstance(array.base, np.memmap)
    array[:] = 0
    np.testing.assert_array_equal(np.load(path), MATRIX)


def test_other_byte_orders_and_tensor_types_reach_torch(tmp_path):
    array = read_embeddings(saved(tmp_path, ".npy", MATRIX.astype(">f4")))
    assert torch.from_numpy(array).dtype == torch.float32
    layer = torch.nn.Embedding.from_pretrained(torch.tensor(MATRIX).bfloat16())
    torch.save(layer.state_dict(), tmp_path / "layer.pt")
    np.testing.assert_allclose(read_embeddings(tmp_path / "layer.pt"), MATRIX, rtol=2**-8)


def test_the_matrix_of_an_archive_must_be_plain_to_see(tmp_path):
    path = tmp_path / "items.npz"
    for arrays in ({"ids": np.arange(40), "x": MATRIX}, {"a": -MATRIX, "embeddings": MATRIX}):
        np.savez(path, **arrays)
        np.testing.assert_array_equal(read_embeddings(path), MATRIX)
    np.savez(path, a=MATRIX, b=MATRIX)
    with pytest.raises(InputError, match="exactly one matrix"):
        read_embeddings(path)


@every_format
@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (MATRIX[0], r"shape \(3,\)"),
        (MATRIX[None], r"shape \(1, 40, 3\)"),
        (MATRIX[:0], r"shape \(0, 3\)"),
        (MATRIX * 1j, "real numbers"),
        (np.array([[0, 1], [np.nan, 2]]), "nan at row 1, column 0"),
    ],
)
def test_wrong_contents_are_refused(tmp_path, suffix, array, cause):
    with pytest.raises(InputError, match=cause):
        read_embeddings(saved(tmp_path, suffix, array))


@every_format
def test_a_file_cut_anywhere_is_refused(tmp_path, suffix):
    path = saved(tmp_path, suffix, MATRIX)
    data = path.read_bytes()
    for length in range(0, len(data), 97):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=r"is empty|truncated"):
            read_embeddings(path)


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@every_format
def test_pickles_are_not_run(tmp_path, suffix):
    path, payload = tmp_path / f"items{suffix}", LeavesAMark(tmp_path / "mark")
    if suffix == ".pt":
        torch.save(payload, path)
    else:
        SAVERS[suffix](path, np.array([[payload]]))
    for data in (path.read_bytes(), pickle.dumps(payload)):
        path.write_bytes(data)
        with pytest.raises(InputError, match="pickle"):
            read_embeddings(path)
    assert not payload.path.exists()


def test_the_limits_count_unpacked_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BINARY_BYTES", 10_000)
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 100)
    packed = saved(tmp_path, ".npz", np.zeros((1000, 10)))
    assert packed.stat().st_size < 10_000
    np.savetxt(tmp_path / "items.csv", MATRIX)
    for path in (packed, saved(tmp_path, ".npy", np.zeros((1000, 10))), tmp_path / "items.csv"):
        with pytest.raises(InputError, match="limit for its format"):
            read_embeddings(path)


@pytest.mark.parametrize(
    ("name", "cause"), [("no.npy", "does not exist"), (".", "regular file"), ("a.xlsx", ".csv")]
)
def test_wrong_paths_are_refused(tmp_path, name, cause):
    (tmp_path / "a.xlsx").write_text("1")
    with pytest.raises(InputError, match=cause):
        read_embeddings(tmp_path / name)
