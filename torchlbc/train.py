"""Train an agent: python -m torchlbc.train [PRESET=NAME ...] [KEY=VALUE ...]

Add -m and comma-separated values to sweep, or resume=RUN_DIR episodes=N to go on with a run.
"""

from collections.abc import Sequence
from functools import partial

import hydra
from omegaconf import DictConfig

from torchlbc.runs.command import CONF, config_help, run_command


@hydra.main(str(CONF), "config", version_base="1.3")
def job(config: DictConfig) -> float:
    """One run. Returns its score, the mean return of its last tenth, for sweepers to maximise."""
    from torchlbc.runs.jobs import hydra_job

    return hydra_job(config)


def _train(arguments: Sequence[str]) -> None:
    sweeping = any(argument.startswith("-") for argument in arguments)
    if sweeping or not any(argument.startswith("resume=") for argument in arguments):
        job()
    else:
        # Hydra would check the overrides against the default presets, not against the run's own.
        from torchlbc.runs.jobs import resume

        resume(arguments)


def main() -> None:
    run_command(_train, partial(config_help, __doc__))


if __name__ == "__main__":
    main()
