import importlib.util
import os
import sys
import types
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch

# The matrices are small, and pytest-xdist already uses the cores.
torch.set_num_threads(1)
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
    return seen


@pytest.fixture
def minilm():
    """The default sentence model's name. The first test to load it downloads it from the hub."""
    if not importlib.util.find_spec("sentence_transformers"):
        pytest.skip("needs the text extra")
    return "sentence-transformers/all-MiniLM-L6-v2"
