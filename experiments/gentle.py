"""What exploring costs with the defaults: on LQR, and under noisy rewards."""

import numpy as np

from experiments.baselines import model_based_lqr
from experiments.reporter import extremes, interval, number, spread, table, write
from experiments.runner import Run, Runner, last_true, parser_for, regrets_of, run, runner_for
from experiments.targets import optimal_returns
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, episode_seed

NOISY = "env=lqr env.cost_noise=0.1 episodes=20"
# The best of six on the tuning seeds of `experiments.comparison`.
PEER_DITHER = 0.1


def idle_return(finished: Run, episode: int) -> float:
    env, agent = finished.env, finished.agent
    env.reset(seed=episode_seed(agent.recipe.seed, ENVIRONMENT_STREAM, episode))
    return sum(env.step(np.zeros(env.action_dim))[1] for _ in range(agent.horizon))


def exploring(task: str, seed: int) -> dict:
    """The cost of the exploring episodes over that of no input, and the first exact episode."""
    finished = run(task, seed)
    count = finished.agent.out_of_span_episodes
    idle = sum(idle_return(finished, episode) for episode in range(count))
    exact_from = last_true(np.abs(finished.regrets / optimal_returns(finished)) > 1e-6) + 1
    return {"ratio": sum(finished.history.returns[:count]) / idle, "exact from": exact_from}


def exact(runner: Runner, task: str, seeds: range) -> list[str]:
    runs = [runner.keep(f"{task} {seed}", exploring, task, seed) for seed in seeds]
    settled = extremes(each["exact from"] for each in runs)
    return [f"`{task}`", spread(each["ratio"] for each in runs), settled]


def under_cost_noise(seed: int) -> dict:
    """Each agent's regrets, and the optimal costs."""
    ours = run(NOISY, seed)
    return {
        "ours": ours.regrets,
        "`agent.dither=0`": run(f"{NOISY} agent.dither=0", seed).regrets,
        "fit the model, then Riccati": model_based_lqr.regrets(ours.env, 20, 20, seed, PEER_DITHER),
        "costs": np.abs(optimal_returns(ours)),
    }


def noisy(runner: Runner, seeds: range) -> list[list[str]]:
    runs = [runner.keep(f"cost noise {seed}", under_cost_noise, seed) for seed in seeds]
    agents = {name: np.array([each[name] for each in runs]) for name in runs[0]}
    costs = agents.pop("costs")
    least = np.sum(agents["fit the model, then Riccati"])
    return [
        [
            name,
            interval(np.sum(regrets, axis=1)),
            number(np.sum(regrets) / least),
            " and ".join(f"{f((regrets / costs)[:, -5:]):.2%}" for f in (np.median, np.max)),
        ]
        for name, regrets in agents.items()
    ]


def reward_noise(runner: Runner) -> list[list[str]]:
    tasks = ["env=catalog episodes=400"]
    tasks += [f"env=latent env.reward_noise={noise} episodes=500" for noise in (0.1, 1)]
    return [
        [f"`{task}`", interval(regrets_of(runner, task, seed).sum() for seed in runner.seeds)]
        for task in runner.pick(tasks, ["env=latent episodes=3"])
    ]


def main() -> None:
    runner = runner_for("gentle", parser_for(__doc__).parse_args())
    seeds = runner.pick(range(10), range(2))
    tasks = ["env=lqr episodes=12", "env=lqr env.state_dim=12 env.action_dim=4 episodes=12"]
    write(
        runner,
        "LQR on seeds 0 to 9, each with its own random system. The exploring episodes are those "
        "that left the span, and their cost is given over that of applying no input.",
        table(
            ["overrides", "cost of exploring: median and range", "exact to 1e-6 from episode"],
            [exact(runner, task, seeds) for task in runner.pick(tasks, tasks[:1])],
        ),
        f"Total regret with `{NOISY}`, on the same seeds:",
        table(
            [
                "agent",
                "mean and 95% interval",
                "over the model fit's",
                "median and worst excess cost of the last five episodes",
            ],
            noisy(runner, seeds),
        ),
        "Total regret with the automatic σ_R, on seeds 0 to 4:",
        table(["overrides", "mean and 95% interval"], reward_noise(runner)),
    )


if __name__ == "__main__":
    main()
