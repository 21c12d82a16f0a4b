"""Ctrl-C and SIGTERM stop a round of training at once, and the round leaves no trace."""

import copy
import signal
import threading

import pytest
import torch

import torchlbc
from tests.support import Line, same_state
from torchlbc.learners.neural.imagination import Imagination
from torchlbc.support.signals import Terminated, held, interruptible, raising_on_signals

#: A round after each episode of Line, with about nine updates of the actor.
SHORT_ROUNDS = {"kind": "neural", "min_round_steps": 10, "random_steps": 10, "model_width": 16}
SHORT_ROUNDS |= {"policy_updates_per_step": 0.9}


def new_agent():
    return torchlbc.make_agent(Line(), learner=SHORT_ROUNDS)


@pytest.fixture
def send(monkeypatch):
    """send(number, update) has a signal come in that update of the actor, and lists the updates."""
    actor_loss = Imagination.actor_loss

    def arrange(number, update):
        updates = []

        def counted(*arguments):
            updates.append(None)
            if len(updates) == update:
                signal.raise_signal(number)
            return actor_loss(*arguments)

        monkeypatch.setattr(Imagination, "actor_loss", counted)
        return updates

    with raising_on_signals():
        yield arrange


@pytest.fixture(scope="module")
def unbroken():
    torchlbc.fit(agent := new_agent(), Line(), 3)
    return agent.state_dict()


@pytest.mark.parametrize(
    ("number", "update", "kept"), [(signal.SIGINT, 2, 0), (signal.SIGTERM, 22, 2)]
)
@pytest.mark.slow
def test_a_round_stops_at_once_and_the_run_resumes_exactly(
    send, unbroken, tmp_path, number, update, kept
):
    agent, updates = new_agent(), send(number, update)
    with pytest.raises(KeyboardInterrupt) as stopped:
        torchlbc.fit(agent, Line(), 3, log_dir=tmp_path)
    assert isinstance(stopped.value, Terminated) == (number == signal.SIGTERM)
    assert len(updates) == update
    assert agent.episodes == len(stopped.value.history.returns) == kept
    assert torch.is_grad_enabled()
    saved = torchlbc.load(tmp_path)
    torchlbc.fit(saved, Line(), 3 - kept)
    torchlbc.fit(agent, Line(), 3 - kept, log_dir=tmp_path)
    assert same_state(agent.state_dict(), unbroken)
    assert same_state(saved.state_dict(), unbroken)


def play_by_ask_and_tell(agent):
    env = Line()
    observation, ended = env.reset(seed=0)[0], False
    while not ended:
        observation, *rest = env.step(agent.ask(observation))
        ended = agent.tell(observation, *rest)


def learn_from_logs(agent):
    pushes = torch.linspace(-1, 1, 10)[:, None].numpy()
    agent.learn_from([[([0.5], push, -1.0, 0.5 + push / 2, False)] for push in pushes])


@pytest.mark.slow
@pytest.mark.parametrize("learn", [play_by_ask_and_tell, learn_from_logs])
def test_tell_and_learn_from_stop_at_once_and_can_be_repeated(send, learn):
    learn(whole := new_agent())
    agent, updates = new_agent(), send(signal.SIGINT, 3)
    before = copy.deepcopy(agent.state_dict())
    with pytest.raises(KeyboardInterrupt):
        learn(agent)
    assert len(updates) == 3
    assert same_state(agent.state_dict(), before)
    learn(agent)
    assert same_state(agent.state_dict(), whole.state_dict())


@pytest.mark.slow
def test_a_handler_that_raises_nothing_runs_at_once_and_the_round_goes_on(send, unbroken):
    agent, updates, seen = new_agent(), send(signal.SIGINT, 2), []
    signal.signal(signal.SIGINT, lambda number, frame: seen.append(len(updates)))
    torchlbc.fit(agent, Line(), 3)
    assert seen == [2]
    assert same_state(agent.state_dict(), unbroken)


def test_a_waiting_signal_stops_the_work_and_a_second_cannot_stop_the_undoing():
    done = []

    def undo(error):
        signal.raise_signal(signal.SIGINT)
        done.append("undo")

    with pytest.raises(Terminated), raising_on_signals(), held():
        signal.raise_signal(signal.SIGTERM)
        interruptible(lambda: done.append("work"), undo)
    assert done == ["undo"]


def test_signals_wait_again_after_the_work_and_while_another_thread_works():
    done = []
    other = threading.Thread(target=interruptible, args=(lambda: done.append("other"), None))
    with pytest.raises(KeyboardInterrupt), raising_on_signals(), held():
        interruptible(lambda: done.append("work"), None)
        signal.raise_signal(signal.SIGINT)
        other.start()
        other.join()
        done.append("rest")
    assert done == ["work", "other", "rest"]
