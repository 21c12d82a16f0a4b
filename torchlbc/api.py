"""The Python interface: make an agent and train it, with no Hydra."""

from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import torch

from torchlbc.agents.agent import Agent
from torchlbc.building.assembly import assemble
from torchlbc.envs.conventions import attribute, require_env, shortest, time_limit
from torchlbc.errors import InputError
from torchlbc.features.choice import feature_map_for
from torchlbc.machine import usable_device
from torchlbc.settings import (
    AgentSettings,
    ArgmaxSettings,
    Recipe,
    RegressionSettings,
    whole_number,
)
from torchlbc.training.episodes import (
    require_match,
    require_time_for,
)
from torchlbc.training.loop import Listener, Outcome, train


@dataclass
class History(Listener):
    """One entry for each episode of a call to `fit`. A regret is None where it is unknown."""

    returns: list[float] = field(default_factory=list)
    regrets: list[float | None] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    out_of_span: list[bool] = field(default_factory=list)

    def record(self, outcome: Outcome) -> None:
        self.returns.append(outcome.total_reward)
        self.regrets.append(outcome.regret)
        self.steps.append(outcome.steps)
        self.out_of_span.append(outcome.diagnostics.out_of_span)


def make_agent(
    env: gym.Env,
    features: Any = None,
    horizon: int | None = None,
    seed: int = 0,
    *,
    argmax: str | dict[str, Any] = "auto",
    regression: str | dict[str, Any] = "least_squares",
    device: str | torch.device = "cpu",
    **options: Any,
) -> Agent:
    """An agent whose parts fit the environment's spaces.

    `features` is a module that maps a batch of observations and a batch of actions to (n, d).
    It, `argmax` and `regression` also take the name of one of ours, or a dict of its options with
    the name as "kind". `options` are the command line's `agent.*` keys. `horizon` defaults to the
    environment's own, or its time limit.
    """
    require_env(env)
    target = usable_device(device)
    if options.get("share_layers", "auto") == "auto":
        options["share_layers"] = not env.metadata.get("depends_on_step")
    recipe = Recipe(
        horizon_for(env, horizon),
        whole_number("seed", seed, 0),
        AgentSettings.from_options(options),
        ArgmaxSettings.from_choice(argmax),
        RegressionSettings.from_choice(regression),
    )
    dense = recipe.regression.kind != "least_squares" or recipe.agent.memory == "replay"
    return assemble(recipe, feature_map_for(env, features, dense, target)).to(target)


def fit(agent: Agent, env: gym.Env, episodes: int) -> History:
    """Train for so many more episodes. Two calls give exactly the agent that one long call does.

    An error or Ctrl-C that stops it carries the finished episodes as its attribute `history`.
    """
    require_match(agent, env)
    history = History()
    try:
        train(agent, env, whole_number("episodes", episodes, 0), [history])
    except BaseException as error:
        vars(error)["history"] = history
        raise
    return history


def horizon_for(env: gym.Env, horizon: int | None) -> int:
    if horizon is None:
        horizon = shortest([attribute(env, "horizon"), time_limit(env)])
    if horizon is None:
        raise InputError(
            "The environment has no time limit, so give a horizon: the most steps that an episode "
            "may take, such as horizon=30."
        )
    horizon = whole_number("horizon", horizon, 1)
    require_time_for(horizon, env)
    if env.metadata.get("depends_on_step") and horizon < (attribute(env, "horizon") or 0):
        raise InputError(
            f"The task changes with the step up to its horizon of {attribute(env, 'horizon')}, so "
            f"horizon={horizon} would never meet its end, such as a terminal cost. Leave the "
            "horizon out, or give it to the environment."
        )
    return horizon
