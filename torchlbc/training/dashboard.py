"""Writing a run's curves and hyperparameters as TensorBoard events."""

import math
import time
from typing import Any, BinaryIO

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchlbc.learners.base import Diagnostics
from torchlbc.settings import shown
from torchlbc.training.config import option_types
from torchlbc.training.folder import flattened

#: TensorBoard's scalars are float32, so larger values are clipped to this.
_MAX_SCALAR = 3e38
#: The most time steps whose weight norms get a curve of their own.
_MAX_LAYER_CURVES = 32
#: TensorBoard opens the first two groups of tags in alphabetical order, so the main curves are
#: written a second time under these tags.
_FRONT = {
    "return/episode": "1_learning/1_return",
    "regret/cumulative": "1_learning/2_total_regret",
    "return/greedy": "1_learning/3_return_when_deployed",
    "return/best_known": "1_learning/4_best_known_return",
    "violations/total": "1_learning/5_steps_beyond_the_limit",
    "return/mean_of_100": "1_learning/6_mean_of_100_returns",
    "span/rank": "2_exploring/1_directions_covered",
}


class Dashboard:
    """Writes TensorBoard events to a binary file.

    It writes one event for each episode. SummaryWriter writes one for each scalar, which takes ten
    times as long, and does so from a thread, where a checkpoint could not know the file's length.
    """

    def __init__(self, file: BinaryIO, episodes: int) -> None:
        """Begin a file that goes on after `episodes`. An open TensorBoard drops any later ones."""
        self.records = RecordWriter(file)
        self._write(file_version="brain.Event:2")
        # TensorBoard ignores the first start that it reads, and earlier files may have none.
        for _ in range(2):
            self._write(step=episodes + 1, session_log=SessionLog(status=SessionLog.START))

    def describe(self, settings: dict[str, Any]) -> None:
        """Write the run's hyperparameters, once for a run."""
        # If no run lists the experiment's columns, TensorBoard shows those of every run.
        _columns, *session = summary.hparams(_hyperparameters(settings), {})
        for each in session:
            self._write(summary=each)

    def log(self, episode: int, scalars: dict[str, float | None]) -> None:
        """Write an episode's scalars, leaving out those that are None or not finite."""
        scalars = scalars | {_FRONT[tag]: scalars[tag] for tag in _FRONT if tag in scalars}
        values = [
            Summary.Value(tag=tag, simple_value=max(-_MAX_SCALAR, min(value, _MAX_SCALAR)))
            for tag, value in scalars.items()
            if value is not None and math.isfinite(value)
        ]
        self._write(step=episode, summary=Summary(value=values))

    def _write(self, **fields: Any) -> None:
        self.records.write(Event(wall_time=time.time(), **fields).SerializeToString())


def _hyperparameters(settings: dict[str, Any]) -> dict[str, Any]:
    """Return a run's row of the HParams tab.

    A column sorts only if it has one type, so an option that may be a word or null is always text.
    """
    types = option_types() | {"horizon": {int}}  # The horizon is null only until a run begins.
    # HParams shows five columns at first, and its capital letter puts this one among them.
    row = {"Agent and seed": f"{settings['agent']['kind']}, {settings['seed']}"}
    for key, value in flattened(settings).items():
        if key == "resume" or key.startswith("run."):
            continue
        if key in types and (types[key] <= {int, float} or types[key] == {bool}):
            row[key] = value
        else:
            row[key] = shown(value).encode(errors="backslashreplace").decode()
    return row


def layer_norms(plan: Diagnostics, horizon: int) -> dict[str, float | None]:
    """Return log10 of the weights' norms at evenly spaced steps, their maximum and their range."""
    if plan.log10_norms is None:
        return {}
    tiers = plan.tier_norms()
    scalars: dict[str, float | None] = {}
    perturbed_norms = [plan.log10_norms(horizon - 1)[1]]
    for step in range(0, horizon, math.ceil(horizon / _MAX_LAYER_CURVES)):
        fitted, perturbed = plan.log10_norms(step)
        layer = f"h{step + 1:0{len(str(horizon))}}"
        scalars[f"log10_norm_fitted/{layer}"] = fitted
        scalars[f"log10_norm_perturbed/{layer}"] = perturbed
        scalars[f"log10_norm_tier/{layer}"] = tiers.get(step, -math.inf)
        perturbed_norms.append(perturbed)
    if nonzero := [norm for norm in perturbed_norms if norm is not None and norm > -math.inf]:
        scalars["2_exploring/2_log10_largest_norm"] = max(nonzero)
        scalars["2_exploring/3_log10_blow_up"] = max(nonzero) - min(nonzero)
    return scalars
