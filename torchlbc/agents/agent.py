"""The agent: plan, act, observe."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.agents.audit import Audit, Episode
from torchlbc.agents.extent import Extent
from torchlbc.agents.inexact import Pessimism
from torchlbc.agents.null_space import ShortestPlan
from torchlbc.agents.plan import Plan
from torchlbc.agents.planner import Planner
from torchlbc.agents.rewards import RewardNoise
from torchlbc.agents.strategy import Strategy
from torchlbc.envs.conventions import observed_mask
from torchlbc.errors import AssumptionWarning, InputError
from torchlbc.features.base import State, States
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.whitening import Basis
from torchlbc.memory.base import Memory, Transitions
from torchlbc.memory.step_rewards import StepRewards
from torchlbc.settings import Recipe, whole_number
from torchlbc.spaces import is_continuous
from torchlbc.stateful import Stateful

_NOISE_STREAM, ENVIRONMENT_STREAM, EVALUATION_STREAM = range(3)


def episode_seed(seed: int, stream: int, episode: int) -> int:
    """A seed for one episode, so that no generator's state has to outlive it."""
    return int(np.random.SeedSequence(seed, spawn_key=(stream, episode)).generate_state(1)[0])


@dataclass(frozen=True)
class Lesson:
    """What an episode showed, and the plan that it followed."""

    out_of_span: bool
    bellman_residual: float
    plan: Plan


