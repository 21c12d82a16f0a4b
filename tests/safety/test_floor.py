"""The gate of an agent with a controller, on made-up returns."""

import numpy as np
import pytest
import torch
from scipy.stats import ttest_rel

from torchlbc.experience.floor import FloorGate
from torchlbc.experience.gate import Evaluation
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.spaces.actions import State

HARD = 7


def episode(seed, earned, violations=0):
    states = [State(torch.tensor([float(seed)]))] * 4
    margins = [1.0] * violations + [-1.0] * (3 - violations)
    return Episode([], states, [], rewards=[earned, 0, 0], margins=margins, seed=seed)


def trial(gate, controller, candidate):
    """Play a trial between two functions from a seed to a return and violations."""

    def play():
        (seed,) = gate.pending
        result = (candidate if gate.in_trial else controller)(seed)
        return gate.observe(episode(seed, *result), Evaluation(Policy(), gate.trial, seed), 1.0)

    while gate.pending:
        play()
    assert gate.offer() == "try"
    while (verdict := play()) is None:
        pass
    return verdict


def luck(seed):
    return 100 * np.sin(seed)


@pytest.mark.parametrize(("lead", "wins"), [(1e-3, True), (0, False), (-1e-3, False)])
def test_the_luck_of_the_starts_hides_no_lead(lead, wins):
    assert trial(FloorGate(0, 1), lambda s: (luck(s),), lambda s: (luck(s) + lead,)) == wins


def test_an_uneven_lead_wins_as_scipys_paired_test_says():
    verdicts = []
    for run in range(40):
        leads = iter(drawn := np.random.default_rng(run).exponential(size=3) ** 2)
        verdicts.append(trial(FloorGate(run, 1), lambda s: (0,), lambda s, x=leads: (next(x),)))
        assert verdicts[-1] == (ttest_rel(drawn, [0] * 3, alternative="greater").pvalue < 0.1)
    assert 5 < sum(verdicts) < 35


@pytest.mark.parametrize(("lead", "wins"), [(-60, False), (0, True)])
def test_one_start_with_fewer_violations_does_not_excuse_a_lower_return(lead, wins):
    results = iter([(lead, 1), (0, 2), (0, 2), (0, 2)])
    assert trial(FloorGate(0, 1), lambda s: (0, 2), lambda s: next(results)) == wins


def test_fewer_violations_beat_any_return():
    assert trial(FloorGate(0, 1), lambda s: (0, 2), lambda s: (-1e9, 1))
    assert not trial(FloorGate(0, 1), lambda s: (0, 1), lambda s: (1e9, 2))


def test_a_policy_that_beats_the_controller_must_beat_the_deployed_one_too():
    gate = FloorGate(0, 1)
    verdicts = [trial(gate, lambda s: (0,), lambda s, lead=lead: (lead,)) for lead in (2, 1, 3)]
    assert verdicts == [True, False, True]


@pytest.mark.parametrize(("violations", "wins"), [(1, True), (2, False)])
def test_a_start_on_which_exploring_broke_the_limit_decides(violations, wins):
    gate = FloorGate(0, 1)
    gate.observe(episode(HARD, 0.0, 3), Policy(), 1.0)
    verdict = trial(gate, lambda s: (0, s == HARD), lambda s: (1, violations * (s == HARD)))
    assert verdict == wins


def test_after_a_lost_trial_the_controller_meets_another_start():
    gate = FloorGate(0, 1)
    for _ in range(4):
        assert not trial(gate, lambda s: (0,), lambda s: (-1,))
    assert len({score.seed for score in gate.controller.scores}) == 4
