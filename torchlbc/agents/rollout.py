"""An episode in flight, which takes one step at a time."""

from typing import Any

import numpy as np

from torchlbc.envs.conventions import checked_reward, kept, observed_mask
from torchlbc.features.base import FeatureMap, State
from torchlbc.learners.base import Episode, Policy

NOISE_STREAM, ENVIRONMENT_STREAM, EVALUATION_STREAM = range(3)


def episode_seed(seed: int, stream: int, episode: int) -> int:
    """A seed for one episode, so that no generator's state has to outlive it."""
    return int(np.random.SeedSequence(seed, spawn_key=(stream, episode)).generate_state(1)[0])


def perceive(features: FeatureMap, observation: Any, info: dict[str, Any]) -> State:
    """The state, with the actions that the info or else the observation itself allows."""
    mask = info.get("action_mask")
    mask = observed_mask(observation) if mask is None else mask
    allowed = features.actions.allowed(mask, info.get("action_candidates"))
    return State(features.encode(observation), allowed)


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
        state = perceive(features, observation, info)
        self.episode = Episode([kept(observation)], [state], [dict(info)])

    def choose(self) -> Any:
        """The next action, as `env.step` takes it."""
        episode = self.episode
        state = episode.states[-1]
        assert state is not None
        episode.actions.append(self.policy.choose(state, len(episode.rewards)))
        episode.env_actions.append(self.features.actions.to_env(episode.actions[-1]))
        return kept(episode.env_actions[-1])

    def take(
        self, observation: Any, reward: Any, terminated: bool, truncated: bool, info: dict[str, Any]
    ) -> bool:
        """Take what the step returned. Nothing changes if that is refused."""
        episode = self.episode
        number = checked_reward(reward, len(episode.rewards))
        episode.states.append(None if terminated else perceive(self.features, observation, info))
        episode.observations.append(kept(observation))
        episode.rewards.append(number)
        episode.infos.append(dict(info))
        self.policy.observe(episode)
        return bool(terminated or truncated or len(episode.rewards) == self.horizon)
