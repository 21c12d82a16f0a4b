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
from torchlbc.features.tables.keys import MAX_KEY_ENTRIES, numbers_in, signature_of
from torchlbc.features.tables.tabular import Tabular
from torchlbc.spaces.codec import ObservationCodec
from torchlbc.spaces.elements import CONFORM_ERRORS
from torchlbc.spaces.structure import is_numeric, sample_space
from torchlbc.support.stateful import Arrays

_MAX_ROWS = 64  # The most observations that are kept.
_MAX_NUMBERS = 2**15  # Fewer rows are kept if they would have more numbers than this.
_MIN_ROWS = 4  # An export is verified on at least this many observations.
_FROM_AN_EPISODE = 4  # The most observations that are kept from one episode.
_SPACING = 16  # Once the rows are full, one episode in this many adds to them.


class Samples(Arrays):
    """Keeps a few recent observations, flattened into `rows`, on which an export is verified.

    An exported table finds a state by its signature, a weighted sum of the observation. Where the
    table's keys are digests, the observation is lost, so the `signatures` are kept here too.
    """

    arrays: ClassVar = {"rows": "d", "signatures": "d"}
    rows: array
    signatures: array
    features: Any

    def __init__(self, features: FeatureMap) -> None:
        super().__init__()
        self.__dict__["features"] = features  # As a submodule they would be saved twice.
        self.space = features.observation_space
        numeric = is_numeric(self.space)
        self.codec = ObservationCodec(self.space) if numeric else None
        widths = self.codec.widths if self.codec else [0]
        self.width = sum(widths)
        self.digested = max(widths, default=0) > MAX_KEY_ENTRIES
        self.capacity = min(max(_MAX_NUMBERS // max(self.width, 1), _MIN_ROWS), _MAX_ROWS)

    def add(self, episode: Episode, number: int) -> None:
        """Keep some observations of a committed episode, which has this number."""
        if self.digested and isinstance(self.features, Tabular):
            self._sign(self.features, episode)
        if self.codec and (len(self.rows) < self.capacity * self.width or not number % _SPACING):
            count = len(episode.rewards)
            spacing = math.ceil(count / _FROM_AN_EPISODE)
            for observation in episode.observations[number % spacing : count : spacing]:
                with suppress(InputError):  # A table takes what does not fit its space.
                    self.rows.frombytes(self.codec.flatten(observation).numpy().tobytes())
            del self.rows[: -self.capacity * self.width]

    def observations(self) -> list[Any]:
        """Return the kept observations, and samples of the space too if there are few."""
        assert self.codec is not None
        kept = list(map(self.codec.element, np.array(self.rows).reshape(-1, self.width)))
        return kept if len(kept) >= _MIN_ROWS else kept + sample_space(self.space, self.capacity)

    def table_signatures(self) -> Tensor:
        """Return the signature (S,) of each of the table's states, or NaN if it is not known."""
        keys = self.features.keys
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
                with suppress(*CONFORM_ERRORS):
                    observation = table.canonical(observation)
                    plain = type(observation) is np.ndarray
                    numbers = observation.ravel() if plain else numbers_in(observation)
                    signatures[number] = self._signature(numbers)

    def _signature(self, numbers: np.ndarray) -> float:
        return signature_of(numbers) if len(numbers) == self.width else math.nan
