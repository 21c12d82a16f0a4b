"""Values in the presets under conf/env that depend on the rest of the config."""

from typing import Any

from omegaconf import DictConfig, Node, OmegaConf

from torchlbc.settings import (
    AgentSettings,
    ArgmaxSettings,
    FeatureSettings,
    RegressionSettings,
    options,
)

_SECTIONS = (AgentSettings, FeatureSettings, ArgmaxSettings, RegressionSettings)


def register() -> None:
    OmegaConf.register_new_resolver("tiered_where_it_works", _paper_noise, replace=True)
    OmegaConf.register_new_resolver("on_a_grid", _on_a_grid, replace=True)


def _paper_noise(_root_: DictConfig) -> str:
    """What a preset means by the paper's agent: tiered, unless other choices rule a table out."""
    agent, features = _root_.agent, _root_.features
    nets = [features[name].get("_target_") for name in ("module", "encoder", "action_encoder")]
    plain = features.kind in ("auto", "tabular") and not (
        any(nets) or features.file or _root_.guide
    )
    exact = agent.memory != "replay" and _root_.oracle.regression.kind == "least_squares"
    papers = _learner(_root_) in ("auto", "lsvi")
    return "tiered" if papers and plain and exact and agent.sigma is None else "auto"


def _on_a_grid(value: Any, _node_: Node, _root_: DictConfig) -> Any:
    """A preset's `value` for its hand-laid grid, which holds once any part of the agent is set.
    Until then the option has its default, so that `auto` chooses."""
    usual, given = {"guide": None}, {"guide": _root_.guide}
    for section in _SECTIONS:
        usual |= {key: default for key, default, _ in options(section(), section.prefix)}
        own: Any = OmegaConf.to_container(OmegaConf.select(_root_, section.prefix[:-1]))
        given |= {section.prefix + name: each for name, each in own.items()}
    changed = any(
        each != usual.get(key) and not str(each).startswith("${on_a_grid:")
        for key, each in given.items()
    )
    learner = _learner(_root_)
    learns = learner in ("kernel", "neural") or given["features.kind"] in ("adaptive", "learned")
    by_hand = not learns and (changed or learner != "auto")
    return value if by_hand else usual[_node_._get_full_key(None)]


def _learner(config: DictConfig) -> str | None:
    return config.learner if isinstance(config.learner, str) else config.learner.get("kind")
