"""Playing a learner's generations for the training loop, here or in workers."""

import math
import warnings

import gymnasium as gym
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.errors import OptionWarning
from torchlbc.policies.generation import Totals
from torchlbc.training.lockstep import Lockstep, Rules
from torchlbc.training.workers import Workers


class Generations:
    """Plays a learner's generations, except in a vector environment, which has its own copies."""

    def __init__(self, agent: Agent, env: gym.Env | VectorEnv, workers: int) -> None:
        self.learner = agent.learner
        self.player: Lockstep | Workers | None = None
        #: How many of the next episodes have gone wrong in lockstep, and are to be played alone.
        self.left_out = 0
        recipe = agent.recipe
        if agent.learner.plays_generations and not isinstance(env, VectorEnv):
            rules = Rules(recipe.horizon, recipe.agent.discount, recipe.controller, recipe.limit)
            self.player = Lockstep(env, rules) if workers == 1 else Workers(env, rules, workers)
        elif workers > 1:
            warnings.warn(
                f"workers={workers} changes nothing here. It shares the generations of learner=es "
                "or race, in a single environment. Leave it out.",
                OptionWarning,
                stacklevel=4,
            )

    def play(self, max_episodes: float) -> Totals | None:
        """Play the learner's next episodes together. Return None if the next is played alone."""
        if self.player is None:
            return None
        if not self.left_out and (generation := self.learner.generation()) is not None:
            rows = generation.rows[: math.ceil(min(max_episodes, len(generation.rows)))]
            played = self.player.play(generation._replace(rows=rows))
            self.left_out = len(rows) - sum(len(each.rows) for each in played)
            if played:
                return Totals.joined(played)
        self.left_out = max(self.left_out - 1, 0)
        return None

    def close(self) -> None:
        if isinstance(self.player, Workers):
            self.player.close()
