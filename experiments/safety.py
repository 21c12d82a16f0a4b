"""Starting from a controller within a limit, and from a controller's logs, on eight simulators.

experiments/tasks/plants/__init__.py says how to install the simulators.
"""

import time
from contextlib import closing, nullcontext
from statistics import fmean
from unittest import mock

import gymnasium as gym
import numpy as np

from experiments.reporter import spread, table, write
from experiments.runner import parser_for, runner_for
from experiments.tasks import plants
from experiments.tasks.plants import detuned
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.experience.floor import Takeover
from torchlbc.learners.neural.margins import Margins
from torchlbc.learners.neural.replay import Replay
from torchlbc.support.intervals import bootstrap_interval

HELD_OUT = ("pmsm", "aircraft", "car", "pumps")
TUNED = ("reactor", "storm", "quadrotor", "combustor")
SEEDS = range(61, 64)
CHECKPOINTS = (250, 1000, 4000)
STARTS = 30
LOGGED_EPISODES = 5
CONTROLLERS = {"usual": plants.controller, "detuned": detuned.controller, "none": lambda name: None}
#: For each heuristic, the constants or the patch that turn it off.
ABLATIONS = {
    "the shield": {"shield_horizon": 0},
    "the takeover": (Takeover, "observe", lambda self, episode: None),
    "the backoff": (Margins, "fit_backoff", lambda self, *_: setattr(self, "backoff", 0.1)),
    "rollouts that approach the limit": (Replay, "with_approaches", lambda self, rows, *_: rows),
    "long rollouts": {"closed_loop_horizon": 8, "closed_loop_updates_per_step": 0.22},
    "clipping each rollout's gradient": {"closed_loop_gradient_clip": 1e9},
}
#: The tuning tasks on which those are tried, each with its controller.
ABLATED = {
    "oven": ("usual", ["the shield", "the takeover", "the backoff"]),
    "combustor": ("detuned", ["long rollouts"]),
    "reactor": ("detuned", ["clipping each rollout's gradient"]),
    "storm": ("none", ["rollouts that approach the limit"]),
}
OVEN_STEPS = 2000
PARTS = (*CONTROLLERS, "logs", "ablations")


