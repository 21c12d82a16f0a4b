"""What a check examines: the features of the agent that `make_agent` would give."""

from typing import Any

from torch import Tensor

from torchlbc.building.assembly import for_learner, learner_from, oracle_settings, settings_for
from torchlbc.building.choice import LEARNED_KINDS, Request, choose
from torchlbc.building.features import as_feature_map, build_features
from torchlbc.building.problem import Problem
from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.settings import AgentSettings, Recipe


class NoFeatures(DenseFeatures):
    """Reads observations and masks for rollouts, where the agent has no fixed features to test.

    Attributes:
        kind: The kind of features that the agent would learn, or None if there would be no agent.
        refusal: In that case, what `make_agent` would say.
    """

    dim = 0

    def __init__(self, problem: Problem, kind: str | None, refusal: str | None = None) -> None:
        super().__init__(*problem.spaces)
        self.kind = kind
        self.refusal = refusal

    def codes_of(self, flattened: Tensor) -> Tensor:
        return flattened.new_zeros(len(flattened), 0)


def features_to_check(
    problem: Problem, features: Any, learner: Any, horizon: int, options: dict[str, Any]
) -> FeatureMap:
    """Return the agent's fixed features, or `NoFeatures` if it would have none."""
    if options.get("share_layers", "auto") == "auto":
        options = options | {"share_layers": not problem.env.metadata.get("depends_on_step")}
    oracles = oracle_settings({"argmax": "auto", "regression": "least_squares"})
    recipe = Recipe(horizon, 0, AgentSettings.from_options(options), *oracles)
    name = learner.get("kind", "auto") if isinstance(learner, dict) else learner
    named = None if name == "auto" else learner_from(name, {})
    features = for_learner(features, None if named is None else named.name)
    settings = settings_for(features)
    try:
        kind = choose(Request(problem, settings), recipe, named).kind
    except InputError as refusal:
        if settings.kind != "auto":
            raise
        return NoFeatures(problem, None, str(refusal))
    if kind in LEARNED_KINDS:
        return NoFeatures(problem, kind)
    if features is None or isinstance(features, str | dict):
        return build_features(problem, kind, settings)[0]
    return as_feature_map(features, problem)
