"""An episode in flight, which takes one step at a time."""

from typing import Any

import numpy as np
from torch import Tensor

from torchlbc.envs.conventions import checked_reward, kept, observed_mask
from torchlbc.errors import InputError, NoActionError
from torchlbc.features.base import FeatureMap, State
from torchlbc.learners.base import Episode, Policy, short
from torchlbc.spaces.offers import CANDIDATES, OfferSet

NOISE_STREAM, ENVIRONMENT_STREAM, EVALUATION_STREAM = range(3)


def episode_seed(seed: int, stream: int, episode: int, copy: int = 0) -> int:
    """A seed for one episode of one copy, so that no generator's state has to outlive it."""
    key = (stream, episode, copy) if copy else (stream, episode)
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


def perceive(features: FeatureMap, observation: Any, info: dict[str, Any]) -> State:
    """The state, with the actions that the info or else the observation itself allows."""
    mask = info.get("action_mask")
    mask = observed_mask(observation) if mask is None else mask
    candidates = info.get(CANDIDATES)
    if mask is None and candidates is None:
        return State(features.encode(observation))
    if not isinstance(actions := features.actions, OfferSet):
        return State(features.encode(observation), actions.allowed(mask, candidates))
    if candidates is None:
        return State(features.encode(observation))
    offer = actions.offer(candidates, mask)
    return State(features.encode(observation), features.encode_offer(offer), offer)


def require_offer(state: State, observation: Any) -> None:
    """For an agent whose actions are offered."""
    if state.offer is None:
        raise InputError(
            f"No actions were offered with the observation {short(observation)}. List them in "
            f'info["{CANDIDATES}"] at every reset and step, or pass them as candidates=.'
        )


class Rollout:
    """Call `choose` and `take` in turns, until `take` says that the episode has ended."""

    def __init__(
        self,
        features: FeatureMap,
        horizon: int,
        policy: Policy,
        observation: Any,
        info: dict[str, Any],
    ) -> None:
        self.features, self.horizon, self.policy = features, horizon, policy
        self.offered, state = features.actions.offered, perceive(features, observation, info)
        self.to_env = features.to_env
        self.episode = Episode([kept(observation)], [state], [dict(info)])
        policy.observe(self.episode)

    @property
    def waiting(self) -> bool:
        """Whether an action has been chosen whose result has not come."""
        return len(self.episode.actions) > len(self.episode.rewards)

    def look_again(self, observation: Any, info: dict[str, Any]) -> None:
        """Take the mask for the latest observation, which this must be."""
        episode = self.episode
        state, known = perceive(self.features, observation, info), episode.states[-1]
        assert known is not None
        same = state.code == known.code
        if not (same.all() if isinstance(same, Tensor) else same):
            raise InputError(
                f"ask was given {short(observation)}, but the last step led to "
                f"{short(episode.observations[-1])}. Pass the observation that tell was given, or "
                "call abandon if the environment has been reset."
            )
        if state.allowed is not None:
            episode.states[-1] = state

    def choose(self) -> Any:
        """The next action, as `env.step` takes it."""
        episode = self.episode
        state = episode.states[-1]
        assert state is not None
        if self.offered:
            require_offer(state, episode.observations[-1])
        episode.actions.append(self.policy.choose(state, len(episode.rewards)))
        episode.env_actions.append(self.to_env(state, episode.actions[-1]))
        return kept(episode.env_actions[-1])

    def take(
        self, observation: Any, reward: Any, terminated: bool, truncated: bool, info: dict[str, Any]
    ) -> bool:
        """Take what the step returned. Nothing changes if that is refused."""
        episode = self.episode
        number = checked_reward(reward, len(episode.rewards))
        ended = bool(terminated or truncated or len(episode.actions) == self.horizon)
        try:
            state = None if terminated else perceive(self.features, observation, info)
        except NoActionError:
            if not ended:
                raise
            # With nothing left to do it has terminated, but an empty list may only mark the end.
            state = State(self.features.encode(observation)) if self.offered else None
        episode.states.append(state)
        episode.observations.append(kept(observation))
        episode.rewards.append(number)
        episode.infos.append(dict(info))
        self.policy.observe(episode)
        return ended
