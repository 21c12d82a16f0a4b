"""The constants that order the untried pairs. None of them can change a value."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Guidance:
    """An episode from the first start heads for the pair with the highest

        novelty·log(its novelty) − k·shortfall + time·log(steps left there) + noise·Gumbel.

    The shortfall is in units of the range of returns. Each episode draws its k log-uniformly from
    `greed`, and its manner by the chances below, so that no one trade-off is fixed.
    """

    novelty: float = 1.0
    greed: tuple[float, float] | None = (3.0, 300.0)
    time: float = 2.0
    noise: float = 0.2
    #: That, once rewards differ, it keeps near a random depth, whatever time is left there.
    focus: float = 0.8
    #: That such an episode takes the shortfall of the best whole episode through the state, and not
    #: of the return so far beside the best at its depth.
    hindsight: float = 0.6
    #: That among a state's untried actions it takes the best episode's action at that step.
    imitation: float = 0.4
    #: That it mostly repeats its last action, where that is untried.
    persistence: float = 0.4
    #: Past its first step so many of the nearest open states compete, less this for each step.
    width: int = 1
    distance: float = 1.0
