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
import os
import sys

import torchlbc

_COMMANDS = ("train", "check", "evaluate", "export", "report", "board")


def main() -> int:
    name = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in ("-h", "--help", "--version"):
        print(f"torchlbc {torchlbc.__version__}" if name == "--version" else __doc__.strip())
        return 0
    if name not in _COMMANDS:
        sys.exit(f"Error: There is no command {name}. Begin with one of {', '.join(_COMMANDS)}.")
    # As under python -m, a module in the working directory can provide env.id or _target_.
    if not sys.flags.safe_path:
        sys.path.insert(0, os.getcwd())  # noqa: PTH109
    sys.argv = [f"torchlbc {name}", *sys.argv[2:]]
    return importlib.import_module(f"torchlbc.{name}").main() or 0


if __name__ == "__main__":
    sys.exit(main())
