"""Evolution strategies from a user's controller."""

import numpy as np
import pytest
import torch

import torchlbc
from tests.learners.es.tasks import Mass, Pd, assert_same_state, mass, trained
from tests.safety.tasks import (
    Integrator,
    ModedOven,
    Oven,
    SwitchedOven,
    cautious,
    moded,
    thermostat,
)
from torchlbc import AssumptionWarning, InputError, evaluate_policy, fit
from torchlbc.training.generations import Generations


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "controller"),
    [(Oven, cautious), (Oven, Integrator()), (SwitchedOven, thermostat), (ModedOven, moded)],
)
def test_it_begins_as_the_controller_and_improves_on_it_within_the_limit(make, controller):
    agent = trained(make(), 8, controller=controller, limit="margin")
    with pytest.warns(AssumptionWarning, match="not clearly better"):
        first = evaluate_policy(agent, make(), baselines=True)
    assert first.mean == pytest.approx(first.baselines["controller"])
    history = fit(agent, make(), 700)
    assert history.violations[0] <= 0.01 * history.steps[0]
    result = evaluate_policy(agent, make())
    assert result.violations == 0 and result.mean > 1.1 * first.mean


@pytest.mark.slow
def test_an_optimal_controller_stays_deployed():
    def deadbeat(heat):
        return (0.99 - 0.7 * heat) / 0.3

    agent = trained(Oven(), 400, controller=deadbeat, limit="margin")
    assert agent.learner.updates > 5 and not agent.learner.deployed_at


def test_a_controller_with_state_has_a_copy_in_each_lane(monkeypatch):
    together = torchlbc.make_agent(Oven(), learner="es", controller=Integrator())
    assert max(fit(together, Oven(), 70).episodes) > 10
    monkeypatch.setattr(Generations, "play", lambda *_: None)
    alone = trained(Oven(), 70, controller=Integrator())
    assert alone.learner.velocity.any()
    torch.testing.assert_close(together.learner.mean, alone.learner.mean)


@pytest.mark.slow
def test_a_modules_parameters_are_tuned_in_a_copy(tmp_path):
    own = Pd()
    agent = trained(mass(), 1600, controller=own)
    result = evaluate_policy(agent, mass(), baselines=True)
    assert own.gains.equal(Pd().gains) and agent.controller.gains[0] > 1
    assert result.mean > 0.4 * result.baselines["controller"]
    state = np.array([0.1, -0.05])
    expected = agent.controller(torch.tensor(state).float()).detach()
    np.testing.assert_allclose(agent.act(state), expected)
    assert agent.export(tmp_path / "pd.pt2") == ("observations",)
    exported = torch.export.load(tmp_path / "pd.pt2").module()
    np.testing.assert_allclose(exported(torch.tensor(state)[None])[0], expected, rtol=1e-6)

    agent.save(tmp_path / "agent.pt")
    assert torchlbc.load(tmp_path / "agent.pt", controller=own).act(state) == agent.act(state)
    with pytest.raises(InputError, match="not the controller"):
        torchlbc.load(tmp_path / "agent.pt", controller=agent.controller)


@pytest.mark.slow
def test_tuning_resumes_exactly(tmp_path):
    trained(Mass(), 30, controller=Pd()).save(tmp_path / "agent.pt")
    resumed = torchlbc.load(tmp_path / "agent.pt", controller=Pd())
    fit(resumed, Mass(), 300)
    assert resumed.learner.deployed_at
    assert_same_state(resumed, trained(Mass(), 330, controller=Pd()))


@pytest.mark.slow
def test_a_frozen_module_gets_a_correction_instead(tmp_path):
    agent = trained(mass(), 1000, controller=Pd().requires_grad_(False))
    result = evaluate_policy(agent, mass(), 100, controller=Pd())
    assert agent.controller.gains.equal(Pd().gains)
    assert result.mean > result.baselines["controller"]
    assert agent.export(tmp_path / "policy.onnx") == ("observations", "step")


@pytest.mark.slow
def test_only_wider_noise_leaves_a_controllers_discrete_choices():
    """With the default factor, the first test of this file improves on the same controller."""
    learner = {"kind": "es", "plateau_factor": 1.0}
    agent = trained(SwitchedOven(), 700, controller=thermostat, limit="margin", learner=learner)
    assert not agent.learner.deployed_at
