"""How precisely an array's numbers were written, whatever type holds them now."""

import numpy as np

_SAMPLE_NUMBERS = 2**16
# float32 is printed with up to nine significant digits.
_FEW_DIGITS = 9


def written_precision(array: np.ndarray) -> float:
    """The relative rounding of the numbers, for rank tolerances.

    It is the eps of the array's type, except that float64 values which are all float32 values, or
    all have few decimal digits, get float32's. A large array is judged by evenly spaced rows.
    """
    array = np.atleast_1d(array)
    if array.dtype.kind != "f":
        return float(np.finfo(np.float64).eps)
    if array.itemsize < 8:
        return float(np.finfo(array.dtype).eps)
    sample = array[:: max(1, array.size // _SAMPLE_NUMBERS)].astype(np.float64).ravel()
    with np.errstate(over="ignore"):
        others = sample[sample.astype(np.float32) != sample]
    rounded = all(float(f"{value:.{_FEW_DIGITS}g}") == value for value in others.tolist())
    return float(np.finfo(np.float32 if rounded else np.float64).eps)
