"""Bringing an earlier release's checkpoint or `state_dict()` up to date, one format at a time."""

from typing import Any

import torch

from torchlbc.features.description import describe, rebuild
from torchlbc.migration import kernel, lsvi, neural, search
from torchlbc.migration.state import StoredState, renamed
from torchlbc.spaces.pictures import picture_layout
from torchlbc.support.stateful import from_bytes, zeros

_MEMORY = r"^(learner\.memories\.\d+\.)"
_RENAMED_IN_2 = {
    r"^(memories|rewards|whitening|planner)\.": r"learner.\1.",
    r"\.planner\.": ".oracles.",
}
_RENAMED_IN_3 = {
    r"^learner\.store\.": "learner.replay.",
    r"^(learner\.replay\.)replies$": r"\1next_actions",
    rf"{_MEMORY}(codes|actions|rewards|counts|lengths|next_states.*)$": r"\1store.\2",
    rf"{_MEMORY}(visits|successor|first_\w+|timed\..*)$": r"\1graph.\2",
    rf"{_MEMORY}sums\.(factor|gram|moments|active)$": r"\1\2",
    rf"{_MEMORY}ahead$": r"\1store.following",
    rf"{_MEMORY}lists\.lengths$": r"\1store.list_lengths",
    rf"{_MEMORY}lists\.rows$": r"\1store.list_entries",
    r"^(learner\..*)next_states\.codes$": r"\1following",
    r"^(learner\..*)next_states\.terminal$": r"\1terminal",
    r"^learner\.held$": "learner.held.weights",
    r"^learner\.held_norms$": "learner.held.norms",
    r"^learner\..*((next_states|sums|lists)\._extra_state|\.digests)$": None,
}
# The agent's plain values that format 4 keeps in its monitor.
_MONITORED = (
    "contradictions",
    "out_of_span_episodes",
    "expects_whole_numbers",
    "new_starts",
    "last_new_start",
    "first_returns",
)
_LEARNERS = {"lsvi": lsvi, "search": search, "kernel": kernel, "neural": neural}


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint in today's format."""
    content = content | {"state": migrated_state(content["state"])}
    if content["version"] < 3:
        content = _checkpoint_from_version_2(content)
    if content["version"] < 4:
        content = _with_picture_layouts(content) | {"controller": False, "limit": None}
        if (learner := content["learner"])["ours"]:
            constants = constants_from_version_3(learner["name"], learner["constants"])
            content = content | {"learner": learner | {"constants": constants}}
    return content


def constants_from_version_3(learner: str, constants: dict[str, Any]) -> dict[str, Any]:
    """Give today's names to a built-in learner's constants, from a checkpoint or a run's config."""
    return renamed(constants, _LEARNERS[learner].CONSTANTS)


def _with_picture_layouts(content: dict[str, Any]) -> dict[str, Any]:
    """Record how format 3 read each array of an observation, where today's rules might differ."""
    learned = content["learner"]["name"] == "neural"
    if not (learned or content["features"] is None or content["guide"] == "yours"):
        return content

    def marked(space: Any) -> Any:
        if space["space"] in ("Dict", "Tuple"):
            return space | {"parts": list(map(marked, space["parts"]))}
        if space["space"] != "Box" or space["low"].ndim < 2:
            return space
        box = rebuild(space)
        layout = _layout_in_version_3(box, learned)
        if learned and layout == describe(picture_layout(box)):
            return space
        return space | {"layout": layout}

    observations, actions = content["spaces"]
    content = content | {"spaces": [marked(observations), actions]}
    if learned and (features := content["features"]) is not None:
        arguments = dict(features["arguments"])
        for name in arguments.keys() & {"observation_space", "state_space"}:
            arguments[name] = marked(arguments[name])
        content["features"] = features | {"arguments": arguments}
    return content


def _layout_in_version_3(box: Any, learned: bool) -> list[Any] | None:
    """Return a `PictureLayout`'s fields, as `neural` found them if `learned`, or else `Frozen`."""
    shape = box.shape
    channels_last = len(shape) > 2 and shape[-1] <= 4
    large = min(shape[-3:-1] if channels_last else shape[-2:]) >= 16
    if learned:
        white = float(box.high.flat[0]) if large else 0.0
        usual = white == 255 or (white == 1 and box.dtype.kind == "f")
        picture = usual and not box.low.any() and (box.high == white).all()
    else:
        white = 255.0
        picture = box.dtype == "uint8" and (large or len(shape) > 2)
    if not picture or len(shape) > 4:
        return None
    channels = 1 if len(shape) == 2 else shape[-1 if channels_last else -3]
    return [channels_last, 3 if channels == 3 else 1, [0.0] * channels, [white] * channels]


def _checkpoint_from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    state = content["state"]
    recipe = content["recipe"]
    name = from_bytes(state["_extra_state"])["learner"]
    guide = (content.get("guide") or "yours") if "learner.novelty.gram" in state else None
    return content | {
        "learner": {"name": name, "ours": True, "constants": {}},
        "reason": f"The learner is {name}, as release 0.{content['version']} chose for this agent.",
        "recipe": recipe | {"agent": {"dither": 0.0} | recipe["agent"]},
        "guide": guide,
        "items": None,
    }


