import logging
import sys

import pytest

from torchlbc import evaluate, report, train


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process and in a scratch folder; gives its output, or its error."""
    monkeypatch.chdir(tmp_path)
    # Hydra closes every log handler of the process, and absl's would take pytest's stream with it.
    monkeypatch.setattr(logging, "shutdown", lambda *handlers: None)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def run(*arguments, name="train", fails=False):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        main = {"train": train, "evaluate": evaluate, "report": report}[name].main
        if not fails:
            main()
            return capsys.readouterr().out
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code

    return run
