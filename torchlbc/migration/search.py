"""How format 3 stored the learner `search`."""

from torchlbc.migration.additions import add_reward_records
from torchlbc.migration.state import StoredState, renamed

#: Today's name of each constant that format 3 named otherwise, or None if it is gone.
CONSTANTS: dict[str, str | None] = {
    "least_greed": "min_return_weight",
    "most_greed": "max_return_weight",
    "time": "time_left_weight",
    "noise": "gumbel_scale",
    "focus": "depth_focus_probability",
    "focus_pull": "depth_focus_weight",
    "hindsight": "hindsight_probability",
    "imitation": "imitation_probability",
    "persistence": "sticky_episode_probability",
    "repeat_chance": "sticky_action_probability",
    "start_width": None,
    "distance": None,
    "text_width": "text_candidates",
    "text_distance": "distance_weight",
    "fewest_starts": "min_starts",
    "start_memory": "start_window",
    "stand_in_discount": "network_discount",
    "growth": "refit_growth",
    "fewest_pairs": "min_new_pairs",
    "updates": "updates_per_pair",
    "batch": "batch_size",
    "rate": "learning_rate",
    "decay": "weight_decay",
    "most_atoms": "max_features",
    "most_entries": "max_stored_features",
    "most_actions": "max_actions",
    "pool": "pool_size",
    "pool_greed": "pool_return_weight",
    "recalled": "recalled_states",
    "most_rescored": "max_rescored",
    "longest_search": "max_search_states",
    "enough_repeats": "retest_budget",
    "episodes_per_era": "retest_period",
    "enough_endings": "terminal_retest_budget",
    "repeats_of_an_ending": "max_terminal_retests",
}
_RENAMED = {
    r"^learner\.routes\.gain$": "learner.routes.returns",
    r"^learner\.routes\.best$": "learner.routes.best_returns",
    r"^learner\.frontier\.promise$": "learner.frontier.log_novelty",
    r"^learner\.frontier\.ahead$": "learner.frontier.return_to_go",
    r"^learner\.stand_in\.": "learner.fitted_q.",
    r"fitted_q\._extra_state$": None,
    r"fitted_q\.values$": "fitted_q.targets",
    r"fitted_q\.means$": "fitted_q.net.means",
    r"fitted_q\.(states|entries|ends)$": r"fitted_q.features.\1",
    r"fitted_q\.of_(state|action)s\.": r"fitted_q.features.\1_vocabulary.",
    r"_vocabulary\.atoms$": "_vocabulary.hashes",
    r"fitted_q\.net\.of_(state|action)s\.weight$": r"fitted_q.net.\1_weights",
}
_RENAMED_PLAIN = {
    "best_earned": "best_return",
    "contradicted": "aliased",
    "new_starts": "new_start_share",
}


def from_version_3(state: StoredState) -> None:
    # It is too late to tell which endings were the time limit's.
    state.update_plain("learner.time_limit.", terminates=False, suspects=[])
    state.rename_plain(r"learner\.", _RENAMED_PLAIN)
    contradictions = state.plain("monitor.").get("contradictions", {})
    state.update_plain("monitor.", contradictions=renamed(contradictions, {"atoms": "vocabulary"}))
    # One module held the plain values that the Q-network's three parts hold.
    plain = state.plain("learner.stand_in.")
    plain = renamed(plain, {"informed": "informative", "columns": "fitted_actions"})
    state.rename(_RENAMED)
    state.update_plain("learner.fitted_q.features.", embeds=plain.pop("embeds"))
    fitted = {name: plain.pop(name) for name in ("fitted_pairs", "fitted_actions") if name in plain}
    state.update_plain("learner.fitted_q.", recent_steps=[], **fitted)
    # The network had discounted values only. Their range will do for that of returns.
    return_range = [min(plain.get("lowest", 0.0), 0.0), max(plain.get("highest", 0.0), 0.0)]
    returns = "learner.fitted_q.returns."
    state.update_plain(returns, return_range=return_range, **plain)
    add_reward_records(state, f"{returns}myopia.", f"{returns}penalties.")
    if (bias := state.get("learner.fitted_q.net.bias")) is None:
        del state["learner.fitted_q.net.means"]
    else:
        state["learner.fitted_q.net.context_weights"] = bias.new_zeros(0, len(bias))
