"""The best episode so far, which can be played again whatever the observations hide."""

import itertools
import math

from torchlbc.experience.rollout import Episode
from torchlbc.experience.step_rewards import REWARD_PRECISION
from torchlbc.support.stateful import Stateful, derived


class Script(Stateful):
    """Keeps the best whole episode from the first start. Of equal episodes, it keeps the one that
    has its return soonest.

    Attributes:
        commands: Its n commands.
        states: The numbers of its n + 1 states.
        rewards: Its n rewards.
        random: Whether the same commands have ever had another result, so that a replay may fail.
        cursor: The index of the next of the `trials`, which look for a way without its detours.
        failures: How many trials have failed since one helped.
    """

    plain = ("commands", "states", "rewards", "random", "cursor", "failures")

    def __init__(self) -> None:
        super().__init__()
        self.commands: list[str] = []
        self.states: list[int] = []
        self.rewards: list[float] = []
        self.random = False
        self.cursor = 0
        self.failures = 0

    @property
    def total(self) -> float:
        """The undiscounted return, or −∞ if there is no episode yet."""
        return math.fsum(self.rewards) if self.rewards else -math.inf

    @property
    def paying_length(self) -> int:
        """The number of steps up to and including the last non-zero reward."""
        return _paying_length(self.rewards)

    def earns(self, total: float) -> bool:
        """Return whether the script's return is at least this, up to rounding."""
        return self.total >= total - REWARD_PRECISION * abs(total)

    def add(self, episode: Episode, states: list[int], trial: list[str]) -> None:
        """Keep an episode from the first start if it is better, or else count its failed trial."""
        commands = list(map(str, episode.env_actions))
        for step, (command, kept) in enumerate(zip(commands, self.commands, strict=False)):
            if command != kept:
                break
            same = math.isclose(episode.rewards[step], self.rewards[step], rel_tol=REWARD_PRECISION)
            self.random |= not same or states[step + 1] != self.states[step + 1]
        total = math.fsum(episode.rewards)
        tied = math.isclose(total, self.total, rel_tol=REWARD_PRECISION)
        sooner = _paying_length(episode.rewards) < self.paying_length
        if (tied and sooner) or (not tied and total > self.total):
            self.commands = commands
            self.states = states
            self.rewards = list(episode.rewards)
            self.failures = 0
            if not (trial and tied):  # After a successful cut, go on from the same place.
                self.cursor = 0
            self.revise()
        elif trial and trial == self.next_trial():
            self.cursor += 1
            self.failures += 1

    @derived
    def trials(self) -> list[list[str]]:
        """The script without the steps that changed nothing, then without each loop from the
        longest down, and then without ever shorter runs of commands."""
        count = self.paying_length
        states = self.states
        commands = self.commands[:count]
        effective = [
            command
            for step, command in enumerate(commands)
            if self.rewards[step] or states[step] != states[step + 1]
        ]
        last_visits = {state: step for step, state in enumerate(states[:count])}
        loops = [(step, last_visits[state]) for step, state in enumerate(states[:count])]
        cuts = [(start, end) for start, end in loops if end > start]
        cuts.sort(key=lambda cut: cut[1] - cut[0], reverse=True)
        for size in (2**power for power in reversed(range((count // 2).bit_length()))):
            cuts += [(start, start + size) for start in range(0, count - size, size)]
        trials = [effective, *(commands[:start] + commands[end:] for start, end in cuts)]
        return [list(each) for each in dict.fromkeys(map(tuple, trials)) if len(each) < count]

    def next_trial(self) -> list[str]:
        """Return the commands to try next, or none once all the trials have failed."""
        trials = self.trials
        return trials[self.cursor % len(trials)] if self.failures < len(trials) else []

    def command_at(self, state: int, step: int) -> str | None:
        """Return the command at a state's first visit from this step on, or else at its last."""
        if not (visits := self._visits(state)):
            return None
        return self.commands[next((each for each in visits if each >= step), visits[-1])]

    def default_step(self, state: int) -> int:
        """Return the step to assume in a state if the caller passes none. It is the first visit
        whose loop back to the state gains reward, or else the last, which leaves for good."""
        visits = self._visits(state) or [0]
        loops = itertools.pairwise(visits)
        paying = (start for start, end in loops if math.fsum(self.rewards[start:end]) > 0)
        return next(paying, visits[-1])

    def needs_step(self, hidden_state: bool) -> bool:
        """Return whether the caller must pass the step, since `default_step` may miss a reward."""
        step = 0
        while step < self.paying_length:
            default = self.default_step(self.states[step])
            if self.commands[default] != self.commands[step]:
                # Skipping a loop is harmless only if the loop changed nothing that is hidden.
                if default < step or hidden_state or any(self.rewards[step:default]):
                    return True
                step = default
            step += 1
        return False

    def _visits(self, state: int) -> list[int]:
        return [step for step, each in enumerate(self.states[:-1]) if each == state]


def _paying_length(rewards: list[float]) -> int:
    return max((step + 1 for step, reward in enumerate(rewards) if reward), default=0)
