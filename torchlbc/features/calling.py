"""Calling a user's torch module as part of a feature map, and checking what it returns."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from torchlbc.errors import InputError
from torchlbc.support.recording import recording
from torchlbc.support.tf32 import without_tf32


def input_dtype(module: Any) -> torch.dtype | None:
    """Return the floating-point type of a module's parameters or buffers, if it has any."""
    tensors = [*module.parameters(), *module.buffers()] if isinstance(module, nn.Module) else []
    return next((each.dtype for each in tensors if each.is_floating_point()), None)


def device_of(*parts: Any) -> torch.device:
    """Return the first accelerator that holds one of these modules or tensors, or else the CPU."""
    tensors = [each for each in parts if isinstance(each, Tensor)]
    for module in (each for each in parts if isinstance(each, nn.Module)):
        tensors += [*module.parameters(), *module.buffers()]
    return next((each.device for each in tensors if each.device.type != "cpu"), torch.device("cpu"))


def precision_of(values: Tensor, module: Any = None) -> float:
    """Return the relative rounding error of some values, which `module` may have computed.

    Values that were computed in float32 and then cast to float64 still have float32's error.
    """
    dtypes = [values.dtype, input_dtype(module) or torch.float64]
    sample = values[:4096].double()
    # Multiples of 1/1024, such as integers, fit float32 without having been rounded to it.
    if (sample.float() == sample).all() and (sample * 1024).frac().any():
        dtypes.append(torch.float32)
    return max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)


def call_module(module: Callable[..., Any], *batches: Any) -> Any:
    """Call a user's module on copies of the batches, since it may change its inputs in place.

    Autograd is on only if an input requires a gradient.
    """
    inputs, structure = tree_flatten(batches)
    needs_grad = any(isinstance(each, Tensor) and each.requires_grad for each in inputs)
    try:
        with torch.set_grad_enabled(needs_grad), without_tf32():
            copies = [each.clone() if isinstance(each, Tensor) else each for each in inputs]
            return module(*tree_unflatten(copies, structure))
    except InputError:
        raise
    except Exception as error:  # The module is the user's, and may raise anything.
        given = tree_map_only(Tensor, lambda each: f"{each.dtype} {tuple(each.shape)}", batches)
        raise InputError(
            f"The feature module raised {type(error).__name__}: {error}. It was given the batches "
            f"{str(given)[:200]}. It must take any batch from its spaces; Discrete values are long."
        ) from error


def checked_output(
    output: Any, count: int, dim: int | None, describe_input: Callable[[int], str]
) -> Tensor:
    """Return a module's output after checking that it is a finite matrix (count, dim).

    Without a `dim`, any width above zero passes. `describe_input(row)` goes into the error message.
    """
    if recording():
        return output
    if not isinstance(output, Tensor):
        raise InputError(f"The feature map returned {type(output).__name__}, expected a tensor.")
    width = output.shape[1] if output.ndim == 2 else 0
    if not width or output.shape != (count, dim or width):
        raise InputError(
            f"The feature map returned shape {tuple(output.shape)}, expected "
            f"({count}, {dim or 'd'}). Return one row for each input, always of the same length."
        )
    if not output.isfinite().all():
        row = int((~output.isfinite()).any(dim=1).nonzero()[0])
        raise InputError(
            f"The feature map returned NaN or inf for {describe_input(row)}. It must be finite on "
            "the whole observation and action spaces."
        )
    return output
