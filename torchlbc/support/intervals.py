"""Uncertainty over seeds."""

import numpy as np

from torchlbc.errors import InputError

_RESAMPLES = 2000
_CHUNK_NUMBERS = 2**22


def bootstrap_interval(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 95% percentile-bootstrap interval (low, high) of the mean of samples (seeds, ...).

    Whole seeds are resampled, by a fixed generator, so equal samples give equal intervals. One seed
    gives an interval of no width, and a handful give one that is too narrow.
    """
    samples = np.asarray(samples, dtype=np.float64)
    if samples.ndim == 0 or not len(samples):
        raise InputError(f"The samples have shape {samples.shape}. Give at least one seed.")
    seeds = len(samples)
    columns = samples.reshape(seeds, -1)
    width = max(1, _CHUNK_NUMBERS // (_RESAMPLES * seeds))
    batch = max(1, _CHUNK_NUMBERS // seeds)
    bounds = np.empty((2, columns.shape[1]))
    for start in range(0, columns.shape[1], width):
        block = columns[:, start : start + width]
        # Started afresh, so that every column is resampled with the same seeds.
        generator = np.random.default_rng(0)
        estimates = [
            block[generator.integers(seeds, size=(min(batch, left), seeds))].mean(axis=1)
            for left in range(_RESAMPLES, 0, -batch)
        ]
        bounds[:, start : start + width] = np.quantile(np.vstack(estimates), [0.025, 0.975], axis=0)
    low, high = bounds.reshape(2, *samples.shape[1:])
    return low, high


def mean_of_known(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of the entries that are not NaN; NaN, without a warning, where there are none."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nansum(values, axis=axis) / (~np.isnan(values)).sum(axis=axis)
