"""Storing data by time step, and testing whether the rewards of dense features call for that."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import nn

from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.experience.step_rewards import StepRewards
from torchlbc.learners.lsvi.config import LSVIConstants
from torchlbc.planning.memory import Comparison, Memory, Transitions
from torchlbc.settings import Recipe
from torchlbc.support.hashing import hash64
from torchlbc.support.stateful import Stateful

# Rewards are recorded for at most about this many combinations of a pair and a step.
_MAX_RECORDED = 4096
# A warning needs noise to have less than this chance. It is lenient, since evidence comes slowly
# where no episode can explore by step.
_WARNING_SIGNIFICANCE = 0.05


class StepMemories(Stateful):
    """A memory for each time step, kept beside the shared one once rewards contradict its fit.

    A reward that contradicts its own step's data is noise, and the memories are then dropped.
    Agreement shows less, since discrete noise often repeats itself. So plans switch to them only
    once noise would have had a chance under `step_significance` of agreeing as often.

    A horizon that is too long to plan in full gets no memories, and the test leads to a warning.
    """

    plain = ("count", "noise_range", "prediction_evidence")

    def __init__(
        self, new_memory: Callable[[], Memory], recipe: Recipe, constants: LSVIConstants
    ) -> None:
        super().__init__()
        self.new_memory = new_memory
        self.horizon = recipe.horizon
        lookahead = recipe.agent.lookahead or recipe.horizon
        self.too_long = recipe.horizon > max(lookahead, constants.smooth_lookahead)
        self.noiseless = recipe.agent.kind == "null_space" and recipe.agent.reward_noise == 0
        self.significance = constants.step_significance
        self.layers: Any = nn.ModuleList()
        #: The rewards of the pairs that have contradicted the shared data.
        self.record = StepRewards()
        #: The largest difference so far between two draws of the supposed noise.
        self.noise_range = 0.0
        #: −log of the chance that noise would match each step's predictions as often.
        self.prediction_evidence = 0.0

    @property
    def count(self) -> int:
        """The number of memories. Setting it makes empty ones, as loading requires."""
        return len(self.layers)

    @count.setter
    def count(self, count: int) -> None:
        self.layers = nn.ModuleList(self.new_memory() for _ in range(count))

    @property
    def chance_of_noise(self) -> float:
        """The smaller p-value of the tests on repeated pairs and on each step's predictions."""
        repeat_evidence = sum(map(self.record.repeat_evidence, self.record.seen))
        return math.exp(-max(repeat_evidence, self.prediction_evidence))

    @property
    def complaint(self) -> str | None:
        """What to warn of, if rewards depend on the step and plans cannot follow that."""
        if not self.too_long or self.record.noisy or self.chance_of_noise >= _WARNING_SIGNIFICANCE:
            return None
        return (
            "rewards had differed between time steps, but never within one. A plan that looks only "
            "agent.lookahead steps ahead takes that for noise, so the policy may be poor. Set "
            "agent.lookahead to the horizon, or put the time step in the observation."
        )

    def add(
        self, transitions: Transitions, shared: Memory, comparison: Comparison, rewards: RewardNoise
    ) -> Comparison:
        """Take transitions that the `shared` memory has just stored with this `comparison`.

        It updates `rewards.by_step`, and returns the comparison with the data that plans use.
        """
        if self.record.noisy or not (comparison.reward_errors or rewards.noisy or rewards.by_step):
            return comparison
        repeats = [] if rewards.by_step else self._record(transitions, comparison)
        if self.too_long:
            self._weigh_predictions(transitions, dict.fromkeys(repeats, 0.0), shared, comparison)
            return comparison
        if not self.count:
            self.count = self.horizon
        by_step = add_by_step(self.layers, transitions)
        was_in_use = rewards.by_step
        if by_step.reward_errors or self.record.noisy:
            self.record.noisy = True
            self.count = 0
            rewards.by_step = False
        elif not was_in_use:
            self._weigh_predictions(transitions, by_step.confirmed_rewards, shared, comparison)
            rewards.by_step = self.noiseless or self.chance_of_noise < self.significance
        if rewards.by_step != was_in_use:
            rewards.revise()
        return by_step if was_in_use or rewards.by_step else comparison

    def _record(self, transitions: Transitions, comparison: Comparison) -> list[int]:
        """Record the rewards in doubt, and return the indices of those that repeat an entry."""
        seen = self.record.seen
        has_room = sum(map(len, seen.values())) < _MAX_RECORDED
        repeats = []
        for index, step in enumerate(transitions.steps):
            pair = hash64(transitions.codes[index], transitions.actions[index])
            if step in seen.get(pair, ()):
                repeats.append(index)
            elif not (has_room and (pair in seen or index in comparison.reward_errors)):
                continue
            self.record.add(pair, step, float(transitions.rewards[index]))
        return repeats

    def _weigh_predictions(
        self,
        transitions: Transitions,
        confirmed: dict[int, float],
        shared: Memory,
        comparison: Comparison,
    ) -> None:
        """Add the evidence of rewards that their own step `confirmed` and the shared data missed.

        By Markov's inequality, noise of range W lands at a given distance e from its mean with a
        chance of at most W / (W + e). For e it takes the smaller of two errors: that of the shared
        least-squares fit, which may be inexact, and the comparison's, which may rest on one draw.

        `confirmed` maps each index to the tolerance ±τ within which its reward matched, and 2τ is
        taken off e. In an ill-conditioned memory τ can exceed the noise, so that any reward matches
        and the match is no evidence.
        """
        errors = comparison.reward_errors  # Each is scaled to the size of one draw.
        self.noise_range = max([self.noise_range, *(2**0.5 * abs(x) for x in errors.values())])
        if explained := [index for index in confirmed if index in errors]:
            data, targets = shared.reward_data(0.0)
            rows = shared.basis.rows(transitions.codes, transitions.actions)
            residuals = transitions.rewards - shared.predict(rows, data.solve(targets))[:, 0]
            for index in explained:
                distance = min(abs(float(residuals[index])), abs(errors[index]))
                distance = max(0.0, distance - 2 * confirmed[index])
                self.prediction_evidence += math.log1p(distance / self.noise_range)


def add_by_step(layers: Sequence[Memory], transitions: Transitions) -> Comparison:
    """Add each transition to the memory of its step."""
    comparison = Comparison()
    for memory, indices, own in split_by_step(layers, transitions):
        comparison.include(memory.add(own), indices)
    return comparison


def split_by_step(
    layers: Sequence[Memory], transitions: Transitions
) -> Iterator[tuple[Memory, Sequence[int], Transitions]]:
    """Yield each memory that has transitions, with their indices and those transitions.

    The `layers` are one memory for each step, or a single one that all steps share.
    """
    if len(layers) == 1:
        yield layers[0], range(len(transitions.steps)), transitions
        return
    indices = defaultdict(list)
    for index, step in enumerate(transitions.steps):
        indices[step].append(index)
    for step, memory in enumerate(layers):
        if step in indices:
            yield memory, indices[step], transitions.at(indices[step])
