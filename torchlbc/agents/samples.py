"""What an agent keeps of its observations so that its policy can be exported."""

import math
from array import array
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.rollout import Episode
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.keys import LONGEST_KEY, numbers_in, signature_of
from torchlbc.features.tables.tabular import Tabular
from torchlbc.spaces.elements import MISFITS
from torchlbc.spaces.layout import ARRAY_SPACES, ObservationCodec, leaves, sample_space
from torchlbc.support.stateful import Arrays

# The observations that are kept, unless they would have more than this many numbers.
_MOST_ROWS, _MOST_NUMBERS, _FEWEST_ROWS = 64, 2**15, 4
_FROM_AN_EPISODE = 4  # The most that are kept from one episode.
_SPACING = 16  # Once there are enough, one episode in this many adds to them.


class Samples(Arrays):
    """A few late observations as `rows` end to end, and the `signatures` of a table's states where
    its keys are digests, from which the numbers cannot be had again."""

    arrays: ClassVar = {"rows": "d", "signatures": "d"}
    rows: array
    signatures: array

    def __init__(self, features: FeatureMap) -> None:
        super().__init__()
        self.__dict__["features"], self.space = features, features.observation_space
        numeric = all(isinstance(leaf, ARRAY_SPACES) for leaf in leaves(self.space))
        self.codec = ObservationCodec(self.space) if numeric else None
        widths = self.codec.widths if self.codec else [0]
        self.width, self.digested = sum(widths), max(widths, default=0) > LONGEST_KEY
        self.most = min(max(_MOST_NUMBERS // max(self.width, 1), _FEWEST_ROWS), _MOST_ROWS)

    def add(self, episode: Episode, number: int) -> None:
        """An episode that has been committed, with its number."""
        features, count = self.__dict__["features"], len(episode.rewards)
        if self.digested and isinstance(features, Tabular):
            self._sign(features, episode)
        if self.codec and (len(self.rows) < self.most * self.width or not number % _SPACING):
            spacing = math.ceil(count / _FROM_AN_EPISODE)
            for observation in episode.observations[number % spacing : count : spacing]:
                with suppress(InputError):  # A table takes what does not fit its space.
                    self.rows.frombytes(self.codec.flatten(observation).numpy().tobytes())
            del self.rows[: -self.most * self.width]

    def observations(self) -> list[Any]:
        """Drawn from the space if too few were kept, as by an earlier release."""
        assert self.codec is not None
        kept = list(map(self.codec.element, np.array(self.rows).reshape(-1, self.width)))
        return kept + sample_space(self.space, self.most * (len(kept) < _FEWEST_ROWS))

    def table_signatures(self) -> Tensor:
        """(S,), with NaN where one is not known."""
        keys = self.__dict__["features"].keys
        if self.digested:
            found = [*self.signatures, *[math.nan] * (len(keys) - len(self.signatures))]
        else:
            found = [self._signature(numbers_in(key)) for key in keys]
        return torch.tensor(found, dtype=torch.float64)

    def _sign(self, table: Tabular, episode: Episode) -> None:
        signatures = self.signatures
        signatures.extend([math.nan] * (len(table.allowed) - len(signatures)))
        for state, observation in zip(episode.states, episode.observations, strict=True):
            if state and math.isnan(signatures[number := table.number(state.code)]):
                with suppress(*MISFITS):
                    observation = table.canonical(observation)
                    plain = type(observation) is np.ndarray
                    numbers = observation.ravel() if plain else numbers_in(observation)
                    signatures[number] = self._signature(numbers)

    def _signature(self, numbers: np.ndarray) -> float:
        return signature_of(numbers) if len(numbers) == self.width else math.nan

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self.arrays:
            state_dict.setdefault(prefix + name, torch.zeros(0))
        super()._load_from_state_dict(state_dict, prefix, *rest)
