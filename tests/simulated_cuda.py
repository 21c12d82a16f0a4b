"""CUDA's rules for mixing devices, on a machine that has no GPU.

A tensor lies on the simulated device if its storage is marked, so views, parameters and `data`
share their owner's device, as they really do. All arithmetic is the CPU's.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)
CPU = torch.device("cpu")
# These take tensors of different devices. Each result lies where the first argument does.
_MIXING = {"copy_", "__deepcopy__", "_has_compatible_shallow_copy_type", "__set__"}


def on_cuda(value):
    if not isinstance(value, torch.Tensor):
        return False
    with torch._C.DisableTorchFunction():
        return getattr(value.untyped_storage(), "on_cuda", False)


def _tensors(values):
    return [each for each in tree_leaves(values) if isinstance(each, torch.Tensor)]


def _moved(tensor, arguments):
    to_cuda, dtype = on_cuda(tensor), tensor.dtype
    for each in arguments:
        if isinstance(each, torch.Tensor):
            to_cuda, dtype = on_cuda(each), each.dtype
        elif isinstance(each, torch.device | str):
            to_cuda = torch.device(each).type == "cuda"
        elif isinstance(each, torch.dtype):
            dtype = each
    result = tensor.to(dtype, copy=to_cuda != on_cuda(tensor))
    result.untyped_storage().on_cuda = to_cuda
    return result


def _result_is_on_cuda(name, args, kwargs):
    """Raises where CUDA would."""
    if name in _MIXING:
        return on_cuda(args[0])
    tensors = _tensors((args, kwargs))
    if not any(map(on_cuda, tensors)):
        return False
    if name in ("numpy", "__array__") and not kwargs.get("force"):
        raise TypeError("NumPy cannot read a tensor on the device.")
    if name in ("__getitem__", "__setitem__"):
        indices = _tensors(args[1])
        if not on_cuda(args[0]) and any(on_cuda(each) and each.ndim for each in indices):
            raise RuntimeError("The indices are on the device, and the tensor is not.")
        # Assigning to a slice copies between devices, and assigning by indices does not.
        values = _tensors(args[2:]) if any(each.ndim for each in indices) else []
        if any(each.ndim and on_cuda(each) != on_cuda(args[0]) for each in values):
            raise RuntimeError("Assignment mixes devices.")
        return on_cuda(args[0])
    if name == "new_tensor":
        return on_cuda(args[0])
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{name} mixes devices, as its generator is the CPU's.")
    if any(each.ndim and not on_cuda(each) for each in tensors):
        raise RuntimeError(f"{name} mixes devices.")
    return True


class SimulatedCuda(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(function, "__name__", "")
        if name == "__get__" and function.__self__.__name__ == "device":
            return CUDA if on_cuda(args[0]) else function(*args)
        if name in ("to", "cpu"):
            return _moved(args[0], [CPU] if name == "cpu" else [*args[1:], *kwargs.values()])
        if name == "grad":  # Each gradient lies where its own input does.
            gradients = function(*args, **kwargs)
            for source, gradient in zip(tree_leaves(args[1]), gradients, strict=True):
                if gradient is not None:
                    gradient.untyped_storage().on_cuda = on_cuda(source)
            return gradients
        device = kwargs.get("device")
        if device is None:
            there = _result_is_on_cuda(name, args, kwargs)
        else:
            there = torch.device(device).type == "cuda"
            if there and kwargs.get("generator") is not None:
                raise RuntimeError(f"{name} mixes devices, as its generator is the CPU's.")
            if there or torch.device(device) == CPU:
                kwargs["device"] = CPU
                if name == "as_tensor":  # Its result may share the memory of its argument.
                    return _moved(function(*args, **kwargs), [device])
        result = function(*args, **kwargs)
        if there:
            for each in _tensors(tuple(result) if isinstance(result, tuple) else result):
                each.untyped_storage().on_cuda = True
        return result
