"""Evaluate a run's greedy policy: python -m torchlbc.evaluate run=RUN_DIR [KEY=VALUE ...]"""

from collections.abc import Sequence

from omegaconf import OmegaConf

from torchlbc.commands.arguments import apply_override, parse_arguments
from torchlbc.commands.command import option_help, run_command
from torchlbc.commands.config import EvaluationSettings, as_dataclass
from torchlbc.errors import InputError


def _evaluate(arguments: Sequence[str]) -> None:
    given = parse_arguments(arguments, EvaluationSettings)
    if given.flags:
        raise InputError(f"Evaluation takes no {given.flags[0]}. Options are written KEY=VALUE.")
    raw = OmegaConf.structured(EvaluationSettings)
    for override in given.overrides:
        apply_override(raw, override)
    settings = as_dataclass(raw)
    if not settings.run:
        raise InputError("Name the run folder: python -m torchlbc.evaluate run=RUN_DIR.")
    from torchlbc.commands.jobs import evaluate_run

    evaluate_run(settings)


def main() -> None:
    run_command(_evaluate, lambda _: f"{__doc__}\n\n{option_help(EvaluationSettings())}")


if __name__ == "__main__":
    main()
