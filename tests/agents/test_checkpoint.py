import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchlbc
from tests.processes import run_python
from tests.stored.agents import AGENTS, LATER_AGENTS
from tests.support import Listed, one_hot, random_graph, same_state
from torchlbc import InputError
from torchlbc.envs import LQR, Catalog, DeepSea, LatentStates, LinearSystem
from torchlbc.features import Product

STORED = Path(__file__).parents[1] / "stored"
CASES = {
    "table": (lambda: random_graph(0, noise=0.1), {"horizon": 4}),
    "tiered_table": (lambda: random_graph(0, noise=0.1), {"horizon": 4, "noise": "tiered"}),
    "per_layer": (lambda: DeepSea(5), {"share_layers": False}),
    "anchors": (LatentStates, {"sigma": np.float64(2), "seed": np.int64(3)}),
    "replay": (LatentStates, {"memory": "replay", "capacity": 40}),
    "lqr": (LQR, {}),
    "catalog": (lambda: Catalog(items=50, dim=8), {}),
    "gradient": (lambda: LinearSystem(actions=None, horizon=3), {}),
    "constrained": (lambda: DeepSea(3), {"regression": "constrained"}),
    "paper": (lambda: DeepSea(3), {"noise": "theorem", "reward_noise": "theorem"}),
    "rlsvi": (LatentStates, {"kind": "rlsvi"}),
    "ucb": (lambda: DeepSea(4), {"kind": "lsvi_ucb"}),
    "epsilon": (lambda: DeepSea(4), {"kind": "epsilon_greedy"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_loaded_agent_goes_on_bit_for_bit(name, tmp_path):
    make, options = CASES[name]
    env = make()
    whole, broken = (torchlbc.make_agent(env, **options) for _ in range(2))
    returns = []
    for episodes in (0, 3, 7, 10):
        returns += torchlbc.fit(broken, env, episodes).returns
        broken.save(tmp_path / "agent.pt")
        broken = torchlbc.load(tmp_path / "agent.pt")
    assert returns == torchlbc.fit(whole, env, 20).returns
    assert same_state(whole.state_dict(), broken.state_dict())
    assert torch.equal(whole.weights(), broken.weights())


@pytest.mark.parametrize("name", ["table", "anchors"])
def test_a_pickled_agent_goes_on_as_its_original(name):
    make, options = CASES[name]
    agent = torchlbc.make_agent(make(), **options)
    torchlbc.fit(agent, make(), 3)
    twin = pickle.loads(pickle.dumps(agent))
    assert torchlbc.fit(twin, make(), 5) == torchlbc.fit(agent, make(), 5)


@pytest.mark.parametrize(
    ("version", "name"),
    [("v1", name) for name in AGENTS]
    + [(version, name) for version in ("v2", "v3", "v4") for name in AGENTS | LATER_AGENTS],
)
def test_stored_checkpoints_open_whole_and_train_on(version, name):
    make, _, features = (AGENTS | LATER_AGENTS)[name]
    agent = torchlbc.load(STORED / version / f"{name}.pt", features)
    expected = torch.load(STORED / version / "weights.pt", weights_only=True)[name]
    torch.testing.assert_close(agent.weights(), expected)
    torchlbc.fit(agent, make(), 2)
    assert agent.episodes == 8


def test_a_table_of_release_1_stays_the_papers_and_keeps_its_masks():
    loaded, env = torchlbc.load(STORED / "v1/table.pt"), AGENTS["table"][0]()
    fresh, given = (torchlbc.make_agent(env, horizon=5, noise="tiered") for _ in range(2))
    state = torch.load(STORED / "v1/table.pt", weights_only=True)["state"]
    given.load_state_dict(state)
    torchlbc.fit(fresh, env, 6)
    assert loaded.masked
    for agent in (fresh, loaded, given):
        torchlbc.fit(agent, env, 4)
    assert fresh.features.keys == loaded.features.keys == given.features.keys
    with pytest.raises(InputError, match="learner=lsvi"):
        torchlbc.make_agent(env, horizon=5).load_state_dict(state)


@pytest.fixture
def saved(tmp_path):
    env = random_graph(0)
    agent = torchlbc.make_agent(env, one_hot(env), 3)
    torchlbc.fit(agent, env, 5)
    agent.save(tmp_path / "agent.pt")
    return agent, tmp_path / "agent.pt"


@pytest.mark.slow
def test_it_opens_with_weights_only_in_a_process_without_torchlbc(saved):
    code = "import sys, torch; print(torch.load(sys.argv[1], weights_only=True)['version'], 'torchlbc' in sys.modules)"  # noqa: E501
    output = run_python("-c", code, saved[1]).out
    assert output.split() == ["4", "False"]


def test_a_users_module_is_asked_for_checked_and_restored(saved):
    agent, path = saved
    with pytest.raises(InputError, match=r"features=module"):
        torchlbc.load(path)
    with pytest.raises(InputError, match="gives 4 features, but the agent was trained with 15"):
        torchlbc.load(path, Listed(np.ones((5, 3, 4))))
    loaded = torchlbc.load(path, Listed(np.ones((5, 3, 15))))
    assert torch.equal(loaded.weights(), agent.weights())


def test_a_module_that_gives_other_features_is_refused(saved):
    listed = one_hot(random_graph(0))
    plain = torchlbc.make_agent(random_graph(0), lambda s, a: listed(s, a), 3)
    plain.save(saved[1])
    with pytest.raises(InputError, match="does not give the features"):
        torchlbc.load(saved[1], lambda s, a: listed(s, a).flip(1))


def test_an_action_modules_table_is_restored(tmp_path):
    env = random_graph(0)

    def features(weights):
        module = torch.nn.Embedding.from_pretrained(weights)
        return Product(env.observation_space, env.action_space, actions=module)

    torchlbc.make_agent(env, features(torch.eye(3)), 3).save(tmp_path / "agent.pt")
    loaded = torchlbc.load(tmp_path / "agent.pt", features(torch.ones(3, 3)))
    assert torch.equal(loaded.features.items, torch.eye(3).double())


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def rewritten(**changes):
    return lambda path: torch.save(torch.load(path, weights_only=True) | changes, path)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(np.eye(15).tobytes()) + 3] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, "no checkpoint at"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "truncated"),
        (flip_a_bit, "damaged"),
        (lambda path: torch.save({"weight": torch.ones(2)}, path), "not a torchlbc checkpoint"),
        (lambda path: path.write_bytes(pickle.dumps(Trap(path.parent / "ran"))), "not a torchlbc"),
        (lambda path: torch.save(Trap(path.parent / "ran"), path), "not a torchlbc"),
        (rewritten(version=5), "format version 5.*Upgrade"),
        (rewritten(features={"part": "os.system", "arguments": {}}), "do not fit together"),
        (rewritten(state={}), "do not fit together"),
    ],
)
def test_a_bad_file_gets_a_clear_error_and_runs_nothing(saved, spoil, message):
    _, path = saved
    spoil(path)
    with pytest.raises(InputError, match=message):
        torchlbc.load(path, one_hot(random_graph(0)))
    assert not (path.parent / "ran").exists()


def test_a_failed_save_keeps_the_earlier_file(saved, monkeypatch):
    agent, path = saved
    before = path.read_bytes()

    def full_disk(content, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(InputError, match="No space left"):
        agent.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
