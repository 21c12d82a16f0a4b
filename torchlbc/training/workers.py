"""Spreading a generation over joblib's workers: processes, or those of a cluster's backend."""

import functools
import threading
from contextlib import ExitStack
from typing import Any

import cloudpickle
import gymnasium as gym
import torch

from torchlbc.errors import InputError
from torchlbc.policies.generation import Generation, Totals
from torchlbc.support.threads import torch_threads
from torchlbc.training.lockstep import Lockstep, Rules

_ATTEMPTS = 4  # A generation is given up if workers die this many times in it.


class Workers:
    """Plays generations as a `Lockstep` does, with a share of the rows for each worker."""

    def __init__(self, env: gym.Env, rules: Rules, count: int) -> None:
        self.count = count
        self.local = Lockstep(env, rules)
        self.is_tested = False
        self.pool: Any = None
        self.stack = ExitStack()
        try:
            self.pickled = cloudpickle.dumps((env, rules))
        except Exception as error:  # Pickling runs the user's code, which may raise anything.
            raise InputError(
                "With workers, the environment and any controller and limit go to other processes, "
                f"but they cannot be pickled ({type(error).__name__}: {error}). Open files and "
                "connections in reset and leave them out of __getstate__, or use workers=1."
            ) from error

    def play(self, generation: Generation) -> list[Totals]:
        if not self.is_tested:
            self._require_same_results(generation._replace(rows=generation.rows[:1]))
        return self._spread(generation)

    def _require_same_results(self, generation: Generation) -> None:
        if not (here := self.local.play(generation)):
            return
        there = self._spread(generation)
        if not (there and there[0].equals(here[0])):
            raise InputError(
                "An episode gave another result in a worker than here, from the same seed. Either "
                "the environment draws from a generator that reset does not seed, or pickling it "
                "loses a change that was made to it or to its module. Mend that, or use workers=1."
            )
        self.is_tested = True

    def _spread(self, generation: Generation, attempt: int = 1) -> list[Totals]:
        """Play the rows in the workers. If one dies, a new pool plays that generation again."""
        from joblib import Parallel, delayed

        rows = generation.rows
        shares = (rows[first :: self.count] for first in range(min(self.count, len(rows))))
        play = delayed(functools.partial(_play, self.pickled, torch.get_num_threads()))
        tasks = [play(generation._replace(rows=share)) for share in shares]
        if self.pool is None:
            self.pool = self.stack.enter_context(Parallel(self.count, batch_size=1))
        try:
            return [totals for share in self.pool(tasks) for totals in share]
        except Exception as error:  # Each backend has its own, and no episode's error gets here.
            self.close()
            if attempt < _ATTEMPTS:
                return self._spread(generation, attempt + 1)
            error.add_note(
                f"The workers failed {_ATTEMPTS} times in one generation. The earlier generations "
                "are kept. Try workers=1, to see whether the simulator itself crashes."
            )
            raise

    def close(self) -> None:
        self.pool = None
        self.stack.close()


def _play(pickled: bytes, threads: int, generation: Generation) -> list[Totals]:
    with torch_threads(threads):
        return _lockstep(pickled, threading.current_thread()).play(generation)


@functools.lru_cache(maxsize=4)
def _lockstep(pickled: bytes, thread: threading.Thread) -> Lockstep:
    """Return a worker's own copies of the environment, which threads must not share."""
    return Lockstep(*cloudpickle.loads(pickled))
