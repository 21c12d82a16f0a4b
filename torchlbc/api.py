"""The Python interface: make an agent, train it and evaluate it, with no Hydra."""

import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from os import PathLike
from typing import Any

import gymnasium as gym
import torch
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.building.assembly import new_agent
from torchlbc.diagnostics.returns import PYTHON_ADVICE
from torchlbc.envs.conventions import open_env
from torchlbc.envs.vector import one_copy
from torchlbc.errors import AssumptionWarning, InputError, say
from torchlbc.experience.controller import Controller, checked_controller
from torchlbc.experience.limit import Limit
from torchlbc.settings import positive_number, whole_number
from torchlbc.support.threads import torch_threads
from torchlbc.training.budget import suggestion
from torchlbc.training.episodes import require_match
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
    learner: Any = "auto",
    argmax: Any = "auto",
    regression: Any = "least_squares",
    device: str | torch.device = "cpu",
    guide: Any = None,
    constraints: Any = None,
    controller: Controller | None = None,
    limit: str | Callable[[Any], Any] | None = None,
    budget: int | None = None,
    threads: int = 1,
    **options: Any,
) -> Agent:
    """Make an agent whose parts fit an environment's spaces.

    Args:
        env: A Gymnasium environment, a vector environment or a registered id.
        features: A module from a batch of observations and a batch of actions to (n, d), one of
            `torchlbc.features`, a `features.kind`, or a dict of `features.*` options. By default
            they follow the spaces.
        horizon: The most steps in an episode, H. By default the environment's attribute `horizon`,
            or its time limit.
        seed: A whole number from 0, which decides the noise and the episodes' starts.
        learner: `auto` or a built-in learner's name; a dict of such a `kind` and its constants; or
            a subclass or instance of `torchlbc.learners.Learner`.
        argmax: How to find the best action: a kind, a dict of `oracle.argmax.*` options, or a
            subclass or instance of `torchlbc.oracles.ArgmaxOracle`.
        regression: How to fit the weights: a kind, a dict of `oracle.regression.*` options, or a
            subclass or instance of `torchlbc.oracles.RegressionOracle`.
        device: The torch device.
        guide: Features, or a net for observations, by which a table orders its untried actions.
        constraints: Linear constraints on the action: SciPy's `LinearConstraint`, a dict of its
            `A`, `lb` and `ub`, or a list of those. They add to the environment's own
            `action_constraints`.
        controller: A function or a torch module from one observation to one action. It is the
            agent's first policy, and is replaced only by one that beats it on the same starts. If
            it has a method `reset`, that is called before each episode.
        limit: A key of each step's `info`, or a function of the observation that a step led to. A
            value above 0, or True, is a violation, which the agent avoids at any cost in return.
        budget: How many steps you can afford to train for. From 200,000, `auto` gives both
            `neural` and `es` a share where it would have chosen `neural` or `kernel`.
        threads: How many threads torch has while the agent works. More help only with large
            features or pretrained nets, on free cores. Your own setting holds outside its calls.
        **options: The `agent.*` options, such as `noise="flat"`, `reward_noise=0` or
            `kind="rlsvi"`. One that the agent does not read gets an `OptionWarning`.
    """
    groups = {
        "agent": options,
        "features": features,
        "oracle.argmax": argmax,
        "oracle.regression": regression,
    }
    given = {
        f"{group}.{name}"
        for group, values in groups.items()
        for name, value in (values.items() if isinstance(values, dict) else ())
        if not (value is None or (isinstance(value, str) and value == "auto"))
    }
    arguments = {
        "features": features,
        "horizon": horizon,
        "seed": seed,
        "device": device,
        "learner": learner,
        "argmax": argmax,
        "regression": regression,
        "guide": guide,
        "constraints": constraints,
        "controller": controller,
        "limit": limit,
        "budget": budget,
    }
    threads = whole_number("threads", threads, 1)
    with open_env(env) as made, one_copy(made) as single, torch_threads(threads):
        agent = new_agent(single, arguments, options, given)
    agent.threads = threads
    return agent


