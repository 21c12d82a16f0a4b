"""Whether torch is writing operations down to run them later."""

import torch


def recording() -> bool:
    """Then a branch on a tensor's values would be fixed for good, and a check cannot be made."""
    return torch.jit.is_tracing() or torch.compiler.is_exporting()
