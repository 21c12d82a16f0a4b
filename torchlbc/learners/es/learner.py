"""The algorithm of `es`. The package's docstring describes it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.controller import Controller
from torchlbc.experience.gate import is_behind, is_clearly_ahead
from torchlbc.experience.rollout import NOISE_STREAM, Episode, Policy, episode_seed
from torchlbc.experience.scales import far_outside
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.es.config import ESConstants
from torchlbc.learners.es.features import Flat, Moments
from torchlbc.learners.es.gains import Gains, TunedControllers, trainable
from torchlbc.learners.es.policy import Layout, Network
from torchlbc.policies.base import ControllerAlone, DeployedPolicy
from torchlbc.policies.generation import Generation, Population, Totals
from torchlbc.spaces.actions import State

_FLOOR_CONFIDENCE = 0.99  # With a controller, a trial is won by a paired t-test at this level.
_ROUNDING = 1e-12  # Returns that differ by less than this share are equal.
_MAX_WIDENING = 100.0  # Ties widen the noise by at most this factor.
_KNOWN_DEVIATIONS = 2.0  # The training data counts as ranging this many stds about its mean.


class Member(Policy):
    """Plays alone as one `row` of the generation with this `number`, or as no row at all."""

    def __init__(self, population: Population, number: int, row: int | None) -> None:
        self.population = population
        self.policy = population.for_episode(population.features.actions)
        self.controller = population.controller_of(0)
        self.number = number
        self.row = row

    def choose(self, state: State, step: int) -> Tensor:
        return self.policy.choose(state, step)


class ES(Learner):
    """Each generation is p pairs of episodes, and rows i and p + i play the same start.

    In an update they are the `mean` weights plus and minus the same noise. In a trial they are the
    `average` weights and the `best`, which are the deployed ones.
    """

    name = "es"
    Constants = ESConstants
    plays_generations = True
    plain = ("number", "updates", "next_trial", "episodes", "deployed_at", "widening")
    constants: ESConstants
    features: Flat
    mean: Tensor
    velocity: Tensor
    average: Tensor
    best: Tensor
    #: Each row's steps, merits, and readings' means and variances. It has 0 steps until it plays.
    results: Tensor

    def reads(self) -> set[str]:
        return {"agent.kind", "agent.discount"}

    def setup(self) -> None:
        constants, controller = self.constants, self.recipe.controller
        if min(constants.min_pairs, constants.min_trial_pairs) < 2:
            raise InputError("learner.min_pairs and learner.min_trial_pairs must be at least 2.")
        self.gains = Gains(controller) if trainable(controller) else None
        self.layout = Layout(self.features, constants, controller is not None)
        if self.gains is None:
            weights = self.layout.first_weights(torch.Generator().manual_seed(self.recipe.seed))
        else:
            weights = torch.zeros_like(self.gains.first)
        for name in ("mean", "average", "best"):
            self.register_buffer(name, weights.clone())
        width = 0 if self.gains else self.layout.readings
        self.register_zeros(
            velocity=weights.shape, results=(2 * constants.min_pairs, 4 + 2 * width)
        )
        self.moments = Moments(width)
        #: The moments as they were when the deployed weights won their trial.
        self.best_moments = Moments(width)
        #: How many generations have been completed.
        self.number = 0
        self.updates = 0
        #: When the updates have had this many episodes, the next trial comes.
        self.next_trial = 4 * constants.min_pairs
        #: How many episodes the updates have had.
        self.episodes = 0
        #: How many updates the deployed weights have had.
        self.deployed_at = 0
        #: The factor by which tied pairs have widened the noise.
        self.widening = 1.0

    # The algorithm.

    @property
    def _is_trial(self) -> bool:
        return self.episodes >= self.next_trial

    @property
    def _noise_std(self) -> float:
        if self.recipe.controller is not None and not self.number:
            return 0.0  # The controller plays alone, which shows how far its actions range.
        decay = 1 + self.episodes / self.constants.decay_episodes
        return self.widening * self.constants.noise_std / decay

    def _draws(self) -> tuple[list[int], Tensor]:
        """Return the seed of each pair's start, and its standard normal noise (p, ·)."""

        def draw() -> tuple[list[int], Tensor]:
            pairs = len(self.results) // 2
            rng = np.random.default_rng(episode_seed(self.recipe.seed, NOISE_STREAM, self.number))
            seeds = rng.integers(2**32, size=pairs).tolist()
            noise = rng.standard_normal((pairs, len(self.mean)))
            return seeds, torch.from_numpy(noise).to(self.mean)

        return self.cached("draws", self.number, draw)

    def _weights(self) -> Tensor:
        """Return the weights (2p, ·) of this generation's policies."""
        noise = self._noise_std * self._draws()[1]
        if self._is_trial:
            return torch.cat([self.average.expand_as(noise), self.best.expand_as(noise)])
        return torch.cat([self.mean + noise, self.mean - noise])

    def commit_generation(self, totals: Totals) -> Diagnostics:
        rows = np.column_stack([totals.steps, totals.merits, totals.means, totals.variances])
        self.results[totals.rows] = torch.from_numpy(rows).to(self.results)
        if self.results[:, 0].all():
            self._end_generation()
        norm = math.log10(float(self.mean.norm()) or 1.0)
        return Diagnostics(log10_norms=lambda step: (norm, None))

    def _end_generation(self) -> None:
        constants = self.constants
        steps, merits, moments = self.results.tensor_split([1, 4], dim=1)
        if self._is_trial:
            self._judge(_leads(merits))
        else:
            by_average_reward = torch.cat([merits[:, :-1], merits[:, -1:] / steps], dim=1)
            self._ascend(_leads(merits), _leads(by_average_reward))
            self.moments.add(steps[:, 0], *moments.tensor_split(2, dim=1))
        self.number += 1
        pairs = round(constants.generation_steps / (2 * float(steps.mean())))
        fewest = constants.min_trial_pairs if self._is_trial else constants.min_pairs
        # Small generations learn more from each episode at first, and large ones play faster.
        most = min(constants.min_pairs + self.updates, constants.max_pairs)
        pairs = max(min(pairs, most), fewest)
        self.results = self.results.new_zeros(2 * pairs, self.results.shape[1])

    def _ascend(self, leads: np.ndarray, leads_per_step: np.ndarray) -> None:
        """Step towards the better policy of each pair, given the first one's leads (p, 3).

        Where surviving pays, differences in return are mostly differences in length, and the policy
        would settle for standing still. So at first the average reward per step counts too. That
        changes nothing where all episodes are equally long.
        """
        constants = self.constants
        ranks = signed_ranks(leads).astype(float)
        if self.episodes < constants.average_reward_episodes:
            weight = 1 - self.episodes / constants.average_reward_episodes
            ranks += weight * signed_ranks(leads_per_step)
        shares = torch.from_numpy(ranks).to(self.mean)
        gradient = torch.nn.functional.normalize(shares, dim=0) @ self._draws()[1]
        self.velocity = gradient.lerp(self.velocity, constants.momentum)
        self.mean = self.mean + constants.step_size * self._noise_std * self.velocity
        self.updates += 1
        self.average = self.average.lerp(self.mean, max(constants.average_tau, 1 / self.updates))
        self.episodes += len(self.results)
        # If most pairs tie, as when the noise changes no discrete choice, only more noise helps.
        is_flat = 2 * np.count_nonzero(leads.any(axis=1)) < len(leads)
        factor = constants.plateau_factor if is_flat else 1 / constants.plateau_factor
        self.widening = min(max(self.widening * factor, 1.0), _MAX_WIDENING)

    def _judge(self, leads: np.ndarray) -> None:
        """Deploy the averaged weights if their leads (p, 3) over the deployed ones win a trial."""
        if self.recipe.controller is None:
            wins = not is_behind(leads.sum(axis=0))
        else:
            wins = is_clearly_ahead(leads, _FLOOR_CONFIDENCE)
        if wins:
            self.best = self.average.clone()
            self.best_moments.load_state_dict(self.moments.state_dict())
            self.deployed_at = self.updates
        interval = round(len(self.results) / self.constants.trial_share)
        self.next_trial = self.episodes + min(self.episodes, interval)

    # The policies.

    def _population(self, weights: Tensor, moments: Sequence[Moments]) -> Population:
        """Return the policies with some weights (n, ·), which share the moments in equal parts."""
        if self.gains is not None:
            return TunedControllers(self.features, self.gains, weights)
        return Network(self.features, self.layout, weights, moments, self.recipe.horizon)

    def _moments(self) -> list[Moments]:
        """Return the moments of the first policies of the pairs, and those of the second."""
        return [self.moments, self.best_moments if self._is_trial else self.moments]

    @property
    def is_between_generations(self) -> bool:
        return not self.results[:, 0].any()

    def _unplayed(self) -> list[int]:
        return (self.results[:, 0] == 0).nonzero()[:, 0].tolist()

    def generation(self) -> Generation | None:
        rows = self._unplayed()
        if not self.number and rows[0] < 2:
            return None  # The agent checks these two whole episodes, and keeps samples of them.
        population = self._population(self._weights(), self._moments())
        return Generation(population, self._draws()[0] * 2, rows, self.constants.max_copies)

    def evaluation_seeds(self) -> Sequence[int]:
        seeds = self._draws()[0] * 2
        return [seeds[row] for row in self._unplayed()]

    def evaluator(self, seed: int) -> Policy:
        row = self._unplayed()[self.evaluation_seeds().index(seed)]
        moments = self._moments()[2 * row // len(self.results)]
        return Member(self._population(self._weights()[row, None], [moments]), self.number, row)

    def explorer(self, seed: int, episodes: int) -> Policy:
        """A vector environment's copy plays this while it waits for the rest of a generation."""
        return Member(self._population(self.mean[None], [self.moments]), self.number, None)

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics | None:
        assert isinstance(explorer, Member)
        if explorer.row is None or explorer.number != self.number:
            return None
        horizon, discount = self.recipe.horizon, self.recipe.agent.discount
        totals = Totals.of(episode, explorer.row, explorer.population, horizon, discount)
        return self.commit_generation(totals)

    def commit_batch(self, episodes: Sequence[Episode]) -> Iterator[Diagnostics]:
        raise InputError("learner=es learns only from its own episodes. For logs use neural.")

    def deployed(self, episodes: int) -> DeployedPolicy:
        if self.gains or (self.recipe.controller is not None and not self.deployed_at):
            return ControllerAlone()
        policy = self._population(self.best[None], [self.best_moments])
        return policy.declare(step=self.constants.time_features > 0)

    @property
    def controller(self) -> Controller | None:
        if (gains := self.gains) is None:
            return self.recipe.controller
        return self.cached("tuned", self.deployed_at, lambda: gains.tuned(self.best))

    # Diagnostics.

    def weights(self, episodes: int) -> Tensor:
        return self.best.repeat(self.recipe.horizon, 1)

    def unknown_steps(self, episode: Episode) -> int:
        if self.gains or not self.deployed_at:  # A controller's action is no guess.
            return len(episode.rewards) if self.recipe.controller is None else 0
        width = self.features.dim
        mean = self.moments.mean[:width]
        radius = _KNOWN_DEVIATIONS * self.moments.std[:width]
        return int(far_outside(episode.codes(), mean - radius, mean + radius).sum())

    @property
    def rank(self) -> int:
        """How many of the policy's `span_bound` readings have been seen to vary."""
        return int(self.moments.std.count_nonzero())

    @property
    def span_bound(self) -> int:
        return len(self.moments.mean)


def _leads(merits: Tensor) -> np.ndarray:
    """Return by how much (p, 3) the first policy of each pair leads, given all merits (2p, 3)."""
    first, second = merits.cpu().numpy().reshape(2, -1, 3)
    # A difference that is only rounding must count as a tie, or it would get a full rank.
    return np.where(np.isclose(first, second, rtol=_ROUNDING, atol=0), 0.0, first - second)


def signed_ranks(leads: np.ndarray) -> np.ndarray:
    """Rank some leads (p, 3) by size from 1, and give each rank its lead's sign.

    A lead is decided by its first entry that is not 0, and an earlier entry outranks a later one.
    """
    deciding = (leads != 0).argmax(axis=1)
    values = leads[np.arange(len(leads)), deciding]
    order = np.lexsort((np.abs(values), -deciding, values != 0))
    return np.sign(values) * (order.argsort() + 1)
