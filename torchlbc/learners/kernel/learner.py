"""The schedule of `kernel`: play the newest plan, offer it to the gate, and plan again."""

import copy
import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.clocks import StepReader, fit_step_reader
from torchlbc.experience.gate import Evaluation, Gate
from torchlbc.experience.myopia import Myopia
from torchlbc.experience.rollout import Episode, Policy, RandomPolicy
from torchlbc.experience.scales import far_outside
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.learners.kernel.config import KernelConstants
from torchlbc.learners.kernel.plans import KernelPlan, Planner
from torchlbc.learners.kernel.policy import KernelExplorer, KernelPolicy
from torchlbc.learners.kernel.replay import Replay
from torchlbc.policies.base import DeployedPolicy, PolicyInputs
from torchlbc.spaces.actions import State
from torchlbc.support.machine import require_memory
from torchlbc.support.stateful import derived

# This many of the latest transitions tell what acting without the time step would cost.
_REGRET_STEPS = 1000
# The Matérn kernel at 1/3 length scale. A step farther from every centre leaves the data's span.
_IN_SPAN = (1 + 1 / math.sqrt(3)) * math.exp(-1 / math.sqrt(3))


class Kernel(Learner):
    """Fitted value iteration in rounds. The package's docstring describes the method.

    The `newest` plan explores, and the `candidate` is the last one that the `gate` put on trial.
    The `best` plan is deployed, and its features are the agent's.
    """

    name = "kernel"
    Constants = KernelConstants
    constants: KernelConstants
    features: Afterstates

    def reads(self) -> set[str]:
        names = "kind noise memory share_layers sigma discount lookahead ridge capacity"
        return {f"agent.{name}" for name in names.split()}

    def setup(self) -> None:
        features, constants, capacity = self.features, self.constants, self.recipe.agent.capacity
        width = len(features.mean) + constants.centres + constants.model_centres
        require_memory(4 * capacity * width, f"A replay of {capacity}", "Lower agent.capacity.")
        self.replay = Replay(features.actions, capacity, constants)
        self.best = KernelPlan(features, self.recipe.horizon)
        self.newest = copy.deepcopy(self.best)
        self.candidate = copy.deepcopy(self.best)
        self.gate = Gate(self.recipe.seed, constants.evaluation_share)
        self.myopia = Myopia(constants.myopia_margin)

    @property
    def rank(self) -> int:
        return self.best.rank

    def explorer(self, seed: int, episodes: int) -> Policy:
        plan, constants = self.newest, self.constants
        generator = torch.Generator().manual_seed(seed)
        if not plan.number:
            return RandomPolicy(self.features.actions, generator, constants.switch_probability)
        epsilon = constants.epsilon  # A random action shows the model where the others lead.
        if plan.tests_steps:  # Each action must be tried at each time step.
            epsilon = max(epsilon, min(0.5, constants.step_tests / self.recipe.horizon))
        return KernelExplorer(plan, generator, epsilon if plan.sigma else 0.0)

    def evaluation_seeds(self) -> Sequence[int]:
        return self.gate.pending

    def evaluator(self, seed: int) -> Policy:
        # The deployed plan is overwritten in place, which a parallel episode must not notice.
        plan = self.candidate if self.gate.in_trial else copy.deepcopy(self.best)
        return Evaluation(KernelExplorer(plan, torch.Generator(), 0.0), self.gate.trial, seed)

    def deployed(self, episodes: int) -> DeployedPolicy:
        policy = KernelPolicy(self.best, self.step_reader)
        return policy.declare(step=lambda evidence: self.needs_step)

    def weights(self, episodes: int) -> Tensor:
        return self.best.weights_by_step

    def unknown_steps(self, episode: Episode) -> int:
        if not self.best.number:
            return len(episode.rewards)
        far = _similarity_to_centres(self.best, episode) < self.constants.unknown_similarity
        out_of_range = far_outside(episode.codes(), *self.replay.codes.aminmax(dim=0))
        return int((far | out_of_range).sum())

    def may_train_after(self, episode: Episode) -> bool:
        return self.replay.total_steps + len(episode.rewards) >= self._next_round

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        horizon = self.recipe.horizon
        generator = self.replay.generator(self.recipe.seed, 0)
        self.replay.add(self._without_time_limit(episode), generator)
        # The return of an episode with a stray penalty says nothing about its policy.
        stray = explorer is not None and self.replay.replace_stray_penalty(self.features.actions)
        if not stray:
            self.replay.penalties.add(episode.rewards, episode.is_whole(horizon), horizon)
            self._check_myopia(episode)
        self.revise()
        if explorer is None:
            return Diagnostics()
        if self.gate.observe(episode, Policy() if stray else explorer, self.recipe.agent.discount):
            self.best.load_state_dict(self.candidate.state_dict())
        if self._has_played_newest(explorer) and self.replay.total_steps >= self._next_round:
            self._offer_to_gate(self._plan_again(offline=False))
        return _diagnostics(episode, explorer, stray)

    def commit_batch(self, episodes: Sequence[Episode]) -> Iterator[Diagnostics]:
        with self.replay.appending_log():
            diagnostics = list(super().commit_batch(episodes))
        self.replay.replace_stray_penalty(self.features.actions)
        planner = self._plan_again(offline=True)
        whole = [episode for episode in episodes if episode.is_whole(self.recipe.horizon)]
        if self.gate.yields_to(whole, self.recipe.agent.discount):
            self._deploy_newest(planner)
        return iter(diagnostics)

    def _without_time_limit(self, episode: Episode) -> Episode:
        """Take an episode that terminates at the horizon as truncated there.

        Environments often report their time limit so, and the state would be blamed for the end.
        """
        if episode.states[-1] is not None or len(episode.rewards) != self.recipe.horizon:
            return episode
        try:
            last = State(self.features.encode(episode.observations[-1]))
        except InputError:  # A terminal observation need not be a valid one.
            return episode
        return dataclasses.replace(episode, states=[*episode.states[:-1], last])

    def _check_myopia(self, episode: Episode) -> None:
        """Record how a whole episode looks to a plan with the default lookahead and discount."""
        constants, horizon = self.constants, self.recipe.horizon
        discount = self.recipe.agent.discount
        if constants.lookahead < horizon and episode.is_whole(horizon):
            rewards = episode.rewards[: constants.lookahead]
            myopic_return = np.polyval(rewards[::-1], min(discount, constants.discount))
            self.myopia.add(episode.discounted_return(discount), [float(myopic_return)])

    def _has_played_newest(self, player: Policy) -> bool:
        """A round waits for its own plan to play, or else for an evaluation if it has no noise."""
        if isinstance(player, Evaluation):
            return not self.newest.sigma
        number = player.plan.number if isinstance(player, KernelExplorer) else 0
        return number == self.newest.number

    @property
    def _next_round(self) -> float:
        """The count of steps from which the next plan may be made."""
        constants, before = self.constants, self.newest.steps
        usual = min(constants.growth * before, constants.enough_steps)
        return before + max(usual, constants.min_growth * before, constants.min_round_steps)

    def _plan_again(self, offline: bool) -> Planner:
        """Fit the newest plan to the replay buffer, and return the planner that made it."""
        sparse = self.replay.rewards_are_sparse(self.features.actions)
        # Where episodes can fail, plans are risk-averse at first, and each lost trial changes that.
        risk_averse = self.replay.can_fail()
        if risk_averse and self.candidate.number:
            has_lost = self.candidate.number > self.best.number
            risk_averse = not self.candidate.risk_averse if has_lost else self.candidate.risk_averse
        planner = Planner(self.recipe, self.replay, self.newest, offline)
        sigma = self._next_sigma(sparse)
        self.newest = planner.plan(sigma, risk_averse, self.myopia.shown, optimistic=sparse)
        return planner

    def _offer_to_gate(self, planner: Planner) -> None:
        """Deploy the newest plan, or put it on trial, if the gate says so."""
        if self.newest.sigma and self.gate.deployed.rows:  # A noisy plan's round is for exploring.
            return
        answer = self.gate.offer()
        if answer == "deploy":
            self._deploy_newest(planner)
        elif answer == "try":
            self.candidate = copy.deepcopy(self.newest)

    def _deploy_newest(self, planner: Planner) -> None:
        """Deploy the newest plan, which its planner makes again without noise if it has any."""
        plan = self.newest
        if plan.sigma:
            plan = planner.plan(0.0, plan.risk_averse, self.myopia.shown)
        self.best.load_state_dict(plan.state_dict())
        self.revise()

    def _next_sigma(self, sparse: bool) -> float:
        """Return the size of the next plan's null-space noise, which is 0 in most rounds."""
        constants, last = self.constants, self.newest
        if sparse:
            noisy = (last.number + 1) % constants.sparse_quiet_every != 0
        else:
            period = 2 if last.tests_steps else constants.noisy_every
            noisy = (last.number + 1) % period == 0 and not last.sigma
        if not noisy:
            return 0.0
        if (given := self.recipe.agent.sigma) is not None:
            return given
        sigma = constants.sparse_sigma if sparse else constants.sigma
        return sigma * (self.replay.typical_reward() or 1.0)

    @derived
    def step_reader(self) -> StepReader | None:
        """What infers the time step from an observation, or None if that does not tell it."""
        replay = self.replay
        rows = replay.within(self.recipe.horizon)
        return fit_step_reader(replay.codes[rows], replay.actions[rows], replay.time_steps[rows])

    @derived
    def needs_step(self) -> bool:
        """Whether the deployed policy must be given the time step.

        It must if the rewards or the dynamics depend on the step, or if the time left changes its
        actions enough to matter, as where a stock is best sold at the horizon.
        """
        plan, replay, horizon = self.best, self.replay, self.recipe.horizon
        if not plan.number or self.step_reader is not None:
            return False
        # A column of the embedding that only marks the environment's time limit does not count.
        if plan.features.time_embedding.shape[1] > int(replay.time_limit() < horizon):
            return True
        rows = replay.within(horizon).nonzero()[:, 0]
        # The first half of the data has random play, in states that this plan does not reach.
        rows = rows[-min(max(len(rows) // 2, horizon), _REGRET_STEPS) :]
        if replay.has_constant_rewards() or not len(rows):
            return False
        policy = KernelPolicy(plan)
        codes = replay.codes[rows]
        steps = replay.time_steps[rows]
        with_step = policy.run(PolicyInputs(codes), steps.tolist(), [])
        without_step = policy.run(PolicyInputs(codes), [0] * len(rows), [])
        values = policy.q_values(codes, steps, torch.stack([with_step, without_step], dim=1))
        regret = float((values[:, 0] - values[:, 1]).sum())
        return regret > self.constants.step_regret * float(replay.rewards[rows].abs().sum())


def _diagnostics(episode: Episode, explorer: Policy, has_stray_penalty: bool) -> Diagnostics:
    """Report how well the plan that played an episode knew it."""
    player = explorer.policy if isinstance(explorer, Evaluation) else explorer
    if not isinstance(player, KernelExplorer):  # It played at random.
        return Diagnostics(out_of_span=True, reward_sigma=0.0)
    plan = player.plan
    has_residual = not (plan.sigma or has_stray_penalty)
    return Diagnostics(
        out_of_span=bool(_similarity_to_centres(plan, episode).min() < _IN_SPAN),
        bellman_residual=_bellman_residual(player, episode) if has_residual else None,
        reward_sigma=0.0,
        log10_norms=plan.log10_norms,
    )


def _bellman_residual(explorer: KernelExplorer, episode: Episode) -> float:
    """Return the largest |r + γ·V(s′) − V(s)| along an episode that a plan played greedily."""
    values = np.array([*explorer.values[: len(episode.rewards)], 0.0])
    residuals = np.array(episode.rewards) + explorer.plan.discount * values[1:] - values[:-1]
    if episode.cut_short(explorer.plan.horizon):  # Its last state's value is not known.
        residuals = residuals[:-1]
    return float(np.abs(residuals).max(initial=0.0))


def _similarity_to_centres(plan: KernelPlan, episode: Episode) -> Tensor:
    """Return the kernel (n,) between each step's afterstate and the nearest centre."""
    codes = plan.features.at_steps(episode.codes(), torch.arange(len(episode.rewards)))
    return plan.features.pair(codes, torch.stack(episode.actions))[:, :-2].amax(dim=1)  # ψ alone.
