"""The agent: it explores an episode at a time, and deploys what it has learned."""

import warnings
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from torchlbc.agents import saving
from torchlbc.agents.migration import migrate
from torchlbc.agents.rollout import NOISE_STREAM, Rollout, episode_seed, perceive
from torchlbc.errors import AssumptionWarning, InputError
from torchlbc.features.base import FeatureMap, State
from torchlbc.features.quadratic import Quadratic
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.settings import Recipe, whole_number
from torchlbc.stateful import Stateful


class Agent(Stateful):
    """Learns a policy from episodes. Build one with `make_agent`."""

    plain = ("episodes", "out_of_span_episodes", "contradictions", "masked")

    def __init__(self, recipe: Recipe, features: FeatureMap, learner: Learner) -> None:
        super().__init__()
        self.recipe, self.horizon = recipe, recipe.horizon
        self.features, self.learner = features, learner
        self.episodes = self.out_of_span_episodes = 0
        #: The first evidence against each assumption that the data has contradicted.
        self.contradictions: dict[str, str] = {}
        #: Whether an action has ever been forbidden.
        self.masked = False
        #: False while an episode is being committed, and for good if that fails.
        self.whole = True

    @property
    def rank(self) -> int:
        """The dimension of the data's span, summed over layers if they have their own."""
        return self.learner.rank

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
        info = {"action_mask": mask, "action_candidates": candidates}
        state = perceive(self.features, observation, info)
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
        action = self.learner.deployed(self.episodes).choose(state, step)
        return self.features.actions.to_env(action)

    @torch.inference_mode(False)
    def weights(self) -> Tensor:
        """θ̂_h + ω̂_h (H, d): the deployed Q at step h is ⟨weights[h], φ(s, a)⟩."""
        return self.learner.weights(self.episodes)

    def gains(self) -> tuple[Tensor, Tensor]:
        """K (H, m, n) and k (H, m) of the learned control u = −K_h·x − k_h, before its bounds."""
        if not isinstance(self.features, Quadratic):
            raise InputError("Only an agent with features=quadratic has gains. Use weights().")
        if self.rank < self.learner.span_bound:
            warnings.warn(
                f"The data spans {self.rank} of {self.learner.span_bound} directions, so these "
                "gains are not yet the optimal ones. Train for more episodes.",
                stacklevel=2,
            )
        feedback = torch.stack([self.features.feedback(row[:, None]) for row in self.weights()])
        return feedback[:, :, :-1], feedback[:, :, -1]

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint that `torchlbc.load` opens."""
        saving.save(self.recipe, self.features, self.state_dict(), path)

    def begin(self, observation: Any, info: dict[str, Any]) -> Rollout:
        """An exploring episode, which leaves no trace unless it is committed."""
        seed = episode_seed(self.recipe.seed, NOISE_STREAM, self.episodes)
        explorer = self.learner.explorer(seed, self.episodes)
        return Rollout(self.features, self.horizon, explorer, observation, info)

    def commit(self, rollout: Rollout) -> Diagnostics:
        episode, count = rollout.episode, self.features.actions.count
        self.whole = False
        diagnostics = self.learner.commit(episode, rollout.policy)
        self.features.note(episode.observations[0])
        lists = [state.allowed for state in episode.states if state and state.allowed is not None]
        self.masked |= any(len(each) < count for each in lists)
        self.episodes += 1
        self.out_of_span_episodes += diagnostics.out_of_span
        self.whole, complaints = True, diagnostics.complaints
        if episode.cut_short(self.horizon):
            complaints["time"] = (
                f"the environment truncated after {len(episode.rewards)} steps. The horizon "
                f"{self.horizon} exceeds that limit, so plans count on rewards that never come, "
                f"and regret is unknown. If the limit is fixed, use horizon={len(episode.rewards)}."
            )
        for kind in sorted(complaints.keys() - self.contradictions.keys()):
            self.contradictions[kind] = f"In episode {self.episodes}, {complaints[kind]}"
            warnings.warn(self.contradictions[kind], AssumptionWarning, stacklevel=4)
        return diagnostics

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        migrate(state_dict, prefix, self.state_dict)
        super()._load_from_state_dict(state_dict, prefix, *rest)
