"""What an agent needs from a feature map."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchlbc.envs.conventions import kept
from torchlbc.errors import InputError
from torchlbc.spaces.actions import State
from torchlbc.spaces.kinds import action_set
from torchlbc.spaces.layout import ObservationCodec, batch_size, is_continuous
from torchlbc.support.recording import recording
from torchlbc.support.stateful import Stateful
from torchlbc.support.tf32 import without_tf32

FLOAT64_EPS = torch.finfo(torch.float64).eps
FLOAT32_EPS = torch.finfo(torch.float32).eps
_CACHED_NUMBERS = 2**25
_DISTINCT_ACTIONS = 1000

# Maps weights (d, K) to the outputs (K, n, C) of n states with C actions each.
Scorer = Callable[[Tensor], Tensor]


class _Remembering(type):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        # The caller may go on to change an array or a list, and a checkpoint must not follow.
        def own(value: Any) -> Any:
            return kept(value) if isinstance(value, np.ndarray | Tensor | list) else value

        args, kwargs = tuple(map(own, args)), {key: own(each) for key, each in kwargs.items()}
        module = super().__call__(*args, **kwargs)
        module.__dict__["arguments"] = (args, kwargs)
        return module


class Rebuildable(nn.Module, metaclass=_Remembering):
    """A module that keeps a copy of its arguments, so that a checkpoint can describe it as data."""

    by_name: ClassVar[dict[str, type["Rebuildable"]]] = {}
    arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torchlbc."):
            Rebuildable.by_name[cls.__name__] = cls


class FeatureMap(Stateful, Rebuildable):
    """φ(s, a), in two stages, so that work on a state is done once: `encode`, then `pair`."""

    dim: int
    #: The relative rounding error of the features, which rank decisions follow.
    precision: float = FLOAT64_EPS
    #: Observations that are known to occur, where a sample of the space might be unlike them.
    examples: Sequence[Any] = ()
    #: The environment's items, if a net's map was made from them. A checkpoint keeps them.
    source_items: Any = None
    #: Whether the map is meant to be Bellman complete even though observations are continuous.
    complete: ClassVar[bool] = False
    #: Whether completeness needs backups to maximise over all actions, ignoring their bounds.
    unbounded_backups: ClassVar[bool] = False
    #: Whether plans keep to each state's constraints, even where the actions are not listed.
    plans_within_constraints: ClassVar[bool] = False

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__()
        self.observation_space = observation_space
        self.actions = action_set(action_space)

    @property
    def device(self) -> torch.device:
        return self.actions.low.device

    @property
    def noise_share(self) -> float:
        """The share of the rewards' scatter that the automatic σ_R starts from.

        The best of A noisy estimates lies several deviations above its mean, so the share falls
        like 1/log A. It stops at 1,000 actions, since further ones are near-copies of those.
        """
        count = self.actions.count or (_DISTINCT_ACTIONS if self.actions.mask_size else 1)
        return 2 / max(2.0, math.log(min(count, _DISTINCT_ACTIONS)))

    @property
    def numbers_per_pair(self) -> int:
        """How many numbers a scorer holds for each state and action."""
        return self.dim

    def encode(self, observation: Any) -> Any:
        """One observation's code. Taking one at a time keeps codes independent of batching."""
        raise NotImplementedError

    def perceive(self, observation: Any, info: dict[str, Any]) -> State:
        """The state, with the actions that the info or else the observation itself allows."""
        return self.actions.perceived(
            self.encode(observation), observation, info, self.encode_actions
        )

    def encode_actions(self, values: Any, count: int | None = None) -> Tensor:
        """A batch of the environment's actions, of `count` if given, in the form for `pair`."""
        return self.actions.from_values(values, count)

    def sample_actions(self, count: int) -> Tensor:
        """Some actions for `pair`, the same at every call."""
        return self.actions.sample(count, torch.Generator().manual_seed(0))

    def stack(self, codes: Sequence[Any]) -> Tensor:
        """The batch (n, k) of some codes."""
        return torch.stack(list(codes))

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        """φ (n, d) in float64, for codes (n, k) and actions as `ActionSet` writes them."""
        raise NotImplementedError

    def knows(self, code: Any, dim: int | None = None) -> bool:
        """Whether weights, of today's or an earlier `dim`, cover this state. Tables grow."""
        return True

    def require_familiar(self, observation: Any) -> None:
        """Raise if an unknown observation is more likely a mistake than a new state."""

    def note(self, observation: Any) -> None:
        """Learn what the environment's own observations are like."""

    def known_mask(self, code: Any) -> Tensor | None:
        """The actions (C,) that were allowed in this state, if the map remembers."""
        return None

    def register(self, states: Sequence[State]) -> list[Any]:
        """Learn that these states exist. Returns the codes whose mask was different before."""
        return []

    def locator(self, codes: Tensor) -> Callable[[Any], int | None] | None:
        """A look-up of a code's position among `codes`; None where states hardly ever recur."""
        if is_continuous(self.observation_space):
            return None
        positions = {code.tobytes(): at for at, code in enumerate(codes.cpu().numpy())}
        return lambda code: (
            positions.get(code.to(codes.dtype).cpu().numpy().tobytes())
            if torch.can_cast(code.dtype, codes.dtype)
            else None
        )

    def restrict(self, weights: Tensor) -> Tensor:
        """Move weights (d, K) into the set on which the map is Bellman complete."""
        return weights

    def scorer(self, codes: Tensor, actions: Tensor | slice, keep: bool) -> Scorer:
        """Scores listed actions: a range for all states, indices (n, C) or offers (n, C, m).

        With `keep` the features are computed now and held; without, at each call.
        """
        if isinstance(actions, Tensor) and actions.ndim == 3:
            compute = functools.partial(self.scorer_of, codes, actions)
            return compute() if keep else lambda weights: compute()(weights)
        if isinstance(actions, slice):
            actions = torch.arange(actions.start, actions.stop, device=codes.device)
        indices = actions.expand(len(codes), -1)

        def build() -> Tensor:
            blocks = [self._block(*each) for each in zip(codes, indices, strict=True)]
            return (blocks[0] if len(blocks) == 1 else torch.cat(blocks)).T

        held = build() if keep else None
        if held is not None and len(codes) > 1:
            # Every layer of a plan reads it, which is nearly twice as fast a feature at a time.
            held = held.contiguous()

        def score(weights: Tensor) -> Tensor:
            columns = build() if held is None else held
            return (weights.T @ columns).reshape(-1, *indices.shape)

        return score

    def scorer_of(self, codes: Tensor, actions: Tensor) -> Scorer:
        """For C actions (n, C) or (n, C, m) in each state, all computed in one batch."""
        count = actions.shape[1]
        columns = self.pair(codes.repeat_interleave(count, dim=0), actions.flatten(0, 1)).T
        columns = columns.contiguous() if len(codes) > 1 else columns
        return lambda weights: (weights.T @ columns).view(-1, len(codes), count)

    def train(self, mode: bool = True) -> Self:
        """Stay in eval mode: dropout or batch statistics would make φ no function of (s, a)."""
        return super().train(False)

    def _block(self, code: Tensor, actions: Tensor) -> Tensor:
        """φ (C, d) of one state. Always computed alone, so a cold cache gives the same bits."""
        blocks: dict[bytes, Tensor] = self.cached("blocks", None, dict)
        key = code.cpu().numpy().tobytes() + actions.cpu().numpy().tobytes()
        block = blocks.pop(key, None)
        if block is None:
            block = self.pair(code.expand(len(actions), -1), actions)
            # The constant stands for a tensor's own overhead, which tiny blocks are mostly.
            most = _CACHED_NUMBERS // (block.numel() + len(code) + 256)
            while len(blocks) > most:
                del blocks[next(iter(blocks))]
        blocks[key] = block
        return block


