"""The Python interface: make an agent, train it and evaluate it, with no Hydra."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from os import PathLike
from typing import Any

import gymnasium as gym
import torch
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.building.assembly import assemble
from torchlbc.building.guides import guide_for
from torchlbc.building.resolution import against_adapting
from torchlbc.envs.conventions import attribute, opened, shortest, time_limit
from torchlbc.envs.vector import one_copy
from torchlbc.errors import InputError
from torchlbc.experience.novelty import Leverage
from torchlbc.features.choice import feature_map_for
from torchlbc.settings import (
    AgentSettings,
    ArgmaxSettings,
    Recipe,
    RegressionSettings,
    whole_number,
)
from torchlbc.support.machine import usable_device
from torchlbc.training.episodes import require_match, require_time_for
from torchlbc.training.evaluation import Evaluation, evaluate
from torchlbc.training.history import History
from torchlbc.training.loop import Listener, Outcome, Progress, train

Env = gym.Env | VectorEnv | str


def make_agent(
    env: Env,
    features: Any = None,
    horizon: int | None = None,
    seed: int = 0,
    *,
    argmax: str | dict[str, Any] = "auto",
    regression: str | dict[str, Any] = "least_squares",
    device: str | torch.device = "cpu",
    guide: Any = None,
    **options: Any,
) -> Agent:
    """An agent whose parts fit an environment's spaces.

    Args:
        env: A Gymnasium environment, a vector environment or a registered id.
        features: A module from a batch of observations and a batch of actions to (n, d), one of
            `torchlbc.features`, a `features.kind`, or a dict of `features.*` options. By default
            they follow the spaces.
        horizon: The most steps in an episode, H. By default the environment's attribute `horizon`,
            or its time limit.
        seed: A whole number from 0, which decides the noise and the episodes' starts.
        argmax: How to find the best action: a kind, or a dict of `oracle.argmax.*` options.
        regression: How to fit: a kind, or a dict of `oracle.regression.*` options.
        device: The torch device.
        guide: Features, or a net for observations, by which a table orders its untried actions.
        **options: The `agent.*` options, such as `noise="flat"`, `reward_noise=0` or
            `kind="rlsvi"`.
    """
    target = usable_device(device)
    with opened(env) as given, one_copy(given) as single:
        if options.get("share_layers", "auto") == "auto":
            options["share_layers"] = not single.metadata.get("depends_on_step")
        recipe = Recipe(
            horizon_for(single, horizon),
            whole_number("seed", seed, 0),
            AgentSettings.from_options(options),
            ArgmaxSettings.from_choice(argmax),
            RegressionSettings.from_choice(regression),
        )
        dense = recipe.regression.kind != "least_squares" or recipe.agent.memory == "replay"
        if guide is not None and features in (None, "auto"):
            features = "tabular"
        adaptive = against_adapting(recipe) is None
        feature_map = feature_map_for(single, features, dense, target, adaptive)
        novelty = None if guide is None else Leverage(guide_for(single, guide, target))
        return assemble(recipe, feature_map, novelty=novelty).to(target)


def fit(
    agent: Agent,
    env: Env,
    episodes: int | None = None,
    *,
    steps: int | None = None,
    callback: Callable[[Outcome], bool | None] | None = None,
    progress: bool = False,
    log_dir: str | PathLike[str] | None = None,
) -> History:
    """Train on, and return the `History` of this call.

    With one environment, two calls give exactly the agent that one long call does. After an error
    or Ctrl-C the agent has its finished episodes, and the exception has their `History` as its
    attribute `history`.

    Args:
        agent: From `make_agent` or `load`.
        env: A Gymnasium environment, a vector environment or a registered id.
        episodes: So many more episodes.
        steps: To the end of the episode that reaches so many more steps. With `episodes`, whichever
            comes first.
        callback: Gets an `Outcome` after each episode, and stops the training by returning False.
        progress: Show a bar on stderr, or a line every 20 seconds if that is no terminal.
        log_dir: A folder for TensorBoard's curves, `episodes.csv` and a checkpoint.
    """
    if episodes is None and steps is None and callback is None:
        raise InputError(
            "fit needs an end. Give episodes, steps, or a callback that returns False."
        )
    if not (callback is None or callable(callback)):
        raise InputError(f"callback is {callback!r}, expected a function of one argument.")
    episodes = None if episodes is None else whole_number("episodes", episodes, 0)
    steps = None if steps is None else whole_number("steps", steps, 0)
    agent.require_idle("fit")
    history = History()
    listeners: list[Listener] = [history]
    try:
        with opened(env) as given, ExitStack() as stack:
            if log_dir is not None:
                from torchlbc.training.log_dir import logging_to  # TensorBoard is slow to import.

                with one_copy(given, build=False) as single:
                    require_match(agent, single)
                listeners.append(stack.enter_context(logging_to(log_dir, agent, given)))
            if progress:
                listeners.append(stack.enter_context(closing(Progress(episodes, steps, True))))
            if callback is not None:
                listeners.append(_Callback(callback))
            train(agent, given, episodes, steps, listeners)
    except BaseException as error:
        vars(error)["history"] = history
        raise
    return history


def evaluate_policy(
    agent: Agent, env: Env, episodes: int = 10, *, seed: int = 0, progress: bool = False
) -> Evaluation:
    """Deploy the greedy policy for so many episodes, from starts that training never uses.

    An episode lasts at most the horizon, and the agent does not change.
    """
    episodes, seed = whole_number("episodes", episodes, 1), whole_number("seed", seed, 0)
    with opened(env) as given:
        return evaluate(agent, given, episodes, seed, progress)


def horizon_for(env: gym.Env, horizon: int | None) -> int:
    own = shortest([attribute(env, "horizon")])
    if horizon is None:
        horizon = shortest([own, time_limit(env)])
    if horizon is None:
        raise InputError(
            "The environment has no time limit, so give a horizon: the most steps that an episode "
            "may take, such as horizon=30."
        )
    horizon = whole_number("horizon", horizon, 1)
    require_time_for(horizon, env)
    if env.metadata.get("depends_on_step") and horizon < (own or 0):
        raise InputError(
            f"The task changes with the step up to its horizon of {own}, so horizon={horizon} "
            "would never meet its end, such as a terminal cost. Leave the horizon out, or give it "
            "to the environment."
        )
    return horizon


class _Callback(Listener):
    def __init__(self, callback: Callable[[Outcome], bool | None]) -> None:
        self.callback = callback

    def after(self, outcome: Outcome) -> bool:
        answer: Any = self.callback(outcome)
        # A 0 from a function that only logs must not stop it, but NumPy's and torch's False do.
        answer = answer.item() if getattr(answer, "shape", None) == () else answer
        return answer is not False
