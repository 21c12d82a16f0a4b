"""Least-squares value iteration on quadratic features, deployed by model predictive control."""

import torch
from torch import Tensor

from torchlbc.experience.rollout import Episode, Policy
from torchlbc.features.quadratic import Quadratic
from torchlbc.learners.base import Diagnostics
from torchlbc.learners.lsvi import stationary
from torchlbc.learners.lsvi.anchors import AnchorMemory
from torchlbc.learners.lsvi.learner import LSVI
from torchlbc.learners.lsvi.lqr.identification import fitted_dynamics, gains_are_determined
from torchlbc.learners.lsvi.lqr.policy import PredictiveController
from torchlbc.learners.lsvi.lqr.stability import Stabilising, unstable_free_mode
from torchlbc.planning.algorithm import backward_pass
from torchlbc.planning.strategy import Strategy
from torchlbc.policies.base import DeployedPolicy, Evidence, PolicyInputs

# To see whether the policy needs the time step, the system is simulated from this many states.
_SIMULATED_STARTS = 9


class QuadraticLSVI(LSVI):
    """Explores as the paper does, deploys model predictive control, and checks for stability."""

    plain = (*LSVI.plain, "instability")
    features: Quadratic
    # A log is committed episode by episode, so that each is checked for instability and cost noise.
    _takes_groups = False

    def setup(self) -> None:
        super().setup()
        #: The warning about an unstable mode that costs nothing, "" if none, or None if unchecked.
        self.instability: str | None = None

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        diagnostics = super().commit(episode, explorer)
        if self.instability is None or (diagnostics.complaints and not self.instability):
            self._check_stability()
        # The paper's exploration follows the unstable mode, whose growth magnifies rounding error
        # into false complaints of other kinds.
        if self.instability and not self.recipe.agent.dither:
            diagnostics.complaints = {"cost": self.instability}
        return diagnostics

    def _check_stability(self) -> None:
        """Look for an unstable mode that costs nothing, once all steps' shared data spans φ."""
        memory, *by_step = self.layers
        if by_step or not (isinstance(memory, AnchorMemory) and memory.saturated):
            return
        self.instability = ""
        steps = self.features.split  # n + 1, by when each mode with any cost has shown it.
        if self.recipe.horizon >= steps and not memory.store.terminal.any():
            generator = torch.Generator()  # With σ_R = 0, nothing is drawn from it.
            layers = [memory] * steps
            plan = backward_pass(layers, self.oracles, Strategy(), self.rewards, 0.0, generator)
            self.instability = unstable_free_mode(self.features, plan, self.recipe.horizon) or ""

    def _probing_plan(self, episodes: int, generator: torch.Generator) -> None:
        """Never explore on one step's data, whose random gains would blow the system up."""

    def _new_deployed_strategy(self) -> Strategy:
        return Stabilising() if self.instability else super()._new_deployed_strategy()

    def deployed(self, episodes: int) -> DeployedPolicy:
        if self.recipe.argmax.kind != "lqr":
            return super().deployed(episodes)
        greedy = self.greedy(episodes)
        dynamics = None
        if gains_are_determined(self.layers):
            dynamics = torch.stack([fitted_dynamics(memory) for memory in self.layers])
        policy = PredictiveController(self.features, greedy.heads, dynamics, self.oracles.discount)

        def needs_step(evidence: Evidence) -> bool:
            if dynamics is None or len(dynamics) > 1 or self.terminates:
                return stationary.needs_step(greedy, self.layers, self.rewards.scale)
            return self._stationary_loss(policy, dynamics[0], episodes) > stationary.NEGLIGIBLE_LOSS

        return policy.declare(step=needs_step)

    def _stationary_loss(self, policy: DeployedPolicy, dynamics: Tensor, episodes: int) -> float:
        """Return the fraction of its return that the policy loses without the step, in simulation.

        It is the median over some stored states, since an unstable system leaves a few huge ones.
        """
        reward_head = self.greedy(episodes).heads[-1]  # The last step's Q is the reward.
        starts = self.layers[0].successors()[0].codes[:_SIMULATED_STARTS]
        states = starts.repeat(2, 1)
        # The first half of the batch counts its steps, and the second stays at step 0.
        counts_steps = torch.arange(len(states), device=states.device) < len(starts)
        returns = states.new_zeros(len(states))
        for step in range(self.recipe.horizon):
            inputs = policy(PolicyInputs(states, torch.where(counts_steps, step, 0)))
            returns += stationary.q_values(self.features, states, inputs, reward_head)
            states = torch.cat([states, torch.ones_like(states[:, :1]), inputs], dim=1) @ dynamics.T
        with_step, without = returns.split(len(starts))
        return float(((with_step - without) / with_step.abs()).nanmedian())
