import pytest
import torch

# The matrices are small, and pytest-xdist already uses the cores.
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--experiments", action="store_true", help="run each experiment's quick mode")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("experiment") and not config.getoption("--experiments"):
            item.add_marker(pytest.mark.skip(reason="slow: pass --experiments"))
