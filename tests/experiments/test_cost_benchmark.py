"""The benchmark of costs runs each job, and keeps what it has measured. No time is asserted."""

import pytest

from experiments.costs import JOBS, line, measured
from tests.experiments.test_experiments import quick_runs


@pytest.mark.slow
def test_every_job_gets_a_row_and_a_finished_one_is_not_run_again(tmp_path):
    first = quick_runs("costs", tmp_path, "--jobs", "plain")
    assert list(first) == ["plain 10", "plain 100"]
    runs = quick_runs("costs", tmp_path)
    assert len(runs) == 2 * len(JOBS) and first.items() <= runs.items()
    assert all(run["seconds"] > 0 and run["refusal"] is None for run in runs.values())


def test_a_refusal_takes_the_place_of_a_ratio():
    small, large = (measured("plain", size) for size in (1000, 10_000))
    assert small["refusal"] is None and "the limit is 5,000" in large["refusal"]
    assert line(JOBS["plain"], (1000, 10_000), small, large)[3::2] == ["refused", "refused"]
