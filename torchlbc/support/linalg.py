"""Factorisations that survive the rare matrix on which torch's own do not converge.

Torch divides and conquers, which can fail where many values coincide, as in a Gram matrix of a few
sparse rows. The QR algorithm is slower, and takes over only then.
"""

import torch
from torch import Tensor


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues (..., d) and the eigenvectors of symmetric matrices (..., d, d)."""
    try:
        return torch.linalg.eigh(matrices)
    except torch.linalg.LinAlgError:
        import scipy.linalg

        each = matrices.reshape(-1, *matrices.shape[-2:]).numpy(force=True)
        found = [scipy.linalg.eigh(matrix, driver="ev") for matrix in each]
        values, vectors = (
            torch.stack([matrices.new_tensor(x[at]) for x in found]) for at in (0, 1)
        )
        return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)


def svd(matrix: Tensor, full_matrices: bool = True) -> tuple[Tensor, ...]:
    """U, the descending singular values and Vᵀ of one matrix."""
    try:
        return torch.linalg.svd(matrix, full_matrices)
    except torch.linalg.LinAlgError:
        import scipy.linalg

        found = scipy.linalg.svd(matrix.numpy(force=True), full_matrices, lapack_driver="gesvd")
        return tuple(map(matrix.new_tensor, found))
