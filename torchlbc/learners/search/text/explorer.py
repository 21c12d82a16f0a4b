"""The policy of one training episode in a text game."""

from array import array
from dataclasses import KW_ONLY, dataclass

import numpy as np
from torch import Tensor

from torchlbc.experience.graph import FORBIDDEN, restricted
from torchlbc.experience.rollout import Episode
from torchlbc.features.tables.commands import CommandTable, slots_in
from torchlbc.learners.search.explorer import Explorer
from torchlbc.learners.search.frontier import UNSCORED
from torchlbc.learners.search.text.novelty import VerbCounts
from torchlbc.spaces.actions import State


@dataclass(eq=False)
class CommandExplorer(Explorer):
    """Explores by the slots of each state's menu.

    It keeps its own `menus` of the states that it has been in, since another episode in flight may
    give their new commands other slots.

    Args:
        verbs: The counts of verbs, to which the episode adds its own.
        trial: Commands to play first, in order. Any that is not offered in its turn is skipped.
    """

    _: KW_ONLY
    verbs: VerbCounts
    trial: list[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rest_of_trial = iter(self.trial)
        # A slot means nothing in another state, so no episode repeats or imitates one.
        self.imitates = False
        self.is_sticky = False
        self.candidates = self.constants.text_candidates
        assert isinstance(self.known.table, CommandTable)
        self.committed_menus = self.known.table.menus
        self.menus: dict[int, list[str]] = {}

    def observe(self, episode: Episode) -> None:
        super().observe(episode)
        if episode.actions:
            self.verbs.add(episode, len(episode.actions) - 1)

    def choose(self, state: State, step: int) -> Tensor:
        """Play the trial, else explore, else exploit. A `position` is an index into the offer."""
        here = self.state
        offer = state.offer
        assert offer is not None and state.allowed is not None
        self.menus[here] = list(self._menu(here))
        slots = slots_in(self.menus[here], offer)
        row = self._row(here)
        new_slots = array("i", [FORBIDDEN]) * (len(self.menus[here]) - len(row))
        self.rows[here] = restricted(row + new_slots, slots)
        if step == 0 and here != 0:  # The script is for the first start only.
            self.rest_of_trial = iter(())
        command = next((each for each in self.rest_of_trial if each in offer), None)
        if command is not None:
            position = offer.index(command)
        elif (slot := self._explore(state, slots, step)) is not None:
            position = slots.index(slot)
        else:
            position = state.position(self._exploit(state, step)) or 0
        self.action = slots[position]
        return state.allowed[position]

    def _menu(self, state: int) -> list[str]:
        if state in self.menus or state in self.codes:  # `codes` has the uncommitted states.
            return self.menus.get(state, [])
        return self.committed_menus[state]

    def _name(self, action: int) -> str:
        return self.menus[self.state][action]

    def _log_novelties(self, state: int, actions: list[int]) -> list[float]:
        if not (menu := self._menu(state)):  # Episodes have only ended there, with no offer.
            return [UNSCORED] * len(actions)
        if not self.constants.novelty:
            return [0.0] * len(actions)
        commands = [menu[action] for action in actions]
        scores = self.known.novelty.scores(self._description(state), commands)
        assert scores is not None
        effects = np.array(list(map(self.verbs.log_effect, commands)))
        return (np.log(scores) + self.constants.verb_power * effects).tolist()
