"""The TensorBoard events of a run."""

import math
import time
from typing import Any, BinaryIO

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchlbc.learners.base import Diagnostics
from torchlbc.settings import shown

# Scalars are float32. Norms are logged as log10, and anything else is capped.
_LARGEST_SCALAR = 3e38
_MOST_LAYERS = 32
_LAYOUT = {
    "1. Learning": {
        "Cumulative regret": ["Multiline", ["regret/cumulative"]],
        "Regret of each episode": ["Multiline", ["regret/episode"]],
        "Return": ["Multiline", ["return/episode", "return/greedy", "return/best_known"]],
    },
    "2. Exploration": {
        "Span rank": ["Multiline", ["span/rank"]],
        "Out-of-span episodes and their bound": ["Multiline", ["span/out_of_span", "span/bound"]],
        "Bellman residual": ["Multiline", ["fit/bellman_residual"]],
    },
    "3. Parameter norms (log10)": {
        "Fitted θ, by layer": ["Multiline", ["log10_norm_fitted/.*"]],
        "Perturbed θ, by layer": ["Multiline", ["log10_norm_perturbed/.*"]],
        "Perturbed θ at layer 1, by tier": ["Multiline", ["log10_norm_tier/.*"]],
    },
    "4. Speed": {"Steps a second": ["Multiline", ["throughput/steps_per_second"]]},
}


class Dashboard:
    """Unlike SummaryWriter it has no queue, so a checkpoint can note the file's length."""

    def __init__(self, file: BinaryIO, episodes: int) -> None:
        """`episodes` are those that stand. An open TensorBoard drops any later ones that it has."""
        self.records = RecordWriter(file)
        self._write(file_version="brain.Event:2")
        # It ignores the first start that it reads, and a run's earlier files may have none.
        for _ in range(2):
            self._write(step=episodes + 1, session_log=SessionLog(status=SessionLog.START))

    def describe(self, described: dict[str, Any]) -> None:
        """The layout and the hyperparameters, once for a run."""
        # Given lists of columns, TensorBoard takes one run's. Given none, it joins every run's.
        _columns, *session = summary.hparams(described, {})
        for each in (summary.custom_scalars(_LAYOUT), *session):
            self._write(summary=each)

    def log(self, episode: int, scalars: dict[str, float | None]) -> None:
        values = [
            Summary.Value(tag=tag, simple_value=max(-_LARGEST_SCALAR, min(value, _LARGEST_SCALAR)))
            for tag, value in scalars.items()
            if value is not None and math.isfinite(value)
        ]
        self._write(step=episode, summary=Summary(value=values))

    def _write(self, **fields: Any) -> None:
        self.records.write(Event(wall_time=time.time(), **fields).SerializeToString())


def hyperparameters(values: dict[str, Any], types: dict[str, set[Any]]) -> dict[str, Any]:
    """A column sorts only if it has one type, so what may be a word or null is always text."""
    return {
        key: value
        if key in types and (types[key] <= {int, float} or types[key] == {bool})
        else shown(value).encode(errors="backslashreplace").decode()
        for key, value in values.items()
        if not key.startswith("run.")
    }


def layer_norms(plan: Diagnostics, horizon: int) -> dict[str, float]:
    """log10 norms by layer h (from 1) and by tier, thinned to a number that a chart can show."""
    if plan.log10_norms is None:
        return {}
    tiers, norms = plan.tier_norms(), {}
    for step in range(0, horizon, math.ceil(horizon / _MOST_LAYERS)):
        values = (*plan.log10_norms(step), tiers.get(step, -math.inf))
        for name, value in zip(("fitted", "perturbed", "tier"), values, strict=True):
            norms[f"log10_norm_{name}/h{step + 1:0{len(str(horizon))}}"] = value
    return norms
