"""Putting an agent together from a recipe."""

from gymnasium import spaces

from torchlbc.agents.agent import Agent
from torchlbc.building.resolution import ARGMAX_ORACLES, require_room, resolved
from torchlbc.errors import InputError
from torchlbc.experience.counts import Atoms, Wording
from torchlbc.experience.novelty import Novelty
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.commands import CommandTable
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.base import Learner
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.learners.kernel.learner import AdaptiveLearner
from torchlbc.learners.lsvi.dither import GentleLearner
from torchlbc.learners.lsvi.exact import ExactLearner
from torchlbc.learners.lsvi.feature_space import linear_oracle, plain_scale, whiten
from torchlbc.learners.lsvi.inexact import InexactLearner
from torchlbc.learners.lsvi.offers import OfferLearner
from torchlbc.learners.lsvi.tabular import TabularLearner
from torchlbc.learners.search.commands import CommandLearner
from torchlbc.learners.search.learner import GuidedLearner
from torchlbc.oracles.linear import TransformedOracle
from torchlbc.oracles.regression.base import LeastSquares
from torchlbc.oracles.regression.constrained import ConstrainedRegression
from torchlbc.oracles.regression.random_walk import RandomWalkRegression
from torchlbc.planning.memory import Basis, Whitening
from torchlbc.planning.oracles import Oracles
from torchlbc.settings import Recipe


def assemble(
    recipe: Recipe,
    features: FeatureMap,
    whitening: Whitening | None = None,
    novelty: Novelty | None = None,
) -> Agent:
    """A new agent. A stored `whitening` saves the design's work. `novelty` is a guide's."""
    recipe = resolved(recipe, features)
    require_room(recipe, features)
    guided = recipe.agent.noise == "guided" and recipe.agent.kind == "null_space"
    if isinstance(features, CommandTable):
        return Agent(recipe, features, CommandLearner(recipe, features, novelty or Wording()))
    if guided and isinstance(features, Tabular):
        numbered = isinstance(features.observation_space, spaces.Discrete)
        novelty = novelty or (Novelty() if numbered else Atoms(features.actions.count))
        return Agent(recipe, features, GuidedLearner(recipe, features, novelty))
    if novelty is not None:
        raise InputError(
            "A guide orders the untried pairs of a table under agent.noise=guided, which this "
            "agent does not use. Set that with features=tabular, or leave the guide out."
        )
    return Agent(recipe, features, _learner(recipe, features, whitening))


def _learner(recipe: Recipe, features: FeatureMap, whitening: Whitening | None) -> Learner:
    if isinstance(features, Tabular):
        return TabularLearner(recipe, features, _oracles(recipe, Basis(features)))
    if isinstance(features, Afterstates):
        return AdaptiveLearner(recipe, features)
    if features.actions.offered:
        basis = Basis(features)
        return OfferLearner(recipe, basis, _oracles(recipe, basis))
    if recipe.agent.memory == "exact":
        basis = Basis(features, whitening or whiten(features, recipe.agent.design_tolerance))
        room = GentleLearner if recipe.agent.dither else ExactLearner
        return room(recipe, basis, _oracles(recipe, basis))
    basis = Basis(features, whitening or plain_scale(features))
    return InexactLearner(recipe, basis, _oracles(recipe, basis))


def _oracles(recipe: Recipe, basis: Basis) -> Oracles:
    options, features = recipe.argmax, basis.features
    arguments = {
        "enumerate": (options.chunk_size,),
        "gradient": (options.starts, options.refined, options.steps),
    }
    argmax = ARGMAX_ORACLES[options.kind](features, *arguments.get(options.kind, ()))
    if recipe.regression.kind == "least_squares":
        return Oracles(recipe, argmax, LeastSquares())
    assert basis.whitening is not None
    linear = TransformedOracle(linear_oracle(features), basis.whitening.matrix)
    if recipe.regression.kind == "constrained":
        return Oracles(recipe, argmax, ConstrainedRegression(linear), linear)
    walk = RandomWalkRegression(linear, recipe.regression.tolerance)
    return Oracles(recipe, argmax, walk, linear)
