"""Writing a policy as a file that runs without torchlbc, once it has been verified."""

import contextlib
import inspect
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch.utils._pytree import tree_leaves, tree_map

from torchlbc.deploying.module import PolicyModule
from torchlbc.errors import InputError, needing, short
from torchlbc.spaces.structure import is_continuous
from torchlbc.support.atomic import replacing

ENDINGS = (".pt2", ".onnx")
# A continuous action agrees within this share of the examples' largest entry, and others exactly.
_AGREEMENT = 1e-4
# Protocol Buffers, the format of an .onnx file, stop at this many bytes.
_LARGEST_ONNX_FILE = 2**31
#: Runs an exported file on some inputs, given by name, and returns its outputs.
Runner = Callable[[dict[str, Any]], list[np.ndarray]]


def export(policy: PolicyModule, path: Path, examples: dict[str, Any], expected: Any) -> None:
    """Write a policy, unless the file fails to give the `expected` actions for the `examples`."""
    try:
        with _quietly():
            write = _as_onnx if path.suffix.lower() == ".onnx" else _as_program
            content, run = write(policy, _exported_program(policy, examples))
            batches = [run(examples), run(tree_map(lambda each: each[:1], examples))]
    except InputError:
        raise
    except Exception as error:  # A user's module or the exporter may raise anything.
        cause = " ".join(str(error.__cause__ or error).split())[:300]
        raise InputError(
            f"The policy could not be written as {path.suffix} ({type(error).__name__}: {cause}). "
            "A module of yours must not branch on its inputs or take their len(); use shape[0]. "
            "Try the other format, or deploy with agent.save and torchlbc.load."
        ) from error
    for found in batches:
        if policy.top_k is not None:
            # Runtimes may order tied actions differently, so only the best one is compared.
            found = [each[:, 0] for each in found]
        _require_agreement(policy.actions.leaves, found, tree_leaves(expected))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(content)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error}. Name a file on a writable disk."
        ) from error


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence the exporters' logs and warnings, since the verification says all that matters."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            yield
    finally:
        logging.disable(before)


def _exported_program(policy: PolicyModule, examples: dict[str, Any]) -> Any:
    """Return an `ExportedProgram` that takes inputs like the examples, at any batch size."""
    free = torch.export.Dim.DYNAMIC
    shapes = {name: tree_map(lambda _: {0: free}, each) for name, each in examples.items()}
    if "candidates" in examples:  # A list may have any length, and so may its mask.
        for name in examples.keys() & {"candidates", "mask"}:
            shapes[name] = {0: free, 1: free}
    program = torch.export.export(
        _InOrder(policy), tuple(examples.values()), dynamic_shapes=tuple(shapes.values())
    )
    for part in program.graph_module.modules():  # A loop's body is a graph of its own.
        for node in part.graph.nodes:  # It would name the folders of whoever exports.
            node.meta.pop("stack_trace", None)
    return program


class _InOrder(torch.nn.Module):
    """A wrapper that takes only the policy's own inputs, by position and under their names."""

    def __init__(self, policy: PolicyModule) -> None:
        super().__init__()
        self.policy = policy
        names = policy.input_names

        def forward(*inputs: Any) -> Any:
            return self.policy(**dict(zip(names, inputs, strict=True)))

        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        parameters = [inspect.Parameter(name, kind) for name in names]
        vars(forward)["__signature__"] = inspect.Signature(parameters)
        self.forward = forward


def _as_program(policy: PolicyModule, program: Any) -> tuple[bytes, Runner]:
    # The example is training data, so only its shapes are kept. Without any example, torch would
    # check a dict's parts by their position and not by their keys.
    program.example_inputs = tree_map(lambda x: x.new_zeros(x[:2].shape), program.example_inputs)
    file = io.BytesIO()
    torch.export.save(program, file)
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    return file.getvalue(), lambda given: [x.numpy() for x in tree_leaves(loaded(*given.values()))]


def _as_onnx(policy: PolicyModule, program: Any) -> tuple[bytes, Runner]:
    with needing("onnx", "An .onnx file"):
        import onnxruntime
        import onnxscript  # noqa: F401
    parted = {"observations": policy.observation_space, "controller_action": policy.actions.space}
    inputs = [each for name in policy.input_names for each in _names(name, parted.get(name))]
    outputs = list(_names("actions", policy.actions.space))
    if policy.top_k is not None:
        outputs.append("values")
    if policy.inputs.memory:
        outputs.append("next_memory")
    size = sum(each.nbytes for each in (*policy.parameters(), *policy.buffers()))
    if size > _LARGEST_ONNX_FILE:
        raise InputError(
            f"The policy holds {size / 1e9:.1f} GB, and an .onnx file at most 2 GB. Export it as "
            ".pt2, or deploy with agent.save and torchlbc.load."
        )
    made = torch.onnx.export(program, input_names=inputs, output_names=outputs, verbose=False)
    assert made is not None
    content = made.model_proto.SerializeToString()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3  # Only errors are logged.
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])

    def run(given: dict[str, Any]) -> list[np.ndarray]:
        arrays = (each.numpy() for each in tree_leaves(given))
        return session.run(None, dict(zip(inputs, arrays, strict=True)))

    return content, run


def _names(name: str, space: spaces.Space | None) -> Iterator[str]:
    """Yield an ONNX name for each leaf of a space, such as observations.goal."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from _names(f"{name}.{key}", part)
    else:
        yield name


def _require_agreement(leaves: list[Any], found: list[np.ndarray], expected: list[Any]) -> None:
    for leaf, ours, theirs in zip(leaves, found, expected, strict=False):
        size = np.abs(theirs).max() if is_continuous(leaf) else 0
        theirs = theirs[: len(ours)]
        close = np.abs(ours.astype(float) - theirs) <= _AGREEMENT * size
        if len(wrong := np.flatnonzero(~close.reshape(len(ours), -1).all(axis=1))):
            raise InputError(
                f"The exported policy acted unlike the agent in {len(wrong)} of {len(ours)} "
                f"observations, first with {short(ours[wrong[0]])} for {short(theirs[wrong[0]])}, "
                "so nothing was written. Try the other format, or deploy with agent.save and "
                "torchlbc.load."
            )
