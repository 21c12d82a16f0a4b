import logging
import sys
from types import SimpleNamespace

import pytest

from torchlbc import check, evaluate, export, report, train


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process and in a scratch folder; gives its output, or its error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # A command adds the working directory.
    # Hydra closes every log handler of the process, and absl's would take pytest's stream with it.
    monkeypatch.setattr(logging, "shutdown", lambda *handlers: None)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    # The tests may themselves run as a job, all of whose runs would count as requeued.
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)

    def run(*arguments, name="train", fails=False):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        commands = (train, check, evaluate, export, report)
        main = {each.__name__: each for each in commands}[f"torchlbc.{name}"].main
        if not fails:
            main()
            return capsys.readouterr().out
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code

    return run


@pytest.fixture
def no_figure(monkeypatch):
    """regret.png takes most of a tiny run's time, so modules of many tiny runs leave it empty."""
    blank = SimpleNamespace(savefig=lambda *_, **__: None, suptitle=lambda *_, **__: None)
    monkeypatch.setattr("torchlbc.training.summary.draw_curves", lambda *_, **__: blank)
