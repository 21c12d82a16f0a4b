"""Hashes of tensors depend on their entries alone."""

import hashlib

import pytest
import torch

from torchlbc.support.hashing import digest

TABLE = torch.arange(12.0).view(3, 4)


@pytest.mark.parametrize(
    "tensor", [TABLE.T, TABLE[1:], TABLE[1, 2], TABLE[1:2, 2], TABLE[1, 2].expand(1), TABLE[:0]]
)
def test_a_view_is_hashed_as_its_entries_in_order(tensor):
    assert digest(tensor) == hashlib.sha256(tensor.numpy().tobytes()).digest()
