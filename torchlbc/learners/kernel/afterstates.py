"""Nyström features of the afterstate: the state that an action is predicted to lead to."""

import math
from dataclasses import replace

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.experience.scales import column_std, outlier_limits, reciprocal
from torchlbc.features.base import DenseFeatures, Scorer
from torchlbc.learners.kernel.config import KernelConstants
from torchlbc.learners.kernel.kernels import KernelRegressor, matern, nystrom_centres
from torchlbc.learners.kernel.replay import Batch
from torchlbc.spaces.codec import ObservationCodec
from torchlbc.spaces.structure import entry_bounds

#: The largest discrete action set that is supported. The model takes such actions one-hot.
MAX_ACTIONS = 64
# With fewer non-terminal steps than this, the model is fitted on the terminal ones too.
_MIN_NON_TERMINAL_STEPS = 3
# The effect of a continuous action is measured in at most this many states.
_STRIDE_STATES = 400


class Afterstates(DenseFeatures):
    """φ(s, a) = (ψ(f̂(s, a)), 1, r̂(s, a)), where the `model` f̂, r̂ predicts next state and reward.

    ψ are Matérn basis functions, centred on afterstates of the data. If the dynamics are
    deterministic and f̂ is right, any V(s′) in the span of ψ is linear in φ. The data is
    standardised, so units and bounds do not matter. Where that helps, the afterstate also says
    whether the step terminates and what that pays, since nothing else may tell two endings apart.

    It reads the part of an observation that is in `state_space`. If the task depends on the time
    step, the model also takes the step's embedding, which `at_steps` appends to the codes. Codes
    without it count as those of step 0.
    """

    plain = ("predicts_termination", "bc_weight")
    #: The bounds (2, k) that outliers are clipped to, or (0, k) if there are none.
    limits: Tensor
    mean: Tensor
    inverse_std: Tensor
    #: Maps standardised afterstates to the space of the kernel's `centres`.
    metric: Tensor
    centres: Tensor
    #: For each entry of a continuous action, the change that moves the state by one deviation.
    strides: Tensor
    #: An embedding (H, c) of each time step, or (0, 0) if nothing depends on the step.
    time_embedding: Tensor

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        state_space: spaces.Space | None = None,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.codec = ObservationCodec(observation_space if state_space is None else state_space)
        actions = self.actions
        actions.require_bounds()
        state_dim = len(entry_bounds(self.codec.space)[0])
        self._reset_models(state_dim + actions.width, state_dim)
        self.predicts_termination = False
        #: Predicts the logged policy's action.
        self.behaviour = KernelRegressor(state_dim, actions.width)
        #: What r̂ loses for the squared distance of an action from the logged policy's.
        self.bc_weight = 0.0
        self.register_zeros(limits=(0, state_dim), time_embedding=(0, 0))
        self.register_zeros(mean=(state_dim,), inverse_std=(state_dim,))
        self.register_zeros(metric=(state_dim, state_dim), centres=(0, state_dim))
        self.register_buffer("strides", (actions.high - actions.low) / 2)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return len(self.centres) + 2

    @property
    def time_dependent(self) -> bool:
        """Whether the model takes the time step."""
        return self.time_embedding.shape[1] > 0

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        afterstates, rewards = self._predict(codes, actions)
        basis = matern(self._kernel_points(afterstates, codes, actions), self.centres)
        return torch.cat([basis, torch.ones_like(rewards), rewards], dim=1)

    def scorer(self, codes: Tensor, actions: Tensor | slice, keep: bool) -> Scorer:
        """Return a scorer that caches no features, since each round changes them."""
        if isinstance(actions, slice):
            actions = torch.arange(actions.start, actions.stop, device=codes.device)
        return self.batch_scorer(codes, actions.expand(len(codes), -1))

    def at_steps(self, codes: Tensor, steps: Tensor | int) -> Tensor:
        """Append to codes (..., k) the embedding of their time steps (...), if the task has one."""
        if not self.time_dependent:
            return codes
        return torch.cat([codes, self.time_embedding[steps].expand(*codes.shape[:-1], -1)], dim=-1)

    def set_time_embedding(self, embedding: Tensor) -> None:
        """Take a new embedding (H, c) of the time steps. `fit_model` must follow."""
        if added := embedding.shape[1] - self.time_embedding.shape[1]:
            self._reset_models(len(self.model.inverse_scales) + added, len(self.mean))
        self.time_embedding = embedding if embedding.shape[1] else embedding[:0]
        self.to(self.mean.device)

    def fit_model(
        self, batch: Batch, generator: torch.Generator, constants: KernelConstants
    ) -> None:
        """Fit the standardisation, f̂ and r̂, with no cloning penalty. `fit_centres` must follow."""
        states = batch.codes[:, : len(self.mean)]
        continues = ~batch.terminal
        seen = torch.cat([states, batch.next_codes[continues]])
        self.limits = outlier_limits(seen)
        seen = self._clipped(seen)
        self.mean = seen.mean(dim=0)
        self.inverse_std = reciprocal(column_std(seen))
        self.bc_weight = 0.0

        inputs = self._inputs(batch.codes, batch.actions)
        changes = (self._clipped(batch.next_codes) - self._clipped(states)) * self.inverse_std
        outputs = torch.cat([changes.where(continues[:, None], 0.0), batch.rewards[:, None]], dim=1)
        # A terminal step's reward is often of another size, so it is left to `terminal_reward`.
        rows = continues | (continues.sum() < _MIN_NON_TERMINAL_STEPS)
        self.model.fit(inputs[rows], outputs[rows], generator, constants)
        enough = int(batch.terminal.sum()) >= constants.min_terminations
        self.predicts_termination = enough and self._fit_termination(inputs, batch, constants)
        if not self.actions.listable:
            self._fit_strides(batch.codes[:: len(inputs) // _STRIDE_STATES + 1], constants)

    def fit_behaviour(
        self, batch: Batch, reward: float, generator: torch.Generator, constants: KernelConstants
    ) -> None:
        """Clone the logged policy, and make leaving it cost, in units of this typical `reward`.

        Logs cannot show what actions do that they never took. So the penalty grows as the logged
        actions vary less, and is 0 if they vary as much as random ones.
        """
        states = self._standardised(batch.codes)
        actions = self.actions.coordinates(batch.actions)
        self.behaviour.fit(states, actions, generator, replace(constants, outlier=math.inf))
        random_actions = self.actions.coordinates(self.actions.sample(len(actions), generator))
        logged = float((actions - self.behaviour(states)).square().sum(dim=1).mean())
        random = float(random_actions.var(dim=0, correction=0).sum())
        excess = 1 / (logged + constants.min_bc_variance) - 1 / (random + constants.min_bc_variance)
        self.bc_weight = constants.bc_weight * reward * max(excess, 0.0)

    def fit_centres(
        self, batch: Batch, generator: torch.Generator, constants: KernelConstants
    ) -> Tensor:
        """Centre ψ on some transitions' afterstates. Return T (m, m), which whitens ψ·T."""
        afterstates, _ = self._predict(batch.codes, batch.actions)
        size = math.sqrt(float(afterstates.var(dim=0, correction=0).sum()) / 2) or 1.0
        self.metric = torch.eye(len(self.mean)).to(afterstates) / (size * constants.length_scale)
        points = self._kernel_points(afterstates, batch.codes, batch.actions)
        self.centres, whitening = nystrom_centres(points, matern, constants.centres, generator)
        self.revise()
        return whitening

    def _reset_models(self, inputs: int, state_dim: int) -> None:
        # f̂ and r̂ share one fit, so their errors agree where the reward measures progress.
        self.model = KernelRegressor(inputs, state_dim + 1)
        self.termination = KernelRegressor(inputs, 1)
        self.terminal_reward = KernelRegressor(inputs, 1)

    def _clipped(self, codes: Tensor) -> Tensor:
        return codes.clamp(*self.limits) if len(self.limits) else codes

    def _standardised(self, codes: Tensor) -> Tensor:
        return (self._clipped(codes[:, : len(self.mean)]) - self.mean) * self.inverse_std

    def _inputs(self, codes: Tensor, actions: Tensor) -> Tensor:
        """Return the model's inputs: the standardised state, the action, and any time embedding."""
        parts = [self._standardised(codes), self.actions.coordinates(actions)]
        if self.time_dependent:
            with_time = codes if codes.shape[1] > len(self.mean) else self.at_steps(codes, 0)
            parts.append(with_time[:, len(self.mean) :])
        return torch.cat(parts, dim=1)

    def _predict(self, codes: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the standardised afterstates f̂ (n, k), and r̂ (n, 1)."""
        inputs = self._inputs(codes, actions)
        outputs = self.model(inputs)
        states = inputs[:, : len(self.mean)]
        rewards = outputs[:, -1:]
        if self.bc_weight:
            deviations = self.actions.coordinates(actions) - self.behaviour(states)
            rewards = rewards - self.bc_weight * deviations.square().sum(dim=1, keepdim=True)
        return states + outputs[:, :-1], rewards

    def _kernel_points(self, afterstates: Tensor, codes: Tensor, actions: Tensor) -> Tensor:
        """Return the kernel's arguments (n, k), or (n, k + 2) with termination and its reward."""
        points = afterstates @ self.metric
        if not self.predicts_termination:
            return points
        inputs = self._inputs(codes, actions)
        terminates = self.termination(inputs).clamp(0, 1)
        return torch.cat([points, terminates, terminates * self.terminal_reward(inputs)], dim=1)

    def _fit_termination(self, inputs: Tensor, batch: Batch, constants: KernelConstants) -> bool:
        """Fit the models of termination and of its reward, and return whether to use them.

        If all terminations pay alike and their boundary is hard to fit, f̂ alone places them better.
        """
        generator = torch.Generator().manual_seed(len(inputs))
        constants = replace(constants, outlier=math.inf)  # Rare terminations are no outliers.
        terminated = batch.terminal.double()[:, None]
        self.termination.fit(inputs, terminated, generator, constants)
        rewards = batch.rewards[batch.terminal, None]
        std = column_std(rewards)
        std = std.where(std > constants.min_terminal_reward_std * rewards.abs().mean(), 0.0)
        rewards = (rewards - rewards.mean()) * reciprocal(std)
        self.terminal_reward.fit(inputs[batch.terminal], rewards, generator, constants)
        residual = (self.termination(inputs).clamp(0, 1) - terminated).square().mean()
        return bool(std > 0 or residual < constants.max_termination_residual * terminated.var())

    def _fit_strides(self, codes: Tensor, constants: KernelConstants) -> None:
        """Set the `strides` by how far each entry's two extremes move some states' afterstates."""
        radius = (self.actions.high - self.actions.low) / 2
        middle = (self.actions.low + radius).expand(len(codes), -1)
        effects = []
        for offset in radius.diag():
            highest, _ = self._predict(codes, middle + offset)
            lowest, _ = self._predict(codes, middle - offset)
            effects.append((highest - lowest).square().sum(dim=1).mean().sqrt() / 2)
        self.strides = radius * torch.stack(effects).reciprocal().clamp(constants.min_stride, 1.0)
