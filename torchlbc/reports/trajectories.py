"""The picture of one episode: observations, actions and rewards, for each of several policies."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlbc.experience.rollout import Episode
from torchlbc.features.base import FeatureMap
from torchlbc.spaces.pictures import is_picture
from torchlbc.spaces.structure import ARRAY_SPACES, key_in, on_host, without_mask

_MAX_ENTRIES = 24  # At most this many entries of the observation are drawn, and of the action.
_COLUMNS = 4
_MARGIN = "margin (above 0 is beyond the limit)"
# A baseline may diverge, so a panel shows at most this many times the first curve's range on
# either side of it.
_MAX_MARGIN = 3.0


def draw_trajectories(features: FeatureMap, episodes: Mapping[str, Episode]) -> Figure:
    """Draw a panel for each entry, with a curve for each episode. The first one stands out."""
    curves = {label: _curves(features, episode) for label, episode in episodes.items()}
    names = list(next(iter(curves.values())))
    columns = min(len(names), _COLUMNS)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(3.6 * columns, 2.3 * rows + 0.5), layout="constrained")
    for index, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, index + 1)
        _draw_panel(axes, name, [each[name] for each in curves.values()])
    labels = [f"{label}: return {math.fsum(x.rewards):.4g}" for label, x in episodes.items()]
    figure.legend(figure.axes[0].lines, labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _curves(features: FeatureMap, episode: Episode) -> dict[str, np.ndarray]:
    """Return each panel's title and its values over the episode."""
    observation_space = without_mask(features.observation_space)
    # An environment may give anything as its terminal observation.
    observed = [x for x, state in zip(episode.observations, episode.states, strict=True) if state]
    observations = list(_entries("observation", observation_space, observed))
    actions = list(_entries("action", features.actions.space, episode.env_actions))
    curves = dict(observations[:_MAX_ENTRIES] + actions[:_MAX_ENTRIES])
    curves["reward"] = np.array(episode.rewards)
    return curves | ({_MARGIN: np.array(episode.margins)} if episode.margins else {})


def _entries(name: str, space: spaces.Space, values: Sequence) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the values of each number in a space. Pictures and texts are left out."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        keyed: Any = space.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, part in keyed:
            yield from _entries(f"{name}[{key!r}]", part, [x[key_in(x, key)] for x in values])
    elif isinstance(space, ARRAY_SPACES) and not is_picture(space):
        rows = np.array([np.ravel(on_host(each)) for each in values], dtype=float)
        for index, column in enumerate(rows.T):
            yield (f"{name}[{index}]" if rows.shape[1] > 1 else name), column


def _draw_panel(axes: Axes, name: str, curves: list[np.ndarray]) -> None:
    # An action and its reward hold for a whole step.
    style = "default" if name.startswith("observation") else "steps-post"
    first, *others = curves
    axes.plot(first, drawstyle=style, linewidth=1.8, zorder=3, marker="." * (len(first) == 1))
    for curve in others:
        axes.plot(curve, drawstyle=style, linewidth=1.0, alpha=0.7, marker="." * (len(curve) == 1))
    if margin := _MAX_MARGIN * np.ptp(first):
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, first.min() - margin), min(high, first.max() + margin))
    if name == _MARGIN:
        axes.axhline(0, color="black", linestyle="--", linewidth=1.0)
    axes.set_title(name, fontsize="medium", parse_math=False)
    axes.set_xlabel("step")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