def migrated_state(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a `state_dict()` in today's format. The early ones have no version number."""
    state = StoredState(stored)
    if "rewards._extra_state" in state:
        _from_version_1(state)
    if "_extra_state" in state and "learner" not in state.plain(""):
        _from_version_2(state)
    if "_extra_state" in state and "version" not in state.plain(""):
        _from_version_3(state)
    return dict(state)


def _from_version_1(state: StoredState) -> None:
    state.rename(_RENAMED_IN_2)
    ends = any(terminal.any() for terminal in state.owners(".terminal").values())
    masked = any(each.shape[1] for each in state.owners(".next_states.allowed").values())
    for memory, visits in state.owners("visits").items():
        ends |= bool((state[f"{memory}successor"][visits > 0] < 0).any())
        masked = not state["features.allowed"].all()
        # Version 1 kept no reward's step, so any that differs from the first is noise.
        state.update_plain(f"{memory}timed.", noisy=True, entries=[])
        state[f"{memory}first_step"] = torch.zeros_like(visits, dtype=torch.long)
        state[f"{memory}steady"] = torch.zeros_like(visits, dtype=torch.bool)
        state.update_plain("features.", loose=True)
    state.rename_plain("learner.whitening.", {"dust": "rounding"})
    state.update_plain("", masked=masked)
    state.update_plain("learner.", ends=ends)


def _from_version_2(state: StoredState) -> None:
    for memory in state.owners("sums.gram"):
        state.update_plain(memory, **state.plain(f"{memory}sums."))
    state.rename(_RENAMED_IN_3)
    for store, allowed in state.owners("next_states.allowed").items():
        del state[f"{store}next_states.allowed"]
        ended = state[f"{store}terminal"].tolist()
        lists = [
            row[: 0 if end else None].unique() for row, end in zip(allowed, ended, strict=True)
        ]
        state[f"{store}list_lengths"] = torch.tensor(list(map(len, lists)), dtype=torch.long)
        state[f"{store}list_entries"] = torch.cat([*lists, allowed.new_zeros(0)])
    for memory, endings in state.owners("endings").items():
        del state[f"{memory}endings"]
        state[f"{memory}store.terminal"] = endings == 1
        state[f"{memory}store.guessed"] = (endings == 2).double()
    for memory in state.owners("excess"):
        graph = f"{memory}graph."
        excess = state.pop(f"{memory}excess")
        steady = state.pop(f"{memory}steady")
        visits = state[f"{graph}visits"]
        steps = state[f"{graph}first_step"]
        state[f"{graph}reward"] = state[f"{graph}first_reward"] + excess / visits.clamp(min=1)
        state[f"{graph}successor"] = state[f"{graph}successor"].masked_fill(visits == 0, -2)
        state[f"{graph}first_step"] = steps.where(~steady, ~steps)
        state.update_plain(graph, tried=int((visits > 0).sum()), untried=int((visits == 0).sum()))
    if "keys" in state.plain("features."):
        state.update_plain("features.", unrounded=True)
    for features in [key.removesuffix("mean") for key in state if key.endswith("features.mean")]:
        if f"{features}strides" in state:
            _add_kernel_parts(state, features)
    # Format 2 did not name its learner, so it is told by the entries that the others lack.
    if "learner.trial.weights" in state:
        for plan in ("learner.best.", "learner.trial."):
            state.update_plain(plan, risk_averse=bool(state.plain(plan)["choices"].get("careful")))
            state.rename_plain(plan, {"choices": None})
        state.rename_plain("learner.", {"replaying": None})
        state.update_plain("", learner="kernel")
    elif "learner.graph.visits" in state:
        state.update_plain("", learner="search")
        state.update_plain("learner.stand_in.", embeds=False)
        for name in ("states", "entries", "ends", "values", "means"):
            state[f"learner.stand_in.{name}"] = zeros(0)
        for name in ("of_states", "of_actions"):
            state[f"learner.stand_in.{name}.atoms"] = zeros(0)
    else:
        state.rename_plain("learner.", {"settled": "measured"})
        for part in ("learner.timed.", "learner.extent."):
            state.update_plain(part)
        state.update_plain("", learner="lsvi")


def _from_version_3(state: StoredState) -> None:
    for name in ("samples.rows", "samples.signatures"):  # Some files of format 3 lack them too.
        state.setdefault(name, zeros(0))
    agent = state.plain("")
    # It is not known when the last new start came, so unless there was only one, more may come.
    last_new_start = 1 if agent.get("new_starts") == 1 else agent["episodes"]
    state.update_plain("", version=4, last_new_start=last_new_start, one_step_episodes=True)
    state.update_plain("", constraints_vary=False, env_has_masks=False, largest_reward=0.0)
    monitored = {name: each for name, each in state.plain("").items() if name in _MONITORED}
    state.update_plain("monitor.", **monitored)
    state.rename_plain("", dict.fromkeys(monitored))
    if "keys" in state.plain("features."):
        state.update_plain("features.", resolution=None)
    if (learner := _LEARNERS.get(agent["learner"])) is not None:
        learner.from_version_3(state)
        state.rename({r"^(learner\..*\.)following$": r"\1next_codes"})


def _add_kernel_parts(state: StoredState, features: str) -> None:
    """Format 2 had no limits on the entries, and no models of endings or of a logged policy."""
    entries = len(state[f"{features}mean"])
    state[f"{features}limits"] = zeros(0, entries)
    state.update_plain(features, models_endings=False, caution=0.0)
    inputs = len(state[f"{features}model.sharpness"])
    for name, width in (("endings", inputs), ("payoffs", inputs), ("behaviour", entries)):
        shapes = {"log_scales": (0,), "sharpness": (width,), "centres": (0, width)}
        shapes |= {"on_bumps": (0, 1), "on_inputs": (width, 1), "offsets": (1,)}
        state.update({f"{features}{name}.{key}": zeros(*shape) for key, shape in shapes.items()})
