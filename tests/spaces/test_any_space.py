"""Three promises, over generated spaces: one state by every way in, whatever is saved opens, and
nothing continuous becomes a table in silence."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from tests.generated_spaces import (
    WORDS,
    Lock,
    array_space,
    as_lists,
    distinct_elements,
    random_space,
    respelled,
    widened,
)
from tests.support import slow
from torchlbc import AssumptionWarning, InputError, evaluate_policy, fit, load, make_agent
from torchlbc.spaces.structure import parts, structured

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def lock_for(seed, **options):
    """An environment that writes its observations in wider types than it declares."""
    space = random_space(np.random.default_rng(seed), **options)
    shown = distinct_elements(space, 4, seed)
    return lambda: Lock(space, [respelled(space, each, widened) for each in shown]), shown


def logged(shown):
    return [[(shown[at], Lock.CODE[at], at == 2, shown[at + 1], at == 2) for at in range(3)]]


def by_asking(agent, env):
    for _ in range(9):
        seen, ended = env.reset()[0], False
        while not ended:
            seen, *rest = env.step(agent.ask(respelled(env.observation_space, seen, as_lists)))
            ended = agent.tell(seen, *rest)


def assert_known_by_every_way(agent, make, exact):
    space, code = make().observation_space, list(Lock.CODE)
    for spelling in (exact, make().shown, [respelled(space, each, as_lists) for each in exact]):
        assert [agent.act(each, at) for at, each in enumerate(spelling[:3])] == code
    assert agent.predict(make().shown[0])[0] == code[0]
    copies = SyncVectorEnv([make] * 2)
    batch, counters = copies.reset()[0], np.zeros(2, int)
    for expected in code:
        actions, counters = agent.predict(batch, counters)
        assert actions.tolist() == [expected] * 2
        batch = copies.step(actions)[0]
    assert evaluate_policy(agent, make(), 1).mean == evaluate_policy(agent, copies, 2).mean == 1


@pytest.mark.parametrize("seed", [*range(5), *map(slow, range(5, 60))])
def test_an_observation_is_one_state_by_every_way_in(seed):
    make, exact = lock_for(seed)
    ways = [
        lambda agent: fit(agent, make(), 9),
        lambda agent: by_asking(agent, make()),
        lambda agent: agent.learn_from(logged(exact)),
        lambda agent: agent.learn_from(logged(make().shown)),
        *(
            lambda agent, mode=mode: fit(agent, SyncVectorEnv([make] * 2, autoreset_mode=mode), 14)
            for mode in AutoresetMode
        ),
    ]
    together = make_agent(make(), "tabular")
    for teach in ways:
        teach(agent := make_agent(make(), "tabular"))
        assert_known_by_every_way(agent, make, exact)
        teach(together)
    assert (len(together.features.keys), together.contradictions) == (3, {})


def through_minari(env, folder, monkeypatch, storage="hdf5", **options):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(folder))
    space = env.observation_space
    columns = zip(*(parts(space, each) for each in env.shown), strict=True)
    seen = structured(space, (list(c) if isinstance(c[0], str) else np.array(c) for c in columns))
    flags = {"terminations": [False, False, True], "truncations": [False] * 3}
    episode = minari.data_collector.EpisodeBuffer(
        observations=seen, actions=list(Lock.CODE), rewards=[0.0, 0.0, 1.0], infos={}, **flags
    )
    options |= {"observation_space": space, "action_space": env.action_space}
    minari.create_dataset_from_buffers("lock-v0", [episode], data_format=storage, **options)
    return minari.load_dataset("lock-v0")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_an_observation_is_the_same_state_through_minari(seed, tmp_path, monkeypatch):
    make, exact = lock_for(seed, keys=WORDS, ragged=False)
    agent = make_agent(env := make(), "tabular")
    if (storage := ["hdf5", "arrow"][seed % 2]) == "arrow":
        env.shown = exact  # Arrow takes nothing else.
    agent.learn_from(through_minari(env, tmp_path, monkeypatch, storage))
    assert_known_by_every_way(agent, make, exact)


def test_minari_may_change_the_type_of_the_actions(tmp_path, monkeypatch):
    env = Lock(spaces.Discrete(4), range(4))
    env.action_space = spaces.Discrete(3, dtype=np.int32)
    (agent := make_agent(env)).learn_from(through_minari(env, tmp_path, monkeypatch))
    assert evaluate_policy(agent, env, 1).mean == 1


@pytest.mark.parametrize("shape", [(32, 32), (32, 40, 3)])
def test_pictures_that_minari_has_compressed_are_named(shape, tmp_path, monkeypatch):
    space = spaces.Dict(view=spaces.Box(0, 255, shape, np.uint8))
    env = Lock(space, distinct_elements(space, 4, 0))
    agent, lossy = make_agent(env), through_minari(env, tmp_path / "lossy", monkeypatch)
    with pytest.raises(InputError, match="jpeg_encoding=False"):
        agent.learn_from(lossy)
    with pytest.warns(AssumptionWarning, match="jpeg_encoding=False"):
        make_agent(env, lambda seen, actions: torch.eye(3)[actions]).learn_from(lossy)
    agent.learn_from(through_minari(env, tmp_path / "raw", monkeypatch, jpeg_encoding=False))
    assert evaluate_policy(agent, env, 1).mean == 1


def test_ids_that_the_spaces_type_would_merge_stay_apart_and_nan_recurs():
    shown = [np.array([2.0**30 + at, np.nan]) for at in range(4)]
    env = Lock(spaces.Box(-np.inf, np.inf, (2,), np.float32), shown)
    fit(agent := make_agent(env, "tabular"), env, 9)
    assert (evaluate_policy(agent, env, 1).mean, len(agent.features.keys)) == (1, 3)


def test_a_table_of_release_2_keeps_its_unrounded_keys(monkeypatch):
    env = Lock(spaces.Box(0, 1, (20,)), [np.full(20, 0.1 * at + 0.1) for at in range(4)])
    with monkeypatch.context() as patch:
        patch.setattr("torchlbc.features.tables.tabular.conform", lambda space, value, _: value)
        fit(agent := make_agent(env, "tabular"), env, 9)
    assert evaluate_policy(agent, env, 1).mean == 0
    assert load(Path(__file__).parents[1] / "stored/v2/table.pt").features.unrounded
    agent.features.unrounded = True
    assert evaluate_policy(agent, env, 1).mean == 1


def hashed(observations, actions):
    return torch.eye(3)[actions]


@pytest.mark.parametrize("seed", [*range(5), *map(slow, range(5, 80))])
def test_whatever_is_saved_opens_and_acts_the_same(seed, tmp_path):
    make, exact = lock_for(seed, ragged=seed % 2 == 0)
    tried, path = 0, tmp_path / "agent.pt"
    table = {"features": "tabular"}
    for options in (table, table | {"noise": "tiered"}, {}, {"features": hashed}):
        try:
            agent = make_agent(make(), **options)
        except InputError:
            continue
        fit(agent, make(), 30 if agent.learner.name in ("kernel", "neural") else 9)
        tried += 1
        try:
            agent.save(path)
        except InputError:
            assert "frozenset" in str(make().observation_space)
            assert not path.exists()
            continue
        opened = load(path, hashed if options.get("features") is hashed else None)
        for seen in (*exact, *make().shown):
            assert [opened.act(seen, at) for at in range(3)] == [
                agent.act(seen, at) for at in range(3)
            ]
        assert fit(opened, make(), 3).returns == fit(agent, make(), 3).returns
        assert opened.features.dim == agent.features.dim
    assert tried


class Opinionated(torch.nn.Module):
    forward = staticmethod(hashed)

    def get_extra_state(self):
        return {"range": range(3)}

    def set_extra_state(self, state):
        pass


@pytest.mark.parametrize(
    ("space", "features"),
    [(spaces.Discrete(4), Opinionated()), (spaces.Box(0, 3, (), np.longdouble), "tabular")],
)
def test_what_could_not_be_opened_is_not_written(space, features, tmp_path):
    with pytest.raises(InputError, match="saved"):
        make_agent(Lock(space, range(4)), features).save(tmp_path / "agent.pt")
    assert not list(tmp_path.iterdir())


class Drifting(gym.Env):
    """One continuous number, which `wrap` hides in an observation."""

    horizon, action_space = 8, spaces.Discrete(2)

    def __init__(self, space, wrap, start):
        self.observation_space, self.wrap, self.start = space, wrap, start

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(1, 2) if self.start is None else self.start
        return self.wrap(self.x), {}

    def step(self, action):
        self.x = 0.9 * self.x + 0.37 * action
        return self.wrap(self.x), -self.x, False, False, {}


def hiding_place(rng, depth):
    """A space, and the function that puts a number into an element of it."""
    if not depth:
        leaf = spaces.Box(0, 9, (2,), rng.choice(["float32", "float64", "int64"]))
        return [
            (leaf, lambda x: np.array([x, 1.0])),
            (leaf, lambda x: [x, 1]),
            (spaces.Discrete(9), lambda x: x),
            (spaces.Sequence(leaf, stack=True), lambda x: np.array([[x, 1.0]])),
            (
                spaces.Graph(leaf, None),
                lambda x: spaces.GraphInstance(np.array([[x, 1]]), None, None),
            ),
        ][rng.integers(5)]
    (inner, wrap), other = hiding_place(rng, depth - 1), array_space(rng, floats=False)
    (fixed,) = distinct_elements(other, 1, 0)
    return [
        (spaces.Tuple([other, inner]), lambda x: (fixed, wrap(x))),
        (spaces.Dict(a=other, b=inner), lambda x: {"a": fixed, "b": wrap(x)}),
        (spaces.Dict(t=spaces.Text(3), b=inner), lambda x: {"t": "abc", "b": wrap(x)}),
        (spaces.Sequence(inner), lambda x: (wrap(x), wrap(1.0))),
        (spaces.OneOf([other, inner]), lambda x: (1, wrap(x))),
    ][rng.integers(5)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(80))
def test_nothing_continuous_becomes_a_table_in_silence(seed):
    rng = np.random.default_rng(seed)
    env = Drifting(*hiding_place(rng, seed % 3), start=[None, 0.0][rng.integers(2)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit(agent := make_agent(env), env, 3)
        except InputError as refusal:
            assert "continuous" in str(refusal)
            return
    told = any("whole numbers" in str(each.message) for each in caught)
    assert agent.learner.name in ("kernel", "neural") or told
