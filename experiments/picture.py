"""The picture in docs/how-it-works.md: three episodes of the paper's agent on FrozenLake."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.reporter import save
from experiments.runner import build, learned_episode, parser_for, runner_for

SHOWN = (4, 25, 60)


def draw(
    axes: Axes, lake: np.ndarray, tried: np.ndarray, states: list[int], new: list[bool]
) -> None:
    size = len(lake)
    axes.imshow(tried.mean(axis=1).reshape(size, size), cmap="Blues", vmin=0, vmax=2.2)
    for (row, column), letter in np.ndenumerate(lake):
        mark = {b"H": "●", b"S": "S", b"G": "G"}.get(letter, "")
        axes.text(column, row, mark, ha="center", va="center", fontsize=14, color="0.25", zorder=4)
    for (here, there), fresh in zip(itertools.pairwise(states), new, strict=True):
        rows, columns = np.divmod([here, there], size)
        label = "a step that is new" if fresh else "a step that it knows"
        axes.plot(
            columns, rows, color="C1" if fresh else "navy", lw=3, zorder=2 + fresh, label=label
        )
    axes.set(xticks=[], yticks=[])


def main() -> None:
    runner = runner_for("how_it_works", parser_for(__doc__).parse_args())
    agent, env, _ = build("env=frozen_lake", 0)
    figure = Figure(figsize=(9.6, 3.8), layout="constrained")
    panels = dict(zip(runner.pick(SHOWN, (1, 2, 3)), figure.subplots(1, 3), strict=True))
    tried = np.zeros((env.observation_space.n, env.action_space.n), dtype=bool)
    for number in range(1, max(panels) + 1):
        episode = learned_episode(agent, env)
        pairs = episode.observations[:-1], episode.env_actions
        if number in panels:
            draw(panels[number], env.unwrapped.desc, tried, episode.observations, ~tried[pairs])
            panels[number].set_title(f"episode {number}")
        tried[pairs] = True
    save(runner, figure)


if __name__ == "__main__":
    main()
