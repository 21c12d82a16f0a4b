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
# TensorBoard opens the first two groups of tags in the order of the alphabet. These curves are
# therefore written a second time, under names that come first.
_FRONT = {
    "return/episode": "1_learning/1_return",
    "regret/cumulative": "1_learning/2_total_regret",
    "return/greedy": "1_learning/3_return_when_deployed",
    "return/best_known": "1_learning/4_best_known_return",
    "span/rank": "2_exploring/1_directions_covered",
}
_LARGEST_NORM, _BLOW_UP = "2_exploring/2_log10_largest_norm", "2_exploring/3_log10_blow_up"
_CHARTS = {
    "1. Learning": {
        "Return": ["return/episode", "return/greedy", "return/best_known"],
        "Total regret": ["regret/cumulative"],
        "Regret of each episode": ["regret/episode"],
    },
    "2. Exploring": {
        "Directions that the data covers": ["span/rank"],
        "Episodes that met something new": ["span/out_of_span"],
        "The most such episodes possible": ["span/bound"],
    },
    "3. Weights (log10)": {
        "Largest norm of any layer": [_LARGEST_NORM],
        "Blow-up: largest over smallest": [_BLOW_UP],
    },
    "4. Health": {
        "Bellman residual": ["fit/bellman_residual"],
        "The model's error on new episodes": ["fit/model_error"],
        "Steps a second": ["throughput/steps_per_second"],
    },
}
_LAYOUT = {
    section: {title: ["Multiline", tags] for title, tags in charts.items()}
    for section, charts in _CHARTS.items()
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
        # HParams shows five columns at first, and a capital letter puts this one among them.
        who = {"Agent and seed": f"{described['agent.kind']}, {described['seed']}"}
        _columns, *session = summary.hparams(who | described, {})
        for each in (summary.custom_scalars(_LAYOUT), *session):
            self._write(summary=each)

    def log(self, episode: int, scalars: dict[str, float | None]) -> None:
        scalars = scalars | {_FRONT[tag]: scalars[tag] for tag in _FRONT if tag in scalars}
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
    """log10 norms by layer h (from 1) and by tier, thinned to a number that a chart can show, and
    the two curves that sum them up."""
    if plan.log10_norms is None:
        return {}
    tiers, norms, sizes = plan.tier_norms(), {}, [plan.log10_norms(horizon - 1)[1]]
    for step in range(0, horizon, math.ceil(horizon / _MOST_LAYERS)):
        values = (*plan.log10_norms(step), tiers.get(step, -math.inf))
        sizes.append(values[1])
        for name, value in zip(("fitted", "perturbed", "tier"), values, strict=True):
            norms[f"log10_norm_{name}/h{step + 1:0{len(str(horizon))}}"] = value
    if sizes := [size for size in sizes if size > -math.inf]:
        norms |= {_LARGEST_NORM: max(sizes), _BLOW_UP: max(sizes) - min(sizes)}
    return norms
