"""How format 3 stored the learner `neural`."""

import torch

from torchlbc.migration.additions import add_gate
from torchlbc.migration.state import StoredState

#: Today's name of each constant that format 3 named otherwise, or None if it is gone.
CONSTANTS: dict[str, str | None] = {
    "actor_averaging": "actor_tau",
    "actor_rate": "actor_lr",
    "anchor_weight": "real_weight",
    "anchors": None,
    "caution": "bc_weight",
    "clock_rounds": None,
    "clock_share": None,
    "draw_scatter": "cem_noise",
    "elite": "cem_elites",
    "entropy": "entropy_weight",
    "fewest_steps": "min_round_steps",
    "finest_unit": "min_spread",
    "first_draws": "cem_initial_samples",
    "floor_weight": "self_imitation_weight",
    "foresight": None,
    "greedy_rollout": None,
    "input_penalty": "reward_group_lasso",
    "jitter": "start_noise",
    "lasting": None,
    "least_discount": None,
    "least_scatter": "min_bc_variance",
    "least_trace": None,
    "linear_misfit": None,
    "list_averaging": "list_tau",
    "list_clip": "ppo_clip",
    "list_rate": "list_lr",
    "list_round": "list_round_steps",
    "list_trace": "gae_lambda",
    "logged_pessimism": "pessimism",
    "logged_rounds": "offline_iterations",
    "look_penalty": "appearance_penalty",
    "model_batch": "batch_size",
    "model_decay": "model_weight_decay",
    "model_rate": "model_lr",
    "model_updates": "model_updates_per_step",
    "most_discount": None,
    "most_steps": None,
    "most_trace": "max_lambda",
    "noise": None,
    "patience": None,
    "optimism": None,
    "persistence": "noise_correlation",
    "policy_updates": "policy_updates_per_step",
    "random_episodes": None,
    "recency": None,
    "reuse": None,
    "rollout": "imagination_horizon",
    "runaway": "divergence_ratio",
    "saturation": None,
    "scored_actions": None,
    "sparse_costs": None,
    "sparse_optimism": "bonus_weight",
    "starts": "imagination_batch_size",
    "surprising_share": None,
    "switch_chance": None,
    "tolerance": None,
    "trial_share": "evaluation_share",
    "usual_leverage": None,
    "value_averaging": "critic_tau",
    "value_rate": "critic_lr",
    "value_share": "value_scale",
    "value_updates": None,
}
_FEATURES = r"((?:learner\.trainer\.)?features\.)"
_TRAINED = "learner.trainer.features."
_KEYS = {
    rf"^{_FEATURES}value\.": r"\1critic.",
    r"^(learner\.replay\.)arrivals$": r"\1reached_codes",
    r"^(learner\.replay\.)trials$": r"\1evaluations",
    r"^learner\.trainer\.nets\.0\.": "learner.trainer.policy.",
    r"^learner\.trainer\.nets\.1\.": "learner.trainer.critic.",
    r"^learner\.trainer\.steps\.": "learner.trainer.buffer.",
    r"^(features\.net|learner\.trainer\.policy)\.direct$": r"\1.linear",
    r"^(learner\.replay|learner\.trainer\.buffer)\.clock$": r"\1.time_steps",
}
_PLAIN_VALUES = {
    _FEATURES: {"bonus": "bonus_weight"},
    rf"{_FEATURES}model\.": {"timed": "time_dependent", "ends": "terminates"},
    r"learner\.replay\.": {"steps": "total_steps"},
    r"learner\.one_start\.": {"draws": "samples", "best": "best_return"},
    r"learner\.trainer\.": {
        "learned": "trained_steps",
        "relative_error": "model_error",
        "clock_signs": "time_tests_passed",
        "unit": "return_scale",
    },
}


