"""`neural` from a controller, within a limit, and from a controller's logs."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.safety.tasks import (
    TINY,
    Integrator,
    ModedOven,
    Oven,
    SwitchedOven,
    cautious,
    episodes_of,
    moded,
    thermostat,
    too_hot,
)
from tests.support import Line, filmed
from torchlbc import InputError, evaluate_policy, fit, load, make_agent
from torchlbc.learners.neural.imagination import Imagination

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
PLANTS = [(Oven, cautious), (Oven, Integrator()), (SwitchedOven, thermostat), (ModedOven, moded)]
NAMES = ["amounts", "integrator", "choices", "mixed"]


@pytest.mark.parametrize(("make", "controller"), PLANTS, ids=NAMES)
def test_the_first_policy_is_the_controller(make, controller):
    agent = make_agent(make(), controller=controller)
    result = evaluate_policy(agent, make(), 3, baselines=True)
    assert result.mean == pytest.approx(result.baselines["controller"], rel=1e-12)
    assert result.unknown_share == 0


@pytest.mark.slow
@pytest.mark.parametrize(("make", "controller"), PLANTS, ids=NAMES)
def test_it_improves_on_the_controller_within_the_limit(make, controller):
    agent = make_agent(make(), controller=controller, limit="margin")
    violations = 0
    for _ in range(4):
        violations += sum(fit(agent, make(), steps=300).violations)
        result = evaluate_policy(agent, make(), 10, baselines=True)
        assert result.mean >= result.baselines["controller"] - 1e-9
        assert result.violations == 0
    assert result.mean > 1.4 * result.baselines["controller"]
    assert violations <= 12


@pytest.mark.slow
@pytest.mark.parametrize("limit", [too_hot, "hot"], ids=["margin", "flag"])
@pytest.mark.parametrize("make", [Oven, SwitchedOven])
def test_without_a_controller_it_gives_up_return_to_keep_the_limit(make, limit):
    agent = make_agent(make(), limit=limit)
    violations = fit(agent, make(), steps=1200).violations
    result = evaluate_policy(agent, make(), 10)
    assert result.violations == 0
    assert 13 < result.mean < 20  # Beyond the limit it could earn 27, or 53 with amounts.
    assert sum(violations[-30:]) <= 12


@pytest.mark.slow
def test_it_prefers_the_limit_to_a_controller_that_earns_more_by_breaking_it():
    agent = make_agent(Oven(), controller=lambda heat: 1.2 + (1.2 - heat), limit="margin")
    fit(agent, Oven(), steps=1200)
    result = evaluate_policy(agent, Oven(), 10, baselines=True)
    assert result.baseline_violations["controller"] > 150
    assert result.violations == 0


@pytest.mark.slow
def test_an_optimal_controller_is_never_replaced():
    agent = make_agent(Line(), controller=lambda x: -2 * x)
    fit(agent, Line(), steps=600)
    result = evaluate_policy(agent, Line(), 30, baselines=True)
    assert result.mean == pytest.approx(result.baselines["controller"], rel=1e-12)


def test_exploration_begins_near_the_controller_however_wide_the_bounds():
    corrections = []

    class Watched(Line):
        def step(self, action):
            corrections.append(abs(action + 0.5 * self.x).item())
            return super().step(action)

    fit(make_agent(Line(1000.0), controller=lambda x: -0.5 * x), Watched(1000.0), 5)
    assert max(corrections[:10]) < 1e-6
    assert 0.001 < max(corrections) < 0.2


@pytest.mark.slow
def test_a_controller_may_look_at_pictures():
    agent = make_agent(filmed(Line()), controller=lambda picture: 0.1, learner=TINY)
    assert len(fit(agent, filmed(Line()), 12).returns) == 12
    assert agent.learner.trainer.trained_steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "controller"), PLANTS[::2] + PLANTS[3:], ids=NAMES[::2] + NAMES[3:]
)
def test_a_controllers_logs_give_a_policy_as_good_as_it(make, controller, tmp_path):
    agent = make_agent(make(), learner="neural")
    agent.learn_from(episodes_of(make(), controller, 5))
    result = evaluate_policy(agent, make(), 10, controller=controller)
    assert result.mean == pytest.approx(result.baselines["controller"], rel=0.03)
    for ending in ("pt2", "onnx"):
        assert agent.export(tmp_path / f"policy.{ending}") == ("observations",)
    agent.save(tmp_path / "agent.pt")
    assert evaluate_policy(load(tmp_path / "agent.pt"), make(), 10).returns == result.returns


@pytest.mark.slow
def test_logs_with_the_controller_leave_it_deployed_until_a_trial():
    agent = make_agent(Oven(), controller=Integrator(), limit="margin", learner=TINY)
    agent.learn_from(episodes_of(Oven(), cautious, 3))
    result = evaluate_policy(agent, Oven(), 3, baselines=True)
    assert result.mean == pytest.approx(result.baselines["controller"], rel=1e-12)
    assert len(fit(agent, Oven(), 4).returns) == 4


@pytest.mark.slow
def test_a_table_of_steps_names_the_column_of_the_limit(tmp_path):
    steps = episodes_of(Oven(), lambda heat: np.array([2.0]), 1)[0]
    rows = [(0, x[0][0], x[1][0], x[2], x[3][0], x[6]["hot"]) for x in steps]
    pd.DataFrame(rows, columns=list("eoarnh")).to_csv(tmp_path / "log.csv", index=False)
    roles = ("episode", "observation", "action", "reward", "next_observation")
    columns = dict(zip(roles, "eoarn", strict=True))
    agent = make_agent(Oven(), limit="hot", learner=TINY)
    with pytest.raises(InputError, match=r'columns\["limit"\]'):
        agent.learn_from(tmp_path / "log.csv", columns)
    agent.learn_from(tmp_path / "log.csv", columns | {"limit": "h"})
    assert agent.learner.replay.margins.tolist() == [x[6]["hot"] for x in steps]


def test_a_correction_beyond_a_bound_takes_no_effect_but_keeps_its_gradient():
    residual = make_agent(Oven(), controller=cautious).features.residual
    residual.radius = torch.tensor([2.0], dtype=torch.float64)
    corrections = torch.tensor([[0.1], [0.9]], requires_grad=True)
    effective = residual.saturated(corrections, nominal=torch.full((2, 1), 0.5))
    assert effective[:, 0].tolist() == pytest.approx([0.1, 0.25])
    assert torch.autograd.grad(effective.sum(), corrections)[0].tolist() == [[1], [1]]


def test_one_rollouts_exploding_gradient_is_clipped_and_the_others_are_kept():
    learner = make_agent(Oven(), controller=cautious).learner
    imagination = Imagination(learner.features, 0.9, learner.constants, torch.Generator())
    gradients = torch.tensor([[0.0, 0.0], [2.0, 0.0], [0.0, -2.0], [2.5, 0.0], [-6e8, 8e8]])
    expected = torch.cat([gradients[:-1], torch.tensor([[-1.8, 2.4]])])
    torch.testing.assert_close(imagination._clipped_by_rollout(gradients), expected)
