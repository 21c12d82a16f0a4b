import gc
import importlib.util
import logging
import os
import signal
import sys
import types
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import MEAN, SPREAD
from torchlbc import check, evaluate, export, report, train

# The matrices are small, and pytest-xdist already uses the cores.
torch.set_num_threads(1)
# At the default threshold, Python scans all of the libraries' objects again and again.
gc.set_threshold(50_000)
# A shell makes its background jobs ignore Ctrl-C, which several tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Tests move XDG_CACHE_HOME, and the hub's downloads would move with it.
os.environ.setdefault(
    "HF_HOME", str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "huggingface"))
)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests too")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="slow: pass --slow"))


@pytest.fixture
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def embedded(monkeypatch):
    """Swaps in a model whose last bits depend on its batch, and lists the texts that it embeds."""
    seen = []

    class Model(torch.nn.Module):
        def __init__(self, name, **_):
            super().__init__()
            if name == "no/such":
                raise OSError("not on the hub")
            self.name = name

        def encode(self, texts, **_):
            seen.extend(texts)
            seeds = [zlib.crc32((self.name + text).encode()) for text in texts]
            rows = [np.random.default_rng(seed).standard_normal(12) for seed in seeds]
            return torch.tensor(np.array(rows) + 1e-7 * len(texts), dtype=torch.float32)

    package = types.SimpleNamespace(SentenceTransformer=Model)
    monkeypatch.setitem(sys.modules, "sentence_transformers", package)
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)  # No commit is looked up.
    return seen


@pytest.fixture
def minilm():
    """The default sentence model's name. The first test to load it downloads it from the hub."""
    if not importlib.util.find_spec("sentence_transformers"):
        pytest.skip("needs the text extra")
    return "sentence-transformers/all-MiniLM-L6-v2"


@pytest.fixture(scope="session", params=["transformer", "convolution"])
def image_model(request, tmp_path_factory):
    """The folder of a tiny model with random weights."""
    hf, folder = pytest.importorskip("transformers"), tmp_path_factory.mktemp("model")
    sizes = {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1}
    config = hf.ViTConfig(image_size=16, patch_size=8, intermediate_size=8, **sizes)
    if request.param == "convolution":
        config = hf.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        hf.AutoModel.from_config(config).save_pretrained(folder)
    steps = {"size": {"height": 16, "width": 16}, "image_mean": MEAN, "image_std": SPREAD}
    (folder / "preprocessor_config.json").write_text(str(steps).replace("'", '"'))
    return folder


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
    blank = types.SimpleNamespace(savefig=lambda *_, **__: None, suptitle=lambda *_, **__: None)
    monkeypatch.setattr("torchlbc.training.summary.draw_curves", lambda *_, **__: blank)
