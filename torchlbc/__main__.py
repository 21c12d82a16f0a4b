"""Usage: torchlbc COMMAND [ARGUMENTS]

  train      train an agent, or go on with a run
  check      test whether a problem suits the agent
  evaluate   measure a run's greedy policy
  export     write a run's policy as a .pt2 or .onnx file
  report     compare runs
  board      open TensorBoard, with runs named by the settings that differ

torchlbc COMMAND --help lists a command's options.
"""

import importlib
import sys
from pathlib import Path

import torchlbc

_COMMANDS = ("train", "check", "evaluate", "export", "report", "board")


def main() -> int:
    name = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in ("-h", "--help", "--version"):
        print(f"torchlbc {torchlbc.__version__}" if name == "--version" else __doc__.strip())
        return 0
    if name not in _COMMANDS:
        sys.exit(f"Error: There is no command {name}. Begin with one of {', '.join(_COMMANDS)}.")
    sys.argv = [f"torchlbc {name}", *sys.argv[2:]]
    return importlib.import_module(f"torchlbc.{name}").main() or 0


if __name__ == "__main__":
    # python -m puts the working directory first, and that may be someone else's run folder.
    if Path(sys.path[0]) == Path.cwd() != Path(__file__).parents[1]:
        del sys.path[0]
    sys.exit(main())
