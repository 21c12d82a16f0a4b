import numpy as np
import pytest

from torchlbc.files import written_precision

VALUES = np.random.default_rng(0).normal(size=(50, 8))


@pytest.mark.parametrize(
    ("array", "precision"),
    [
        (VALUES, np.float64),
        (VALUES.astype(np.float16), np.float16),
        (VALUES.astype(np.float32), np.float32),
        (VALUES.astype(np.float32).astype(np.float64), np.float32),
        (VALUES.astype(np.float32).astype(str).astype(np.float64), np.float32),
        (VALUES.round(6), np.float32),
        (np.hstack([VALUES.round(6), VALUES]), np.float64),
    ],
)
def test_precision_is_that_of_the_numbers_not_of_their_type(array, precision):
    assert written_precision(array) == np.finfo(precision).eps
