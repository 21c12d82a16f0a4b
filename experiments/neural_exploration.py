"""How `neural` should explore: by its elliptical bonus, or by the paper's null-space noise.

Both use the covariance HᵀH + ridge of the data in the dynamics network's last layer h. The bonus is
the log of a step's leverage. The noise is a random reward hᵀξ with the inverse covariance, so it is
large only in the directions that the data does not cover. A new ξ is drawn for each round of
training, and the policy that is trained on it plays the next episode.
experiments/tasks/simulators.py says how to install the simulators.
"""

import torch
from torch import Tensor

from experiments.neural import STARTS
from experiments.neural_ablations import SEEDS, Switch, cell, measured
from experiments.reporter import table, write
from experiments.runner import parser_for, runner_for
from torchlbc.learners.neural import model_training
from torchlbc.learners.neural.model import WorldModel
from torchlbc.learners.neural.replay import Replay
from torchlbc.learners.neural.training import Trainer

TASKS = {"home_battery": 3000, "MountainCarContinuous-v0": 3000, "point_maze": 3000}
#: The noise's weight in typical rewards, once rewards depend on the state and the bonus has ended.
_DENSE_WEIGHT = 0.3
_fit_uncertainty, _bonus_weight = model_training._fit_uncertainty, Trainer._bonus_weight


def _fit_and_draw_noise(model: WorldModel, hidden: Tensor) -> None:
    """Replace the first column of the whitening matrix by a draw of ξ."""
    _fit_uncertainty(model, hidden)
    generator = torch.Generator().manual_seed(hash(float(hidden.sum())))
    model.whitening[:, 0] = model.whitening @ torch.randn(len(model.whitening), generator=generator)


def _noise(model: WorldModel, hidden: Tensor) -> Tensor:
    return hidden @ model.whitening[:, 0]


def _noise_weight(trainer: Trainer, replay: Replay, offline: bool) -> float:
    """Weigh the noise as the bonus while rewards are sparse, and keep some of it afterwards."""
    return _bonus_weight(trainer, replay, offline) or _DENSE_WEIGHT


WAYS: dict[str, Switch] = {
    "the bonus": {},
    "null-space noise": {
        f"{model_training.__name__}._fit_uncertainty": _fit_and_draw_noise,
        f"{WorldModel.__module__}.WorldModel.uncertainty": _noise,
        f"{Trainer.__module__}.Trainer._bonus_weight": _noise_weight,
    },
    "neither": {"bonus_weight": 0.0},
}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=TASKS)
    arguments = parser.parse_args()
    runner = runner_for("neural_exploration", arguments)
    tasks = runner.pick(TASKS, {"home_battery": 240})
    for task in runner.pick(arguments.tasks, tasks):
        for seed in runner.pick(SEEDS, SEEDS[:1]):
            for name, switch in WAYS.items():
                given = (task, tasks[task], runner.pick(STARTS, 1), seed, switch)
                runner.keep(f"{task}/{name}/{seed}", measured, *given, key="mean")
    rows = runner.read()
    lines = [
        [task, f"{steps:,}", *(cell(rows, task, name) for name in WAYS)]
        for task, steps in tasks.items()
    ]
    write(
        runner,
        f"The deployed policy's mean return: the median and range over {len(SEEDS)} seeds. All "
        "three sample their actions from the actor, with correlated noise.",
        table(["task", "steps", *WAYS], lines),
    )


if __name__ == "__main__":
    main()
