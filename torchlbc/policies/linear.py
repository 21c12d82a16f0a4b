"""Greedy policies for a Q-function that is linear in fixed features."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchlbc.features.base import DenseFeatures
from torchlbc.features.embeddings.action_linear import ActionLinear, Concatenation, Product
from torchlbc.features.smooth.parabolas import Parabolas
from torchlbc.oracles.heads import LinearHead, ShortestHead
from torchlbc.policies.base import Layered, PolicyInputs, masked_argmax
from torchlbc.spaces.actions import ActionSet, State

# A state's actions are scored in chunks whose features have about this many numbers.
_NUMBERS_PER_CHUNK = 2**22


class LinearPolicy(Layered):
    """Holds a plan's weights, and evaluates Q for a batch of states that are at different steps.

    Args:
        features: The feature map.
        heads: The Q-function of each step. An unknown step gets the first.
    """

    #: The weights (L, d, K) of each distinct layer.
    weights: Tensor

    def __init__(self, features: DenseFeatures, heads: Sequence[LinearHead]) -> None:
        super().__init__()
        self.features = features
        distinct = self.distinct([heads[0], *heads])
        self.register_buffer("weights", torch.stack([head.weights for head in distinct]))

    def slopes(self, inputs: PolicyInputs) -> tuple[Tensor, Tensor | None]:
        """Return the slopes (n, K, m) and any offsets (n, K, 1) of Q as a function of e(a).

        The features must be a `Product` or a `Concatenation`.
        """
        weights = self.weights[self.layers(inputs)]
        codes = inputs.codes[:, None]
        if isinstance(self.features, Product):
            slopes = codes @ weights.unflatten(1, (codes.shape[2], -1)).flatten(2)
            return slopes[:, 0].unflatten(1, (-1, weights.shape[2])).mT, None
        on_state, on_action = weights.split([codes.shape[2], self.features.action_dim], dim=1)
        return on_action.mT, (codes @ on_state).mT


class EnumeratingPolicy(LinearPolicy):
    """Scores every action, or every candidate, and takes the best."""

    #: The two tolerances and the floor (L, 3) of each layer's `ShortestHead`, if it has such heads.
    tolerances: Tensor | None

    def __init__(self, features: DenseFeatures, heads: Sequence[LinearHead]) -> None:
        super().__init__(features, heads)
        shortest = (head for head in dict.fromkeys(heads) if isinstance(head, ShortestHead))
        rows = [[head.span_tolerance, head.tolerance, head.floor] for head in shortest]
        self.register_buffer("tolerances", self.weights.new_tensor(rows) if rows else None)
        #: Whether Q is linear in an action embedding, so that no pair's features are needed.
        self.factorised = isinstance(features, Product | Concatenation)
        self.chunk_size = max(1, _NUMBERS_PER_CHUNK // features.dim)
        count = features.actions.count
        pairs = 1 if self.factorised else min(max(count, 1), self.chunk_size)
        self.numbers_per_state = self.weights.shape[2] * (count + features.dim)
        self.numbers_per_state += pairs * features.dim

    def encode_candidates(self, candidates: Tensor) -> Tensor:
        if not isinstance(self.features, ActionLinear):
            return candidates
        embeddings = self.features.embed_if_offered(candidates.flatten(0, 1))
        return embeddings.unflatten(0, candidates.shape[:2])

    def act(
        self, actions: ActionSet, states: Sequence[State], steps: list[int], memories: list[dict]
    ) -> Sequence[Tensor]:
        """Score only the allowed actions, which may be a tiny part of a catalogue."""
        lists = [state.allowed for state in states if state.allowed is not None]
        if not actions.count or len(lists) < len(states):
            return super().act(actions, states, steps, memories)
        padded = nn.utils.rnn.pad_sequence(lists, batch_first=True, padding_value=-1)
        padded = padded.where(padded >= 0, padded[:, :1])
        inputs = PolicyInputs(torch.stack([state.code for state in states]), candidates=padded)
        return padded.gather(1, self.run(inputs, steps, memories)[:, None])[:, 0].unbind()

    def forward(self, inputs: PolicyInputs) -> Tensor:
        outputs = self._all_outputs(inputs)
        if inputs.masks is None:
            return self._best(inputs, outputs)
        # Each forbidden action is replaced by the first allowed one, so it can win no tie-break.
        first = inputs.masks.float().argmax(dim=1, keepdim=True)
        options = torch.arange(outputs.shape[2], device=first.device).where(inputs.masks, first)
        positions = self._best(inputs, outputs.gather(2, options.expand_as(outputs)))
        return options.gather(1, positions[:, None])[:, 0]

    def _best(self, inputs: PolicyInputs, outputs: Tensor) -> Tensor:
        if self.tolerances is None:
            return outputs[0].argmax(dim=1)
        span_tolerance, q_tolerance, _ = self.tolerances[self.layers(inputs)].chunk(3, dim=1)
        return ShortestHead.best(outputs, span_tolerance, q_tolerance)

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        outputs = self._all_outputs(inputs)
        if self.tolerances is None:
            return outputs[0]
        # As in planning, an action outside the data's span is worth at most the floor.
        span_tolerance, _, floor = self.tolerances[self.layers(inputs)].chunk(3, dim=1)
        return outputs[-1].where(outputs[0].abs() <= span_tolerance, outputs[-1].minimum(floor))

    def greedy_actions(self, inputs: PolicyInputs, values: Tensor) -> Tensor:
        return masked_argmax(values, inputs.masks) if self.tolerances is None else self(inputs)

    def _all_outputs(self, inputs: PolicyInputs) -> Tensor:
        """Return the outputs (K, n, C) of the candidates if there are any, or of all actions."""
        actions = inputs.candidates
        if actions is None and self.factorised:
            return self._of_embeddings(inputs, self.features.items)
        if actions is None:
            every = torch.arange(self.features.actions.count, device=inputs.codes.device)
            actions = every.expand(inputs.codes.shape[0], -1)
        if actions.ndim == 3:  # An exported file takes offered lists of any length.
            return self._outputs(inputs, actions)
        chunks = actions.split(self.chunk_size, dim=1)
        return torch.cat([self._outputs(inputs, chunk) for chunk in chunks], dim=2)

    def _outputs(self, inputs: PolicyInputs, actions: Tensor) -> Tensor:
        """Return the heads' outputs (K, n, C) for C actions (n, C, …) in each state."""
        if self.factorised:
            embeddings = self.features.embed_actions(actions.flatten(0, 1))
            return self._of_embeddings(inputs, embeddings.unflatten(0, actions.shape[:2]))
        codes = inputs.codes[:, None].expand(-1, actions.shape[1], -1).flatten(0, 1)
        rows = self.features.pair(codes, actions.flatten(0, 1)).unflatten(0, actions.shape[:2])
        return (rows @ self.weights[self.layers(inputs)]).permute(2, 0, 1)

    def _of_embeddings(self, inputs: PolicyInputs, embeddings: Tensor) -> Tensor:
        """Return the outputs (K, n, C) of shared embeddings (C, m), or each state's (n, C, m)."""
        slopes, offsets = self.slopes(inputs)
        outputs = (slopes.contiguous().to(embeddings.dtype) @ embeddings.mT).double()
        return (outputs if offsets is None else outputs + offsets).transpose(0, 1)


class ParabolaPolicy(LinearPolicy):
    """Maximises in closed form a Q that is a parabola in each entry of a continuous action."""

    def forward(self, inputs: PolicyInputs) -> Tensor:
        parabolas = self.features.action_module
        assert isinstance(parabolas, Parabolas)
        peaks = parabolas.maximise(self.slopes(inputs)[0][:, 0])[0]
        return peaks.clamp(self.features.actions.low, self.features.actions.high)
