"""Features of where an action is predicted to lead."""

import math
from typing import NamedTuple

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, Scorer
from torchlbc.learners.kernel.kernels import matern, matern_slopes, spanning_centres
from torchlbc.learners.kernel.regressor import KernelRegressor, reciprocal, spread_of
from torchlbc.spaces.layout import entry_bounds

#: Each finite action is an input of its own to the predictions.
MOST_ACTIONS = 64
_CENTRES, _MODEL_BUMPS = 300, 200
_FEWEST_LIVE_STEPS, _PROBED_STATES = 3, 400
# How far a stretched metric goes: the floor under the covariance's eigenvalues, the floor under
# those of the value's gradients, and the power of the latter.
_COVARIANCE_FLOOR, _SLOPE_FLOOR, _SLOPE_POWER = 0.1, 0.02, 0.25
_SHORTEST_STRIDE = 0.1


class Steps(NamedTuple):
    """Observations (n, k), actions, rewards (n,), the next observations, and which terminated."""

    codes: Tensor
    actions: Tensor
    rewards: Tensor
    following: Tensor
    terminal: Tensor


class Afterstates(DenseFeatures):
    """φ(s, a) = (ψ(f̂(s, a)), 1, r̂(s, a)), where f̂ and r̂ predict the next observation and reward.

    ψ are bumps on states that have been met. If the dynamics are deterministic and f̂ is right, any
    V(s′) in the span of ψ is linear in φ. All of it is set by `lay_out`, from standardised data, so
    the observations' units and bounds do not matter.
    """

    mean: Tensor
    inverse_spread: Tensor
    metric: Tensor
    centres: Tensor
    #: For each entry of a continuous action, the change that moves the state by about its spread.
    strides: Tensor
    middle: Tensor
    inverse_radius: Tensor

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        actions, entries = self.actions, len(entry_bounds(observation_space)[0])
        if actions.count > MOST_ACTIONS:
            raise InputError(
                f"features=adaptive takes up to {MOST_ACTIONS} finite actions, but there are "
                f"{actions.count}. Use a floating-point Box of actions, or features=auto."
            )
        if not (actions.high - actions.low).isfinite().all():
            raise InputError(
                f"The actions {action_space} have no finite bounds, so Q may have no maximum. "
                "Declare their bounds, or use features=quadratic for a linear-quadratic task."
            )
        inputs = entries + (actions.count or len(actions.low))
        # One fit for both: where the reward is a measure of progress, their errors then agree.
        self.model = KernelRegressor(inputs, entries + 1, _MODEL_BUMPS)
        shapes = {
            "mean": (entries,),
            "inverse_spread": (entries,),
            "metric": (entries, entries),
            "centres": (0, entries),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        radius = (actions.high - actions.low) / 2
        self.register_buffer("strides", radius.clone())
        self.register_buffer("middle", actions.low + radius, persistent=False)
        self.register_buffer("inverse_radius", reciprocal(radius), persistent=False)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return len(self.centres) + 2

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        arrivals, rewards = self._predicted(codes, actions)
        bumps = matern(arrivals @ self.metric, self.centres)
        return torch.cat([bumps, torch.ones_like(rewards), rewards], dim=1)

    def scorer(self, codes: Tensor, actions: Tensor | slice, keep: bool) -> Scorer:
        if isinstance(actions, slice):
            actions = torch.arange(actions.start, actions.stop, device=codes.device)
        return self.scorer_of(codes, actions.expand(len(codes), -1))

    def inputs(self, codes: Tensor, actions: Tensor) -> Tensor:
        """Standardised observations, beside one-hot actions or ones scaled to [−1, 1]."""
        if self.actions.finite:
            scaled = torch.nn.functional.one_hot(actions, self.actions.count).double()
        else:
            scaled = (actions - self.middle) * self.inverse_radius
        return torch.cat([self._standardised(codes), scaled], dim=1)

    def slopes(self, codes: Tensor, weights: Tensor) -> Tensor:
        """The gradient (n, k) of the value that weights (d,) give to arriving in observations."""
        points = self._standardised(codes) @ self.metric
        slopes = matern_slopes(points, self.centres, weights[:-2])
        return slopes @ self.metric.T * self.inverse_spread

    def predict_from(self, steps: Steps, generator: torch.Generator) -> None:
        """Standardise by these steps, and fit f̂ and r̂. `lay_out` must follow."""
        seen = torch.cat([steps.codes, steps.following[~steps.terminal]])
        self.mean, self.inverse_spread = seen.mean(dim=0), reciprocal(spread_of(seen))
        inputs, live = self.inputs(steps.codes, steps.actions), ~steps.terminal
        changes = ((steps.following - steps.codes) * self.inverse_spread).where(live[:, None], 0.0)
        # A last step's reward is often a prize or a penalty, which ψ is left to place.
        rows = live | (live.sum() < _FEWEST_LIVE_STEPS)
        outputs = torch.cat([changes, steps.rewards[:, None]], dim=1)
        self.model.fit(inputs[rows], outputs[rows], generator)
        if not self.actions.finite:
            self._measure_strides(steps.codes[:: len(inputs) // _PROBED_STATES + 1])

    def lay_out(
        self, steps: Steps, width: float, slopes: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        """Centre ψ on these steps, with bumps `width` times as wide as a typical distance's half.

        Given the `slopes` (n, k) of an earlier value function, distances are stretched where the
        data is thin and where that value changes. Returns T (m, m), which makes ψ·T orthonormal.
        """
        arrivals = self._predicted(steps.codes, steps.actions)[0]
        centred = arrivals - arrivals.mean(dim=0)
        covariance = centred.T @ centred / len(centred)
        metric = torch.eye(len(covariance)).to(covariance)
        if slopes is not None:
            metric = _power(covariance, _COVARIANCE_FLOOR, -0.5)
            slopes = torch.linalg.solve(metric, (slopes * reciprocal(self.inverse_spread)).T).T
            # Without the root, the few slopes on a cliff would drown all the others.
            slopes = slopes * reciprocal(slopes.norm(dim=1, keepdim=True).sqrt())
            if total := float(slopes.square().sum()):
                outer = slopes.T @ slopes * (len(metric) / total)
                metric = metric @ _power(outer, _SLOPE_FLOOR, _SLOPE_POWER)
        size = math.sqrt(max(float((metric.T @ covariance @ metric).trace()), 0.0) / 2) or 1.0
        self.metric = (metric / (size * width)).contiguous()
        points = arrivals @ self.metric
        self.centres, whitening = spanning_centres(points, matern, _CENTRES, generator)
        self.revise()
        return whitening

    def _standardised(self, codes: Tensor) -> Tensor:
        return (codes - self.mean) * self.inverse_spread

    def _predicted(self, codes: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """f̂ (n, k), standardised, and r̂ (n, 1)."""
        outputs = self.model(inputs := self.inputs(codes, actions))
        return inputs[:, : codes.shape[1]] + outputs[:, :-1], outputs[:, -1:]

    def _measure_strides(self, codes: Tensor) -> None:
        radius, moves = reciprocal(self.inverse_radius), []
        for push in radius.diag():
            ends = [(self.middle + sign * push).expand(len(codes), -1) for sign in (1, -1)]
            there, back = (self._predicted(codes, each)[0] for each in ends)
            moves.append((there - back).square().sum(dim=1).mean().sqrt() / 2)
        self.strides = radius * torch.stack(moves).reciprocal().clamp(_SHORTEST_STRIDE, 1.0)


def _power(matrix: Tensor, floor: float, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * (values.clamp(min=0) + floor) ** exponent @ vectors.T
