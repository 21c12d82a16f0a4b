"""Evaluate a run's greedy policy: python -m torchlbc.evaluate run=RUN_DIR [KEY=VALUE ...]"""

from collections.abc import Sequence

from omegaconf import OmegaConf

from torchlbc.errors import InputError
from torchlbc.runs.command import option_help, run_command
from torchlbc.runs.config import EvaluationSettings


def _evaluate(arguments: Sequence[str]) -> None:
    given = OmegaConf.from_dotlist(list(arguments))
    settings = OmegaConf.to_object(OmegaConf.merge(EvaluationSettings, given))
    assert isinstance(settings, EvaluationSettings)
    if settings.run is None:
        raise InputError("Name the run folder: python -m torchlbc.evaluate run=RUN_DIR.")
    from torchlbc.runs.jobs import evaluate_run

    evaluate_run(settings)


def main() -> None:
    run_command(_evaluate, lambda _: f"{__doc__}\n\n{option_help(EvaluationSettings())}")


if __name__ == "__main__":
    main()
