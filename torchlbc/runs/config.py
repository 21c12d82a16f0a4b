"""The typed configuration of the commands. The files under conf/ fill it in."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore

from torchlbc.runs.env_settings import ENV_SETTINGS
from torchlbc.settings import (
    AgentSettings,
    ArgmaxSettings,
    FeatureSettings,
    RegressionSettings,
    Settings,
    option,
)


@dataclass
class RunSettings(Settings):
    prefix = "run."

    checkpoint_seconds: float = option(60.0, "Seconds between checkpoints.", least=0)
    layer_norms_every: int = option(5, "Episodes between the curves of norms by layer.", least=1)
    evaluate_every: int = option(0, "Episodes between greedy evaluations; 0 for none.", least=0)
    evaluation_episodes: int = option(10, "Episodes in each of those evaluations.", least=1)
    progress: bool = option(True, "Show a progress bar.")
    threads: int = option(1, "Threads for torch. More help only with large features.", least=1)


@dataclass
class OracleSettings:
    argmax: ArgmaxSettings = field(default_factory=ArgmaxSettings)
    regression: RegressionSettings = field(default_factory=RegressionSettings)


@dataclass
class Config(Settings):
    episodes: int = option(400, "Episodes to train for, in all.", least=1)
    horizon: int | None = option(None, "Steps in an episode, H; null takes the task's.", least=1)
    seed: int = option(0, "Decides the agent's noise and the episodes' starts.", least=0)
    device: str = option("cpu", "The torch device.")
    resume: str | None = option(None, "A run folder to go on with.")
    env: Any = "???"
    agent: AgentSettings = field(default_factory=AgentSettings)
    features: FeatureSettings = field(default_factory=FeatureSettings)
    oracle: OracleSettings = field(default_factory=OracleSettings)
    run: RunSettings = field(default_factory=RunSettings)


@dataclass
class EvaluationSettings(Settings):
    run: str | None = option(None, "The run folder whose checkpoint to evaluate.")
    episodes: int = option(100, "Episodes to average over.", least=1)
    seed: int = option(0, "Decides their starts, which training never uses.", least=0)
    gif: str | None = option(None, "A new file for a GIF of the first episode.")
    device: str = option("cpu", "The torch device.")


def register_schemas() -> None:
    store = ConfigStore.instance()
    store.store(group="schema", name="root", node=Config, package="_global_")
    for name, settings in ENV_SETTINGS.items():
        store.store(group="schema", name=name, node=settings, package="env")
