import itertools

import pytest

from torchlbc.envs import DeepSea


def test_one_action_sequence_finds_the_treasure_and_every_cell_has_its_value(play):
    env, best, winners = DeepSea(6), {}, []
    for plan in itertools.product(range(2), repeat=6):
        observations, _, rewards, _ = play(env, lambda _, step, plan=plan: plan[step], horizon=10)
        assert len(rewards) == 6
        assert observations[-1] == observations[-2]
        for step, cell in enumerate(observations[:-1]):
            best[cell] = max(best.get(cell, -1), sum(rewards[step:]))
        if sum(rewards) > 0:
            winners.append(plan)
    assert len(winners) == 1
    assert set(winners[0]) == {0, 1}
    assert best[0] == pytest.approx(0.99)
    assert best == pytest.approx({cell: env.optimal_value(cell, 6) for cell in range(21)})
