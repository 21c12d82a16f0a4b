"""Writing a plan out as a table of actions."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.deploying.decider import Inputs, refusal
from torchlbc.deploying.tables import Guesser, Table
from torchlbc.features.tables.keys import leaves_of, numbers_in, signature_of
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.base import Learner
from torchlbc.learners.lsvi.learner import LSVI
from torchlbc.learners.search.learner import Search
from torchlbc.spaces.actions import State
from torchlbc.spaces.layout import ObservationCodec, entry_bounds, structured


def of_few_observations(learner: Learner, episodes: int, inputs: Inputs) -> Table:
    """Any policy without a memory, by asking it in every observation of a small space."""
    features, policy = learner.features, learner.deployed(episodes)
    space, (low, high) = features.observation_space, entry_bounds(features.observation_space)
    rows = itertools.product(*map(range, low.long().tolist(), (high + 1).long().tolist()))
    observations = [ObservationCodec(space).element(np.array(row)) for row in rows]
    states = [features.perceive(each, {}) for each in observations]

    def layer(step: int | None) -> Tensor:
        chosen = [policy.choose(s, learner.usual_step(s) if step is None else step) for s in states]
        return torch.stack([*chosen, features.actions.first(None)]).cpu()

    signatures = torch.tensor(
        [signature_of(numbers_in(each)) for each in observations], dtype=torch.float64
    )
    return Table(signatures, _order(space), list(map(layer, [None, *_steps(learner, inputs)])))


def of_table(learner: LSVI | Search, episodes: int, inputs: Inputs, signatures: Tensor) -> Table:
    table = learner.features
    assert isinstance(table, Tabular)
    if signatures.isnan().any():
        raise refusal(
            "a table that knows some observations only by a digest, as 0.2 did those with over 16 "
            "entries, or that has some which do not fit their space,"
        )
    usual, order = _usual_masks(table), _order(table.observation_space)
    layers = _layers(learner, episodes, inputs)
    parts = (signatures, order, layers, usual if inputs.mask else None)
    if not isinstance(learner, Search) or learner.stand_in.net is None:
        decider = Table(*parts)
    else:
        sure = torch.zeros(len(usual), dtype=torch.bool)
        sure[learner.plans().edges.owners] = not learner.stand_in_leads
        (decider := Guesser(*parts)).stand_in_for(learner, order, sure, usual)
    if table.resolution is not None:
        decider.resolution = torch.tensor(table.resolution, dtype=torch.float64)
    return decider


def planned_actions(learner: LSVI | Search, episodes: int) -> list[np.ndarray]:
    """A table's action (S + 1,) in each state: first with no step, and then at each step."""
    return _layers(learner, episodes, Inputs(step=True))


def _layers(learner: LSVI | Search, episodes: int, inputs: Inputs) -> list[np.ndarray]:
    table = learner.features
    assert isinstance(table, Tabular)
    usual, steps = _usual_masks(table), [0, *_steps(learner, inputs)]
    if isinstance(learner, Search):
        return _of_graph(learner, steps, usual if inputs.mask else None)
    return _of_heads(learner, episodes, steps, usual, inputs.mask)


def _usual_masks(table: Tabular) -> Tensor:
    """The mask (S + 1, A) that each state last had. The last row is for any other state."""
    return torch.cat([table.allowed.cpu(), torch.ones(1, table.width, dtype=torch.bool)])


def _steps(learner: Learner, inputs: Inputs) -> range:
    return range(learner.recipe.horizon * inputs.step)


def _order(space: spaces.Space) -> Tensor:
    """The places of a flattened observation's entries, in the order of a table's keys."""
    widths = ObservationCodec(space).widths
    numbered = structured(space, iter(np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])))
    return torch.from_numpy(np.concatenate(list(leaves_of(numbered))))


def _of_graph(learner: Search, steps: list[int], usual: Tensor | None) -> list[Any]:
    plan, table = learner.plans().greedy, learner.features
    first = np.append(table.allowed.cpu().numpy().argmax(axis=1), 0)

    def layer(step: int) -> np.ndarray:
        planned = np.append(plan.choices[step], -1)
        if usual is None:
            return np.where(planned < 0, first, planned).astype(_smallest_type(table.width))
        q = np.full(usual.shape, -np.inf)
        q.ravel()[plan.edges.pairs] = plan.q_values[step]
        q[planned >= 0, planned[planned >= 0]] = np.inf
        return _ranks([q])

    return list(_shared(map(layer, steps)))


def _of_heads(
    learner: LSVI, episodes: int, steps: list[int], usual: Tensor, ranked: bool
) -> list[Any]:
    table, heads = learner.features, learner.deployed(episodes).heads
    assert isinstance(table, Tabular)
    width, first = table.width, usual.byte().argmax(dim=1, keepdim=True)

    def layer(step: int) -> np.ndarray:
        head = heads[step]
        outputs = head.weights.cpu()[: len(table.allowed) * width].T.unflatten(1, (-1, width))
        outputs = torch.nn.functional.pad(outputs, (0, 0, 0, 1))
        # A forbidden action stands for the first that is allowed.
        options = torch.arange(width).where(usual, first)
        positions = head.select(outputs.gather(2, options.expand_as(outputs)))[1]
        planned = options.gather(1, positions[:, None])
        if not ranked:
            return planned[:, 0].numpy().astype(_smallest_type(width))
        # Outputs within a tier's tolerance are a tie.
        tiers = [
            ((outputs[column] / (2 * gap)).round() if gap else outputs[column]).numpy()
            for column, gap in head.tiers
        ]
        return _ranks([(torch.arange(width) == planned).numpy(), (outputs[0] == 0).numpy(), *tiers])

    layers = list(map(layer, steps))
    if learner.recipe.layers > 1:
        every = layers[1:] or list(map(layer, range(len(heads))))
        for number, key in enumerate(table.keys):
            layers[0][number] = every[learner.usual_step(State(key))][number]
    return list(_shared(iter(layers)))


def _ranks(tiers: list[np.ndarray]) -> np.ndarray:
    """(S, A), higher for the better by the first of some tiers (S, A), and then for the earlier."""
    earliness = np.broadcast_to(-np.arange(tiers[0].shape[1]), tiers[0].shape)
    ranks = np.lexsort([earliness, *tiers[::-1]], axis=1).argsort(axis=1)
    return ranks.astype(_smallest_type(ranks.shape[1]))


def _smallest_type(count: int) -> type:
    return np.uint8 if count <= 256 else np.int32


def _shared(layers: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """With one array for equal layers in a row."""
    last = None
    for layer in layers:
        last = last if last is not None and np.array_equal(layer, last) else layer
        yield last
