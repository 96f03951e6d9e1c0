"""What a user would write in PyTorch on a GPU. Its products of float32 are at full precision."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch

DEVICE = "cuda" if jax.default_backend() == "gpu" else "cpu"


def tensor(array: Any) -> torch.Tensor:
    return torch.tensor(np.asarray(array), device=DEVICE)


def waited(run: Callable[[], Any]) -> Callable[[], Any]:
    def call() -> Any:
        answer = run()
        if DEVICE == "cuda":
            torch.cuda.synchronize()
        return answer

    return call


def omp(A: torch.Tensor, Y: torch.Tensor, k: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Supports and coefficients on unit atoms, by the batched method of Lubonja and Præsius."""
    gram, first = A.T @ A, Y @ A
    correlations, signals = first.clone(), len(Y)
    projections = Y.new_zeros(signals, k, A.shape[1])  # of each orthonormal direction on the atoms
    support = torch.empty(signals, k, dtype=torch.long, device=DEVICE)
    for i in range(k):
        best = support[:, i] = correlations.abs().argmax(1)
        overlap = projections[:, :i].gather(2, best[:, None, None].expand(signals, i, 1))
        pivot = (1 - overlap.square().sum(1)).sqrt()
        projections[:, i] = (gram[best] - (overlap.mT @ projections[:, :i])[:, 0]) / pivot
        correlations -= correlations.gather(1, best[:, None]) / pivot * projections[:, i]
    upper = projections.gather(2, support[:, None].expand(signals, k, k))
    half = torch.linalg.solve_triangular(upper.mT, first.gather(1, support)[..., None], upper=False)
    return support, torch.linalg.solve_triangular(upper, half, upper=True)[..., 0]


def nearest(points: torch.Tensor, queries: torch.Tensor, k: int) -> torch.Tensor:
    norms = points.square().sum(1)
    blocks = (torch.addmm(norms, block, points.T, alpha=-2) for block in queries.split(512))
    return torch.cat([block.topk(k, largest=False).indices for block in blocks])


def csr(S: Any) -> torch.Tensor:
    """On a GPU, its products are those of cuSPARSE."""
    return torch.sparse_csr_tensor(S.indptr, S.indices, S.data, S.shape, device=DEVICE)
