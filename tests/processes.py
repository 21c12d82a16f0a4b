"""Python programs in processes of their own, without the seconds that importing torch takes.

Each is forked from a server that has imported the large libraries and nothing of torchlbc. A test
of start-up, of signals or of which libraries are imported needs `subprocess` instead.
"""

import gc
import multiprocessing
import os
import runpy
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

_LIBRARIES = ["torch._dynamo", "torch.export.pt2_archive", "scipy.optimize", "matplotlib.figure"]


class Printed(NamedTuple):
    out: str
    err: str


def run_python(*arguments, cwd="."):
    """Runs `-m MODULE`, `-c CODE` or a script, with its arguments. It must succeed."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in Printed._fields]
        given = ([*map(str, arguments)], Path(cwd).absolute(), dict(os.environ), files)
        process = context.Process(target=_run, args=given)
        process.start()
        process.join()
        printed = Printed(*(file.read_text("utf-8") for file in files))
    assert process.exitcode == 0, f"exit code {process.exitcode}\n{printed.out}{printed.err}"
    return printed


def _run(arguments, cwd, environment, files):
    gc.freeze()  # Collecting would copy all of the server's memory.
    multiprocessing.set_start_method(None, force=True)  # The platform's own, as in a new process.
    for stream, file in zip((sys.stdout, sys.stderr), files, strict=True):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), stream.fileno())
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = arguments[1:] if arguments[0] in ("-m", "-c") else arguments
    if arguments[0] == "-m":
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    elif arguments[0] == "-c":
        exec(sys.argv[0], {})
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")
