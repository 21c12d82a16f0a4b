"""What the tests of the mathematics need to see of an agent beyond its public interface.

Everything comes out as NumPy arrays, and weights are on φ.
"""

from collections import defaultdict
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

from torchlbc.agents.strategy import Layer


class Planned(NamedTuple):
    """One layer of a plan: θ̂, θ̄ and ω̄ (d,), and the normal draws (d,) that it made, or None."""

    fitted: np.ndarray
    perturbed: np.ndarray
    rewards: np.ndarray
    value_draw: np.ndarray | None
    reward_draw: np.ndarray | None


def next_plan(agent):
    """For each step, the layer that the next episode will follow; of tiered weights, the last tier.

    The agent's state does not change.
    """
    draws, normal = defaultdict(list), Layer.normal

    def recorded(layer, count=None):
        drawn = normal(layer, count)
        draws[layer.step].append(drawn[:, 0].numpy().copy())
        return drawn

    with mock.patch.object(Layer, "normal", recorded):
        agent.begin_episode()
    plan, layers = agent._plans["explore"], []
    for step, head in enumerate(plan.heads):
        fitted, perturbed = (
            _on_features(agent, weights[step])[:, -1] for weights in (plan.fitted, plan.perturbed)
        )
        # The first layer to be planned from a data set draws for its rewards, before its values.
        first = step == agent.horizon - 1 or len(agent.memories) > 1
        reward_draw = draws[step].pop(0) if first and plan.reward_sigma and draws[step] else None
        value_draw = draws[step].pop() if draws[step] else None
        rewards = head.weights[:, -1].numpy() - perturbed
        layers.append(Planned(fitted, perturbed, rewards, value_draw, reward_draw))
    return layers


def whitening(agent):
    """The T (d, d) of the coordinates x = φ·T in which the draws are made."""
    return agent.whitening.matrix.numpy()


def reward_root(agent, step):
    """The square root (d, d) of Σ⁻¹, at λ = 1, that takes a step's reward draw to its noise."""
    memory = agent.memories[step]
    return _on_features(agent, memory.spread(torch.eye(memory.dim, dtype=torch.float64), 1.0))


def _on_features(agent, weights):
    return agent.memories[0].basis.on_features(weights).numpy()
