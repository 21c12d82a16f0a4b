"""Adding to a logged episode what the agent's controller and limit say about it."""

from dataclasses import replace

from torchlbc.experience.controller import reset, with_nominal
from torchlbc.experience.rollout import Episode
from torchlbc.features.base import FeatureMap
from torchlbc.settings import Recipe


def with_safeguards(episode: Episode, features: FeatureMap, recipe: Recipe) -> Episode:
    """Return the episode with its nominal actions and its margins, as a played one has them."""
    if (controller := recipe.controller) is not None:
        reset(controller)
        visits = zip(episode.states[:-1], episode.observations, strict=False)
        states = [
            state and with_nominal(state, seen, controller, features) for state, seen in visits
        ]
        episode = replace(episode, states=[*states, episode.states[-1]])
    if (limit := recipe.limit) is not None and not episode.margins:
        # A table of steps may lack the observation that an episode terminated in.
        observations = [
            before if after is None else after
            for before, after in zip(episode.observations, episode.observations[1:], strict=False)
        ]
        episode = replace(episode, margins=list(map(limit.margin, observations, episode.infos[1:])))
    return episode
