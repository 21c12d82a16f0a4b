"""Noticing that a table is of no use, because what it remembers never comes again."""

from gymnasium import spaces

from torchlbc.spaces.layout import count_of

# Starts do not recur once this many episodes have had new ones, and they are this share of all.
_FEWEST_STARTS, _NEW_STARTS = 16, 0.9
# Likewise for the pairs that have each led to a state of their own.
_FEWEST_PAIRS, _NEW_STATES = 500, 0.99
# A space with at most this many times the states met so far will soon be covered.
_WITHIN_REACH = 100
_REMEDY = (
    "Leave whatever is unique to an episode or a route, such as a clock, an id or a history, out "
    "of the observation. Or use features that generalise: learner=neural for numbers or "
    "pictures, features=sentence for text, or a module of your own."
)


def lack_of_recurrence(
    space: spaces.Space, episodes: int, new_starts: int, pairs: int, states: int
) -> str | None:
    """The complaint, if any, once some `episodes` have tried `pairs` and met `states`."""
    if new_starts >= max(_FEWEST_STARTS, _NEW_STARTS * episodes):
        cause = (
            f"{new_starts} of {episodes} episodes had begun in a state never met before. Starts do "
            "not recur, and a table knows only the states that it has met. From a new start it can "
            "only guess, unless learner=search finds parts that the observations have in common. "
            "If there are only some thousands of starts, train for longer."
        )
    elif pairs >= _FEWEST_PAIRS and states - new_starts >= _NEW_STATES * pairs:
        cause = (
            f"{pairs} different steps had led to {states - new_starts} different states. States do "
            "not recur by other routes, so a table must try every sequence of actions, and knows "
            "nothing off the routes that it has played."
        )
    else:
        return None
    return None if count_of(space) <= _WITHIN_REACH * states else f"{cause} {_REMEDY}"
