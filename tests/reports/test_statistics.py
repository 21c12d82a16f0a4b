import numpy as np
import pytest
import scipy.stats

from torchlbc.errors import InputError
from torchlbc.support.intervals import bootstrap_interval


def test_the_interval_agrees_with_scipy():
    samples = np.random.default_rng(0).exponential(size=200)
    reference = scipy.stats.bootstrap(
        (samples,), np.mean, method="percentile", rng=np.random.default_rng(1)
    ).confidence_interval
    width = reference.high - reference.low
    assert bootstrap_interval(samples) == pytest.approx(reference, abs=0.06 * width)


def test_a_column_gets_the_same_interval_alone_as_among_others():
    samples = np.random.default_rng(0).normal(size=(20, 3, 50))
    low, high = bootstrap_interval(samples)
    assert low.shape == high.shape == (3, 50)
    assert bootstrap_interval(samples[:, 2, 49]) == pytest.approx((low[2, 49], high[2, 49]))


def test_one_seed_has_no_width_and_none_is_refused():
    assert bootstrap_interval(np.array([3.0])) == (3, 3)
    with pytest.raises(InputError, match="at least one seed"):
        bootstrap_interval(np.empty((0, 4)))