def fit(
    agent: Agent,
    env: Env,
    episodes: int | None = None,
    *,
    steps: int | None = None,
    seconds: float | None = None,
    callback: Callable[[Outcome], bool | None] | None = None,
    progress: bool = False,
    log_dir: str | PathLike[str] | None = None,
    workers: int = 1,
) -> History:
    """Train the agent further, and return the `History` of this call.

    With one environment, two calls give exactly the agent that one long call does. After an error
    or Ctrl-C the agent keeps its finished episodes, except one whose update was interrupted. If the
    simulator raised, it keeps the steps before that too. The exception has their `History` as its
    attribute `history`.

    At a horizon above 1,000, `neural` learns from an episode while it lasts, and keeps what it has
    learned after an error. There `steps` or `seconds` ends the episode, and the next call begins
    another.

    Args:
        agent: From `make_agent` or `load`.
        env: A Gymnasium environment, a vector environment or a registered id.
        episodes: The number of further episodes.
        steps: The number of further steps, rounded up to a whole episode.
        seconds: The wall-clock time, rounded up to a whole episode, or a generation of `es`. Of
            several budgets, the first to be reached ends the training.
        callback: Gets an `Outcome` after each episode or generation, and stops the training by
            returning False.
        progress: Show a bar on stderr, or a line every 20 seconds if that is no terminal.
        log_dir: A run folder, as the command line writes: a new one, or this agent's own.
        workers: How many of joblib's workers share each generation of `es`. The result is the same
            for any number.
    """
    if episodes is None and steps is None and seconds is None and callback is None:
        raise InputError(
            "fit needs an end. Give episodes, steps, seconds, or a callback that returns False."
        )
    if not (callback is None or callable(callback)):
        raise InputError(f"callback is {callback!r}, expected a function of one argument.")
    episodes = None if episodes is None else whole_number("episodes", episodes, 0)
    steps = None if steps is None else whole_number("steps", steps, 0)
    seconds = None if seconds is None else positive_number("seconds", seconds)
    workers = whole_number("workers", workers, 1)
    agent.require_idle("fit")
    history = History()
    listeners: list[Listener] = [history]
    try:
        with open_env(env) as given, ExitStack() as stack:
            if log_dir is not None:
                from torchlbc.training.log_dir import logging_to  # TensorBoard is slow to import.

                with one_copy(given, build=False) as single:
                    require_match(agent, single)
                listeners.append(stack.enter_context(logging_to(log_dir, agent, given)))
            if progress:
                listeners.append(stack.enter_context(closing(Progress(episodes, steps, True))))
            if callback is not None:
                listeners.append(_Callback(callback))
            with torch_threads(agent.threads):
                budget = train(agent, given, episodes, steps, listeners, seconds, workers)
    except BaseException as error:
        vars(error)["history"] = history
        raise
    if agent.monitor.made_no_progress(agent.episodes, history.returns, history.regrets):
        history.advice = PYTHON_ADVICE
        if not agent.contradictions:  # A contradiction's warning has named a cause already.
            warnings.warn(history.advice, AssumptionWarning, stacklevel=2)
    history.fitting_budget = budget
    if budget is not None:
        how = f"use make_agent(env, budget={budget}) and fit(agent, env, steps={budget})."
        say(suggestion(budget, how), sys.stderr)
    return history


def evaluate_policy(
    agent: Agent,
    env: Env,
    episodes: int = 10,
    *,
    seed: int = 0,
    progress: bool = False,
    baselines: bool = False,
    controller: Controller | None = None,
    limit: str | Callable[[Any], Any] | None = None,
) -> Evaluation:
    """Deploy the greedy policy from starts that training never uses. The agent learns nothing.

    Each of the result's `doubts` is also an `AssumptionWarning`.

    Args:
        agent: From `make_agent` or `load`.
        env: A Gymnasium environment, a vector environment or a registered id.
        episodes: How many to play, each for at most the horizon.
        seed: Decides their starts.
        progress: Show a bar on stderr.
        baselines: Also play the agent's controller, random actions, and no input where that has a
            meaning, from the same starts.
        controller: A function or a torch module from one observation to one action, which plays
            the same starts too. If it has a method `reset`, that is called before each episode.
        limit: As for `make_agent`, to count the violations of another limit than the agent's.
    """
    episodes = whole_number("episodes", episodes, 1)
    seed = whole_number("seed", seed, 0)
    safeguards = (checked_controller(controller), Limit.of(limit))
    with open_env(env) as given, torch_threads(agent.threads):
        result = evaluate(agent, given, episodes, seed, progress, baselines, *safeguards)
    for doubt in result.doubts:
        warnings.warn(doubt, AssumptionWarning, stacklevel=2)
    return result


class _Callback(Listener):
    """Calls a user's function after each episode, with the user's own number of threads."""

    def __init__(self, callback: Callable[[Outcome], bool | None]) -> None:
        self.callback = callback
        self.callers_threads = torch.get_num_threads()

    def after(self, outcome: Outcome) -> bool:
        with torch_threads(self.callers_threads):
            answer: Any = self.callback(outcome)
        # Only False stops the training, be it Python's, NumPy's or torch's. A 0 does not.
        answer = answer.item() if getattr(answer, "shape", None) == () else answer
        return answer is not False
