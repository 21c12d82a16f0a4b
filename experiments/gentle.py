"""What exploring costs with the defaults: on LQR, and under noisy rewards."""

import numpy as np

from experiments import model_based_lqr
from experiments.common import (
    Options,
    Run,
    extremes,
    interval,
    last_true,
    number,
    parse,
    run,
    table,
)
from experiments.targets import optimal_returns
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, episode_seed

NOISY = "env=lqr env.cost_noise=0.1 episodes=20"
# The best of six on the tuning seeds of `experiments.comparison`.
PEER_DITHER = 0.1


def idle_return(finished: Run, episode: int) -> float:
    env, agent = finished.env, finished.agent
    env.reset(seed=episode_seed(agent.recipe.seed, ENVIRONMENT_STREAM, episode))
    return sum(env.step(np.zeros(env.action_dim))[1] for _ in range(agent.horizon))


def exact(task: str, seeds: range) -> list[str]:
    ratios, settled = [], []
    for finished in (run(task, seed) for seed in seeds):
        exploring = range(finished.agent.out_of_span_episodes)
        idle = sum(idle_return(finished, episode) for episode in exploring)
        ratios.append(sum(finished.history.returns[: len(exploring)]) / idle)
        settled.append(last_true(np.abs(finished.regrets / optimal_returns(finished)) > 1e-6) + 1)
    return [f"`{task}`", f"{number(np.median(ratios))} ({extremes(ratios)})", extremes(settled)]


def noisy(seeds: range) -> list[list[str]]:
    runs = [run(NOISY, seed) for seed in seeds]
    agents = {
        "ours": [each.regrets for each in runs],
        "`agent.dither=0`": [run(f"{NOISY} agent.dither=0", seed).regrets for seed in seeds],
        "fit the model, then Riccati": [
            model_based_lqr.regrets(each.env, 20, 20, seed, PEER_DITHER)
            for each, seed in zip(runs, seeds, strict=True)
        ],
    }
    costs = np.abs([optimal_returns(each) for each in runs])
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


def reward_noise(options: Options) -> list[list[str]]:
    tasks = ["env=catalog episodes=400"]
    tasks += [f"env=latent env.reward_noise={noise} episodes=500" for noise in (0.1, 1)]
    return [
        [f"`{task}`", interval(run(task, seed).regrets.sum() for seed in options.seeds)]
        for task in options.pick(tasks, ["env=latent episodes=3"])
    ]


def main() -> None:
    options = parse(__doc__)
    seeds = options.pick(range(10), range(2))
    tasks = ["env=lqr episodes=12", "env=lqr env.state_dim=12 env.action_dim=4 episodes=12"]
    options.write(
        "gentle",
        "LQR on seeds 0 to 9, each with its own random system. The exploring episodes are those "
        "that left the span, and their cost is given over that of applying no input.",
        table(
            ["overrides", "cost of exploring: median and range", "exact to 1e-6 from episode"],
            [exact(task, seeds) for task in options.pick(tasks, tasks[:1])],
        ),
        f"Total regret with `{NOISY}`, on the same seeds:",
        table(
            [
                "agent",
                "mean and 95% interval",
                "over the model fit's",
                "median and worst excess cost of the last five episodes",
            ],
            noisy(seeds),
        ),
        "Total regret with the automatic σ_R, on seeds 0 to 4:",
        table(["overrides", "mean and 95% interval"], reward_noise(options)),
    )


if __name__ == "__main__":
    main()
