"""A TextWorld game, seen through its description and inventory."""

import string
import tempfile
import warnings
from pathlib import Path
from typing import Any

from filelock import FileLock
from gymnasium import spaces

from torchlbc.envs.builtin import BuiltInEnv, ResetResult, StepResult
from torchlbc.errors import InputError, needing
from torchlbc.settings import whole_number
from torchlbc.spaces.info_keys import CANDIDATES
from torchlbc.support.atomic import absolute
from torchlbc.support.machine import cache_folder

_MAX_OBSERVATION_LENGTH = 8192
_MAX_COMMAND_LENGTH = 256


class TextWorld(BuiltInEnv):
    """A game from a `file`, or one generated with these `rooms`, `objects` and `quest` length.

    Each step offers the admissible commands, pays the change in score, and tells in `info["won"]`
    whether the game is won. The quest's instructions are not shown.
    """

    def __init__(
        self,
        rooms: int = 5,
        objects: int = 10,
        quest: int = 5,
        instance: int = 0,
        file: str | Path | None = None,
        horizon: int = 100,
    ) -> None:
        self.horizon = whole_number("horizon", horizon, 1)
        with needing("textworld", "TextWorld"):
            import textworld
        if file is None:
            path = _generated(rooms, objects, quest, instance)
        else:
            path = _checked(absolute(file))
        wanted = textworld.EnvInfos(
            description=True, inventory=True, admissible_commands=True, won=True, score=True
        )
        try:
            self.game = textworld.start(str(path), wanted)
        except Exception as error:  # The description of a game can be wrong in many ways.
            raise InputError(
                f"Cannot open the game {path} ({type(error).__name__}: {error}). Give a .z8 file "
                "and its .json as this version of TextWorld's tw-make writes them."
            ) from error
        self.game.seed(1)
        self.observation_space = spaces.Text(
            _MAX_OBSERVATION_LENGTH, min_length=0, charset=string.printable
        )
        self.action_space = spaces.Text(_MAX_COMMAND_LENGTH, charset=string.printable[:95])
        self._score = 0

    def _start_episode(self) -> ResetResult:
        state = self.game.reset()
        self._score = state.score or 0
        return _observed(state)

    def step(self, action: Any) -> StepResult:
        if not isinstance(action, str):
            raise InputError(f"The action is {action!r}. Send one of the commands on offer.")
        state, score, terminated = self.game.step(action)
        # The parser can stumble over an offered command, if one name is a part of another.
        if "Which do you mean" in state.feedback and " from " in action:
            action = action.rpartition(" from ")[0]
            state, score, terminated = self.game.step(action)
        reward = float(score - self._score)
        self._score = score
        observation, info = _observed(state)
        return observation, reward, bool(terminated), False, info | {"command": action}

    def close(self) -> None:
        self.game.close()


def _observed(state: Any) -> ResetResult:
    info = {CANDIDATES: list(state.admissible_commands), "won": bool(state.won)}
    return f"{state.description}\n\n{state.inventory}", info


def _checked(path: Path) -> Path:
    """Return the path of a game's .z8 file, if it is whole and has its .json beside it."""
    game = path.with_suffix(".z8")
    facts = path.with_suffix(".json")
    if path not in (game, facts) or not (game.is_file() and facts.is_file()):
        raise InputError(
            f"{path} is not a TextWorld game. Give the .z8 file that tw-make wrote, and keep its "
            ".json beside it."
        )
    # The interpreter ends the whole process at a file that it cannot read. So the version, the
    # length and the checksum in the Z-machine's header of 64 bytes are verified first.
    data = game.read_bytes()
    length = 8 * int.from_bytes(data[26:28])
    checksum = int.from_bytes(data[28:30])
    is_whole = 64 < length <= len(data)
    if data[:1] != b"\x08" or not is_whole or sum(data[64:length]) % 2**16 != checksum:
        raise InputError(f"{game} is truncated, damaged or no .z8 game. Copy or make it again.")
    return game


def _generated(rooms: int, objects: int, quest: int, instance: int) -> Path:
    """Return the path of a generated game, which is cached because compiling takes seconds."""
    import textworld

    options = textworld.GameOptions()
    options.nb_rooms = whole_number("rooms", rooms, 1)
    options.nb_objects = whole_number("objects", objects, 1)
    options.quest_length = whole_number("quest", quest, 1)
    options.seeds = whole_number("instance", instance, 0)
    folder = _games_folder(f"textworld-{textworld.__version__}")
    path = folder / f"{rooms}-{objects}-{quest}-{instance}.z8"
    with FileLock(path.with_suffix(".lock")):
        try:
            return _checked(path)
        except InputError:
            path.unlink(missing_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            options.path = str(Path(scratch, path.name))
            try:
                textworld.make(options)
            except Exception as error:  # The generator has many errors of its own.
                raise InputError(
                    f"TextWorld cannot make this game ({type(error).__name__}: {error}). Give "
                    "it more rooms or objects, a shorter quest, or another instance."
                ) from error
            for suffix in (".json", ".z8"):
                Path(options.path).with_suffix(suffix).replace(path.with_suffix(suffix))
    return path


def _games_folder(name: str) -> Path:
    folder = cache_folder() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warnings.warn(
            f"Games cannot be cached ({error}), so every run will make its own. Set "
            "XDG_CACHE_HOME to a writable folder.",
            stacklevel=2,
        )
        folder = Path(tempfile.mkdtemp(prefix=name))
    return folder
