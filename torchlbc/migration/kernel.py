"""How format 3 stored the learner `kernel`."""

import torch

from torchlbc.migration.additions import add_gate, add_reward_records
from torchlbc.migration.state import StoredState
from torchlbc.support.stateful import zeros

#: Today's name of each constant that format 3 named otherwise, or None if it is gone.
CONSTANTS: dict[str, str | None] = {
    "caution": "bc_weight",
    "data_credit": None,
    "ending_misfit": "max_termination_residual",
    "enough_episodes": None,
    "fewest_endings": "min_terminations",
    "fewest_steps": "min_round_steps",
    "leading_growth": None,
    "least_growth": "min_growth",
    "least_scatter": "min_bc_variance",
    "most_e_folds": None,
    "most_pairs": "max_pairs",
    "most_rows": "max_rows",
    "payoff_spread": "min_terminal_reward_std",
    "recent_episodes": None,
    "shortest_stride": "min_stride",
    "slip": "risk_epsilon",
    "steepest_correction": None,
    "switch_chance": "switch_probability",
    "tuning_rate": "tuning_lr",
    "unknown_bump": "unknown_similarity",
    "variant_margin": None,
    "width": "length_scale",
}
_KEYS = {
    r"^learner\.trial\.": "learner.newest.",
    r"features\.endings\.": "features.termination.",
    r"features\.payoffs\.": "features.terminal_reward.",
    r"\.inverse_spread$": ".inverse_std",
    r"\.sharpness$": ".inverse_scales",
    r"\.on_bumps$": ".kernel_weights",
    r"\.on_inputs$": ".linear_weights",
}


def from_version_3(state: StoredState) -> None:
    state.rename(_KEYS)
    state.rename_plain(r"learner\.replay\.", {"steps": "total_steps"})
    names = {"models_endings": "predicts_termination", "caution": "bc_weight"}
    state.rename_plain(r".*features\.", names)
    # `kernel` kept no time steps.
    state["learner.replay.time_steps"] = torch.full((len(state["learner.replay.rewards"]),), -1)
    for features in ("features.", "learner.best.features.", "learner.newest.features."):
        state[f"{features}time_embedding"] = zeros(0, 0)
    for plan in ("learner.best.", "learner.newest."):
        state.update_plain(plan, tests_steps=False)
    state.update_plain("learner.replay.", had_stray=False)
    add_reward_records(state, "learner.myopia.", "learner.replay.penalties.")
    _add_gate(state)


def _add_gate(state: StoredState) -> None:
    """The deployed plan's returns have no seeds, so they serve only to judge logs by."""
    own = state["learner.record.plans"] == state.plain("learner.best.")["number"]
    add_gate(state, state.plain("learner.replay.")["total_steps"], 0, played=bool(own.any()))
    rows = [[None, each, 0, 0.0] for each in state["learner.record.returns"][own].tolist()]
    state.update_plain("learner.gate.explored.", rows=rows)
    state["learner.gate.explored.starts"] = state["learner.record.starts"][own]
    state.rename({r"^learner\.record\.": None})
    state.rename_plain(r"learner\.", {"variations": None})
    state.copy_module("learner.best.", "learner.candidate.")