class DenseFeatures(FeatureMap):
    """A feature map whose codes are float64 rows, by default the flattened observation."""

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        self.codec = ObservationCodec(observation_space)

    def encode(self, observation: Any) -> Tensor:
        return self.codes_of(self.codec.flatten(observation).to(self.device)[None])[0]

    def codes_of(self, flattened: Tensor) -> Tensor:
        """Codes (n, k) for flattened observations."""
        return flattened

    def embed(self, observations: Any) -> Tensor:
        """Codes (n, k) for a batch of observations."""
        return observations.reshape(len(observations), -1).double()

    def forward(self, observations: Any, actions: Any) -> Tensor:
        """φ (n, d) for batches of observations and actions in the environment's own terms."""
        count = batch_size(self.observation_space, observations, "observations")
        return self.pair(self.embed(observations), self.encode_actions(actions, count))


def input_dtype(module: Any) -> torch.dtype | None:
    """The floating-point type that a module computes in, if its tensors show one."""
    tensors = [*module.parameters(), *module.buffers()] if isinstance(module, nn.Module) else []
    return next((each.dtype for each in tensors if each.is_floating_point()), None)


def device_of(*parts: Any) -> torch.device:
    """Where the first of some modules or tensors that is not on the CPU lies, if any."""
    tensors = [each for each in parts if isinstance(each, Tensor)]
    for module in (each for each in parts if isinstance(each, nn.Module)):
        tensors += [*module.parameters(), *module.buffers()]
    return next((each.device for each in tensors if each.device.type != "cpu"), torch.device("cpu"))


def precision_of(values: Tensor, module: Any = None) -> float:
    """The relative rounding error of a module's outputs, even if they were widened afterwards."""
    dtypes = [values.dtype, input_dtype(module) or torch.float64]
    precision = max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)
    sample = values[:4096].double()
    # Short binary fractions fit float32 without having been rounded.
    widened = (sample.float() == sample).all() and (sample * 1024).frac().any()
    return max(precision, FLOAT32_EPS) if widened else precision


def called(module: Callable[..., Any], *batches: Any) -> Any:
    """What a user's module returns for copies of some batches, which it is free to change."""
    try:
        with without_tf32():
            return module(*tree_map_only(Tensor, Tensor.clone, batches))
    except InputError:
        raise
    except Exception as error:  # The module is the user's, and may raise anything.
        given = tree_map_only(Tensor, lambda each: f"{each.dtype} {tuple(each.shape)}", batches)
        raise InputError(
            f"The feature module raised {type(error).__name__}: {error}. It was given the batches "
            f"{str(given)[:200]}. It must take any batch from its spaces; Discrete values are long."
        ) from error


def checked_output(
    output: Any, count: int, dim: int | None, inputs: Callable[[int], str]
) -> Tensor:
    """A module's output, once it is known to be a finite (count, dim) matrix.

    `inputs` describes the input of a row, for the message.
    """
    if recording():
        return output
    if not isinstance(output, Tensor):
        raise InputError(f"The feature map returned {type(output).__name__}, expected a tensor.")
    if output.ndim != 2 or len(output) != count or output.shape[1] != (dim or output.shape[1] or 1):
        raise InputError(
            f"The feature map returned shape {tuple(output.shape)}, expected "
            f"({count}, {dim or 'd'}). Return one row for each input, always of the same length."
        )
    if not output.isfinite().all():
        row = int((~output.isfinite()).any(dim=1).nonzero()[0])
        raise InputError(
            f"The feature map returned NaN or inf for {inputs(row)}. It must be finite on the "
            "whole observation and action spaces."
        )
    return output
