"""The parts that format 4 added to several learners, as an agent from format 3 gets them."""

import math

from torchlbc.migration.state import StoredState
from torchlbc.support.stateful import zeros


def add_reward_records(state: StoredState, myopia: str, penalties: str) -> None:
    """Add empty records of a myopic discount and of huge penalties, under these prefixes."""
    state.update_plain(myopia, outcomes=[], shown=False)
    state.update_plain(
        penalties, exponents=[], best_gain=0.0, unavoidable=math.inf, floor=-math.inf
    )


def add_gate(state: StoredState, steps: int, evaluation_steps: int, played: bool) -> None:
    """Add a gate with no scores. A deployed policy that had `played` must be beaten to go, so it
    first plays a start for its rivals."""
    state.update_plain(
        "learner.gate.",
        pending=[0] if played else [],
        in_trial=False,
        trial=int(played),
        drawn=0,
        repeats=0,
        best_return=None,
        episodes=state.plain("")["episodes"],
        steps=steps,
        evaluation_steps=evaluation_steps,
    )
    for scores in ("deployed", "candidate", "explored"):
        state.update_plain(f"learner.gate.{scores}.", rows=[])
        state[f"learner.gate.{scores}.starts"] = zeros(0, 0)