def from_version_3(state: StoredState) -> None:
    state.rename(_KEYS)
    for modules, names in _PLAIN_VALUES.items():
        state.rename_plain(modules, names)
    if "features.model.linear" in state:  # The agent is not one for lists.
        for features in ("features.", _TRAINED):
            _add_readout_and_action_scale(state, features)
            _extend_outcomes(state, features)
            for name in ("centres", "weights", "log_relevances", "log_rbf_weight"):
                state[f"{features}clone.{name}"] = torch.zeros(0, dtype=torch.float64)
            if f"{features}frames.directions" in state:  # All frames were projected together.
                state.update_plain(f"{features}frames.", blocks=1)
        _replace_optimisers(state)
        _add_gate(state)
        numbers = state["learner.replay.numbers"]
        state["learner.replay.serials"] = numbers - state["learner.replay.time_steps"]


def _add_readout_and_action_scale(state: StoredState, features: str) -> None:
    """The model was a linear fit plus its network's scaled head, and actions had no centre."""
    model = f"{features}model."
    residual_scale = state.pop(f"{model}misfit")
    head = state[f"{model}dynamics.weight"] * residual_scale
    state[f"{model}readout"] = torch.cat([state.pop(f"{model}linear"), head])
    bias = state[f"{model}dynamics.bias"] * residual_scale
    state[f"{model}drift"] = state[f"{model}drift"] + bias
    spread = state.pop(f"{model}reach")
    centre = torch.zeros_like(spread)
    action_scale = {"centre": centre, "offset": centre, "spread": spread, "gain": spread}
    for name, value in action_scale.items():
        state[f"{model}action_scale.{name}"] = value
    state.update_plain(features, has_clock=False, needs_step=state.plain(model)["time_dependent"])


def _extend_outcomes(state: StoredState, features: str) -> None:
    """The reward's network had fewer inputs, and its termination logit was not doubled."""
    model = f"{features}model."
    state_dim = len(state[f"{model}scale.centre"])
    added = 4 * state_dim + len(state[f"{model}action_scale.centre"])
    first_layer = f"{model}outcomes.trunk.weight0"
    state[first_layer] = torch.nn.functional.pad(state[first_layer], (0, 0, 0, added))
    state[f"{model}change_gains"] = state[first_layer].new_zeros(state_dim)
    state.update_plain(model, median_reward=0.0)

    weight, bias = (state[f"{model}outcomes.{name}"].clone() for name in ("weight", "bias"))
    weight[:, 2] /= 2
    bias[2] = (bias[2] + 3) / 2  # The logit is this output less 3.
    state.update({f"{model}outcomes.weight": weight, f"{model}outcomes.bias": bias})


def _replace_optimisers(state: StoredState) -> None:
    """The actor's and the critic's Adam is SOAP before its first rotation. The model's two networks
    shared one Adam, whose moments no longer fit them, so theirs start afresh."""
    trainer = "learner.trainer."
    state.rename({r"^learner\.trainer\.model_adam\.": None})
    state.rename({r"^(learner\.trainer\.(?:actor|critic))_adam\.": r"\1_optimiser."})
    for net in ("dynamics", "outcomes"):
        weights = [x for key, x in state.items() if key.startswith(f"{_TRAINED}model.{net}.")]
        entries = sum(each.numel() for each in weights)
        for name, size in {"first": entries, "second": entries, "steps": len(weights)}.items():
            state[f"{trainer}{net}_optimiser.{name}"] = weights[0].new_zeros(size)
    for optimiser, first in state.owners("_optimiser.first").items():
        for name in ("covariances", "bases"):
            state[f"{optimiser}_optimiser.{name}"] = first.new_zeros(0)
    state.update_plain(trainer, is_smooth=True, time_tested_at=0)


def _add_gate(state: StoredState) -> None:
    """Returns were kept without their seeds, so the deployed policy has to play a start again."""
    record = state.plain("learner.record.")
    state.rename({r"^learner\.record\.": None})
    add_gate(state, record["steps"], record["trial_steps"], played=bool(record["deployed"]))
    state.copy_module(_TRAINED, "learner.candidate.")
    state.update_plain("learner.", candidate_at=0)