class Agent(Stateful):
    """Least-squares value iteration with a strategy to explore. Build one with `make_agent`.

    Only `learn` changes its state, so an episode that is cut short leaves no trace.
    """

    plain = ("episodes", "out_of_span_episodes", "contradictions", "masked", "ends")

    def __init__(
        self,
        recipe: Recipe,
        basis: Basis,
        memories: Sequence[Memory],
        planner: Planner,
        strategy: Strategy,
        rewards: RewardNoise,
    ) -> None:
        super().__init__()
        self.recipe, self.horizon = recipe, recipe.horizon
        self.features, self.whitening = basis.features, basis.whitening
        self.memories = nn.ModuleList(memories)
        self.planner, self.strategy, self.rewards = planner, strategy, rewards
        self.episodes = self.out_of_span_episodes = 0
        #: The first evidence against each assumption that the data has contradicted.
        self.contradictions: dict[str, str] = {}
        #: Whether an action has ever been forbidden, and whether an episode has ever terminated.
        self.masked = self.ends = False
        self.watch, self.extent = StepRewards(), Extent(self.features)
        self._distinct = list(memories)
        self._by_step = self._distinct * (self.horizon // len(memories))
        self._generator = torch.Generator()
        self.forget_derived()

    def forget_derived(self) -> None:
        self._plans: dict[str, Plan] = {}
        for memory in self._distinct:
            self.planner.forget(memory)

    def __getstate__(self) -> dict[str, Any]:
        # Plans hold closures, which can be neither pickled nor copied.
        self.forget_derived()
        return super().__getstate__()

    @property
    def rank(self) -> int:
        """The dimension of the data's span, summed over layers if they have their own."""
        return sum(memory.rank for memory in self._distinct)

    @property
    def span_bound(self) -> int:
        """The most episodes that can leave the span: d, or dH with per-layer data."""
        return sum(memory.dim for memory in self._distinct)

    @torch.inference_mode(False)
    def act(self, observation: Any, step: int, mask: Any = None, *, candidates: Any = None) -> Any:
        """The action to deploy at `step` (from 0): greedy, noiseless, and wary of the untried.

        `mask` (A,) is non-zero for the allowed actions; `candidates` lists them instead. Without
        either, the observation's own `action_mask` holds, or else the mask that a table has met.
        """
        if whole_number("step", step, 0) >= self.horizon:
            raise InputError(
                f"step is {step}, but the agent plans steps 0 to {self.horizon - 1}. Start a new "
                "episode, or train with a longer horizon."
            )
        state = self.perceive(observation, mask, candidates)
        if not self.features.knows(state.code):
            self.features.require_familiar(observation)
        if state.allowed is None and self.masked:
            state = State(state.code, self.features.known_mask(state.code))
            if state.allowed is None:
                warnings.warn(
                    "Training had action masks, but the agent does not know this observation's, so "
                    "its action may be forbidden. Pass mask= or candidates=.",
                    AssumptionWarning,
                    stacklevel=3,
                )
        return self.features.actions.to_env(self.deploy(state, step))

    @torch.inference_mode(False)
    def weights(self) -> Tensor:
        """θ̂_h + ω̂_h (H, d): the deployed Q at step h is ⟨weights[h], φ(s, a)⟩."""
        return torch.stack([head.weights[:, -1] for head in self._deployment().heads])

    def gains(self) -> tuple[Tensor, Tensor]:
        """K (H, m, n) and k (H, m) of the learned control u = −K_h·x − k_h, before its bounds."""
        if not isinstance(self.features, Quadratic):
            raise InputError("Only an agent with features=quadratic has gains. Use weights().")
        if not all(memory.saturated for memory in self._distinct):
            warnings.warn(
                f"The data spans {self.rank} of {self.span_bound} directions, so these gains are "
                "not yet the optimal ones. Train for more episodes.",
                stacklevel=2,
            )
        feedback = torch.stack([self.features.feedback(row[:, None]) for row in self.weights()])
        return feedback[:, :, :-1], feedback[:, :, -1]

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint that `torchlbc.load` opens."""
        from torchlbc.agents.checkpoint import save  # It imports this module.

        save(self, path)

    def perceive(self, observation: Any, mask: Any = None, candidates: Any = None) -> State:
        mask = observed_mask(observation) if mask is None else mask
        allowed = self.features.actions.allowed(mask, candidates)
        return State(self.features.encode(observation), allowed)

    def deploy(self, state: State, step: int) -> Tensor:
        if self.features.knows(state.code):
            return self._greedy(self._deployment(), state, step)[0]
        return torch.tensor(0) if state.allowed is None else state.allowed[0]

    def begin_episode(self) -> None:
        """Draw the episode's plan, unless it would be the last one again."""
        self._generator.manual_seed(episode_seed(self.recipe.seed, _NOISE_STREAM, self.episodes))
        sigma = self._reward_sigma()
        last = self._plans.get("explore")
        noisy = last is None or sigma or last.reward_sigma
        if noisy or any(self.strategy.varies(memory) for memory in self._distinct):
            self._plans["explore"] = self._plan(self.strategy, sigma, self._generator)

    def explore(self, state: State, step: int) -> tuple[Tensor, Tensor | None]:
        """The action of the episode's plan, and the state's value under that plan."""
        if not self.features.knows(state.code):
            # Every action has its own untouched noise there, so the best is a uniform draw.
            return self._random_action(state), None
        action, value = self._greedy(self._plans["explore"], state, step)
        epsilon = self.strategy.epsilon
        if epsilon and float(torch.rand((), generator=self._generator)) < epsilon:
            action = self._random_action(state)
        return self.features.actions.executed(action), value

    def learn(self, episode: Episode) -> Lesson:
        """Take in an episode that followed `begin_episode`."""
        plan, states = self._plans["explore"], [state for state in episode.states if state]
        count, features = len(episode.rewards), self.features
        reshaped, remasked = features.register(states)
        codes = features.stack([state.code for state in states[:count]])
        actions = torch.stack(episode.actions)
        rewards = torch.tensor(episode.rewards, dtype=torch.float64, device=features.device)
        rows = self._distinct[0].basis.rows(codes, actions)
        audit = Audit(episode, plan, self.recipe.regression.slack)
        audit.check_limits(remasked)
        out_of_span = False
        errors: list[float] = []
        for number, memory in enumerate(self._distinct):
            memory.make_room()
            steps = range(count) if len(self._distinct) == 1 else range(count)[number : number + 1]
            changed = False
            if steps:
                at = slice(steps.start, steps.stop)
                successors = episode.states[1:][at]
                findings = memory.add(
                    Transitions(codes[at], actions[at], rows[at], rewards[at], successors, steps)
                )
                audit.check(memory, steps, rows[at], findings)
                if self.rewards.given == 0 and memory.exact and self.strategy.perturbs_rewards:
                    audit.check_rewards_are_exact(steps, findings)
                out_of_span |= findings.out_of_span
                errors += findings.reward_errors.values()
                changed = findings.changed
            if changed or reshaped:
                self._plans.clear()
                self.planner.forget(memory)
        if self.rewards.record(episode.rewards, errors):
            self._plans.clear()
        self._note(episode, audit, codes)
        self._plans.pop("deploy", None)
        self.episodes += 1
        self.out_of_span_episodes += out_of_span
        self._report(audit.complaints)
        return Lesson(out_of_span, audit.residual, plan)

    def _note(self, episode: Episode, audit: Audit, codes: Tensor) -> None:
        features, settings = self.features, self.recipe.agent
        features.note(episode.observations[0])
        self.ends |= episode.states[-1] is None
        lists = [state.allowed for state in episode.states if state and state.allowed is not None]
        self.masked |= any(len(each) < features.actions.count for each in lists)
        if misfit := self.extent.add(episode.observations):
            audit.complaints["bounds"] = misfit
        dense = self.whitening is not None and not is_continuous(features.observation_space)
        watched = dense and settings.share_layers and self.rewards.varied and not self.watch.noisy
        if watched and "steps" not in self.contradictions:
            audit.check_rewards_ignore_the_step(self.watch, codes)

    def _report(self, complaints: dict[str, str]) -> None:
        for kind in sorted(complaints.keys() - self.contradictions.keys()):
            self.contradictions[kind] = f"In episode {self.episodes}, {complaints[kind]}"
            warnings.warn(self.contradictions[kind], AssumptionWarning, stacklevel=6)

    def _reward_sigma(self) -> float:
        return self.rewards.sigma(self._distinct, self.episodes)

    def _plan(self, strategy: Strategy, sigma: float, generator: torch.Generator) -> Plan:
        return self.planner(self._by_step, strategy, self.rewards, sigma, generator)

    def _deployment(self) -> Plan:
        if "deploy" not in self._plans:
            probes = torch.Generator().manual_seed(0)
            strategy: Strategy = ShortestPlan(self.recipe.agent.discount < 1, self.ends)
            if not self._distinct[0].exact:
                strategy = Pessimism(self.recipe.agent.clip, self.recipe.agent.kind == "null_space")
            self._plans["deploy"] = self.planner(
                self._by_step, strategy, self.rewards, self._reward_sigma(), probes
            )
        return self._plans["deploy"]

    def _greedy(self, plan: Plan, state: State, step: int) -> tuple[Tensor, Tensor]:
        head = plan.heads[step]
        if state.allowed is None and head in plan.maxima:
            choice, locate = plan.maxima[head]
            if (position := locate(state.code)) is not None:
                return choice.actions[position], choice.values[position]
        oracle = self.planner.argmax
        allowed = None if state.allowed is None else state.allowed[None]
        prepared = oracle.prepare(States(self.features.stack([state.code]), allowed))
        actions, values = oracle(prepared, head)
        if self.features.unbounded_backups:
            values = oracle.backup(prepared, head)
        return actions[0], values[0]

    def _random_action(self, state: State) -> Tensor:
        if state.allowed is None:
            return self.features.actions.sample(1, self._generator)[0]
        return state.allowed[int(torch.randint(len(state.allowed), (), generator=self._generator))]