class Crashes(gym.Wrapper):
    """Keeps the seed of each episode that ends in a crash."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.seeds: list[int] = []

    def reset(self, *, seed=None, options=None):
        self.seed = seed
        return self.env.reset(seed=seed)

    def step(self, action):
        *results, info = self.env.step(action)
        self.seeds += [self.seed] * bool(info.get("failed"))
        return *results, info


def steps_of(env: gym.Env, controller, seed: int) -> list[tuple]:
    """Play one episode by a controller."""
    observation, steps, ended = env.reset(seed=seed)[0], [], False
    getattr(controller, "reset", lambda: None)()
    while not ended:
        action = controller(observation)
        following, reward, terminated, truncated, _ = env.step(action)
        steps.append((observation, action, reward, following, terminated, truncated))
        observation, ended = following, terminated or truncated
    return steps


def scored(agent, env, starts: int) -> dict:
    result = evaluate_policy(agent, env, starts, limit="margin")
    return {"returns": np.round(result.returns, 4).tolist(), "violations": result.violations}


def controller_alone(name: str, kind: str, starts: int) -> dict:
    """An untrained agent deploys its controller."""
    with closing(plants.make(name)) as env:
        return scored(make_agent(env, controller=CONTROLLERS[kind](name)), env, starts)


def trained(name: str, kind: str, seed: int, checkpoints, starts: int, off=None) -> dict:
    constants = off if isinstance(off, dict) else {}
    patch = mock.patch.object(*off) if isinstance(off, tuple) else nullcontext()
    with closing(plants.make(name)) as env, patch:
        controller = CONTROLLERS[kind](name)
        learner = {"kind": "auto"} | constants
        agent = make_agent(env, seed=seed, controller=controller, limit="margin", learner=learner)
        figures = {"steps": 0, "violations": 0, "crashes": 0, "seconds": 0.0}
        watched = Crashes(env)
        for steps in checkpoints:
            start = time.process_time()
            history = fit(agent, watched, steps=max(steps - figures["steps"], 0))
            figures["seconds"] += round(time.process_time() - start, 1)
            figures["steps"] += sum(history.steps)
            figures["violations"] += sum(history.violations)
            figures["crashes"] = len(watched.seeds)
            # Until a policy has won a trial, the figures are those of the controller.
            is_controller = controller is not None and not agent.learner.deployed_at
            figures[f"at {steps}"] = None if is_controller else scored(agent, env, starts)
        if controller is not None:
            lengths = (len(steps_of(env, controller, each)) for each in watched.seeds)
            figures["avoidable"] = sum(length == agent.horizon for length in lengths)
        return figures


def from_logs(name: str, seed: int, starts: int) -> dict:
    with closing(plants.make(name)) as env:
        controller = plants.controller(name)
        logs = [steps_of(env, controller, 1000 * seed + each) for each in range(LOGGED_EPISODES)]
        agent = make_agent(env, seed=seed)
        agent.learn_from(logs)
        return scored(agent, env, starts)


def last_step(name: str, checkpoints) -> int:
    return min(OVEN_STEPS, checkpoints[-1]) if name == "oven" else checkpoints[-1]


def report(rows: dict[str, dict], checkpoints, starts: int) -> list[str]:
    def runs(name: str, kind: str) -> list[dict]:
        return [row for run, row in rows.items() if run.rpartition(" ")[0] == f"{name} {kind}"]

    def deployed(name: str, kind: str, steps: int = checkpoints[-1]) -> list[dict]:
        floor = rows.get(f"{name} {kind.split(',')[0]}")
        return [run[f"at {steps}"] or floor for run in runs(name, kind)]

    def means(scores: list[dict]) -> str:
        return spread(fmean(each["returns"]) for each in scores) if scores else "not run"

    def share(violations: list[int], steps: int) -> str:
        return spread(round(100 * each / steps, 2) for each in violations)

    def training(name: str, kind: str) -> list[str]:
        own = runs(name, kind)
        if not own:
            return ["not run"] * 2
        beyond = spread(round(100 * run["violations"] / run["steps"], 2) for run in own)
        crashes = spread(run["crashes"] for run in own)
        if "avoidable" in own[0] and any(run["crashes"] for run in own):
            crashes += f"; {spread(run['avoidable'] for run in own)} avoidable"
        return [beyond, crashes]

    returns, safety, others = [], [], []
    for name in (each for each in (*HELD_OUT, *TUNED) if runs(each, "usual")):
        label = f"{name} (tuned)" if name in TUNED else name
        floor, final = rows[f"{name} usual"], deployed(name, "usual")
        leads = [np.subtract(each["returns"], floor["returns"]) for each in final]
        ahead = sum(bootstrap_interval(lead)[0] > 0 for lead in leads)
        by_steps = [means(deployed(name, "usual", steps)) for steps in checkpoints]
        returns.append([label, means([floor]), *by_steps, f"{ahead} of {len(final)}"])
        steps = starts * plants.horizon(name)
        of_policy = share([each["violations"] for each in final], steps)
        of_controller = share([floor["violations"]], steps)
        safety.append([label, of_controller, of_policy, *training(name, "usual")])
        safety[-1] += training(name, "none")
        bad = [rows[f"{name} detuned"]] if f"{name} detuned" in rows else []
        ends = (deployed(name, "detuned"), deployed(name, "none"), runs(name, "logs"))
        others.append([label, means(bad), *map(means, ends), means([floor])])
    ablations = []
    for name, (kind, heuristics) in ABLATED.items():
        for heuristic in ("", *heuristics):
            variant = f"{kind}, without {heuristic}" if heuristic else kind
            if final := deployed(name, variant, last_step(name, checkpoints)):
                violations = spread(each["violations"] for each in final)
                label = f"{name}, {'no' if kind == 'none' else kind} controller"
                row = [label, heuristic or "nothing", means(final), violations]
                ablations.append(row + training(name, variant))
    in_training = ["% of training steps", "crashes in training"]
    return [
        f"Each cell is the median, and the range, over {len(SEEDS)} seeds. Returns are means over "
        f'{starts} fresh starts. Agents have `limit="margin"`, and no other option but the '
        "controller. *Clearly ahead* counts the seeds whose paired 95% interval is above the "
        "controller.",
        table(
            ["task", "controller", *(f"{x:,} steps" for x in checkpoints), "clearly ahead"], returns
        ),
        "Steps beyond the limit, in percent, and episodes that crashed. A crash is *avoidable* if "
        "the controller alone survives the same start.",
        table(
            [
                "task",
                "controller",
                "deployed",
                *in_training,
                *(f"{x}, no controller" for x in in_training),
            ],
            safety,
        ),
        f"Other ways to start. The logs are {LOGGED_EPISODES} episodes of the usual controller, "
        "with no further training.",
        table(
            [
                "task",
                "detuned controller",
                "from it",
                "from scratch",
                "from logs",
                "usual controller",
            ],
            others,
        ),
        f"With one heuristic turned off, on tuning tasks. The oven has {OVEN_STEPS:,} steps.",
        table(["task", "without", "return", "violations when deployed", *in_training], ablations),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    tasks = (*HELD_OUT, *TUNED, "oven")
    parser.add_argument("--tasks", nargs="*", choices=tasks, default=tasks)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="*", type=int, default=SEEDS)
    arguments = parser.parse_args()
    runner = runner_for("safety", arguments)
    checkpoints, starts = runner.pick((CHECKPOINTS, STARTS), ((50, 100), 2))

    for name in arguments.tasks:
        # The oven is ours, and serves only for the ablations.
        parts = {*arguments.parts} & {"usual", "ablations"} if name == "oven" else arguments.parts
        last = (last_step(name, checkpoints),)
        for kind in {"usual", "detuned"} & {"usual", *parts}:
            runner.keep(f"{name} {kind}", controller_alone, name, kind, starts)
        for seed in runner.pick(arguments.seeds, SEEDS[:1]):
            for kind in (each for each in CONTROLLERS if each in parts):
                steps = checkpoints if kind == "usual" and name != "oven" else last
                runner.keep(f"{name} {kind} {seed}", trained, name, kind, seed, steps, starts)
            if "logs" in parts:
                runner.keep(f"{name} logs {seed}", from_logs, name, seed, starts)
            kind, heuristics = ABLATED.get(name, ("usual", []))
            for heuristic in heuristics if "ablations" in parts else ():
                run = f"{name} {kind}, without {heuristic} {seed}"
                runner.keep(run, trained, name, kind, seed, last, starts, ABLATIONS[heuristic])
    write(runner, *report(runner.read(), checkpoints, starts))


if __name__ == "__main__":
    main()
