"""The papers' bounds as formulas. Their arguments broadcast, and may be traced."""

import jax.numpy as jnp
from jax.scipy.special import betaln
from jaxtyping import Array, ArrayLike, Float

from jcs._src.theory.arguments import at_most, positive


def gaussian_rip_bound(
    m: ArrayLike, n: ArrayLike, k: ArrayLike, *, failure: ArrayLike = 0.05
) -> Float[Array, "..."]:
    """A bound on δ_k that `gaussian(key, m, n)` exceeds with probability at most β = `failure`.

    It is 2a + a², with a = (√k + √(2 ln(2·binom(n, k)/β)))/√m (Candès and Tao 2005).

    Examples:
        >>> round(float(jcs.theory.gaussian_rip_bound(400, 20, 3)), 2)
        0.74
    """
    m, n, k, failure = positive(m=m, n=n, k=k, failure=failure)
    k, failure = at_most(k, n, "k", "n"), at_most(failure, 1, "failure", "1")
    log_supports = -jnp.log1p(n) - betaln(n - k + 1, k + 1)
    a = (jnp.sqrt(k) + jnp.sqrt(2 * (log_supports + jnp.log(2 / failure)))) / jnp.sqrt(m)
    return 2 * a + a**2


def nonnegative_rip_floor(m: ArrayLike, n: ArrayLike, k: ArrayLike) -> Float[Array, "..."]:
    """A lower bound on δ_k for every m×n matrix without negative entries, at any scale.

    It solves (1 − δ)/(1 + δ) ≤ √m/k + m/n, so a small δ_k needs m of the order of min(k², n).
    Chandar (2008) showed that order for binary matrices; the manual proves this form.

    Examples:
        >>> round(float(jcs.theory.nonnegative_rip_floor(400, 4000, 100)), 2)
        0.54
    """
    m, n, k = positive(m=m, n=n, k=k)
    ratio = jnp.sqrt(m) / at_most(k, n, "k", "n") + m / n
    return jnp.maximum((1 - ratio) / (1 + ratio), 0)


def decoding_factors(
    delta: ArrayLike, *, residual_factor: ArrayLike = 23
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """C₁ and C₂ in ‖ŷ − y‖² ≤ C₁‖h − Ay‖² + C₂·sparsity_error(y, k) (Hsu et al. 2009).

    They hold if ŷ has f non-zeros and ‖Aŷ − h‖² ≤ C‖Ay_k − h‖², and are infinite unless δ < 1:
    C₁ = 2(1 + √C)²/(1 − δ) and C₂ = 4(1 + (1 + √C)/(1 − δ))².

    Args:
        delta: The RIP constant of order k + f.
        residual_factor: C. It is 23 for 2k steps of OMP, if the coherence is at most 0.1/k.

    Examples:
        >>> [float(c) for c in jcs.theory.decoding_factors(0.5, residual_factor=1)]
        [16.0, 100.0]
    """
    delta, C = positive(delta=delta, residual_factor=residual_factor, or_zero=("delta",))
    growth, room = 1 + jnp.sqrt(C), jnp.maximum(1 - delta, 0)
    return 2 * growth**2 / room, 4 * (1 + growth / room) ** 2


def hinge_excess_bound(
    C: ArrayLike, *, norm: ArrayLike, radius: ArrayLike, epsilon: ArrayLike, samples: ArrayLike
) -> Float[Array, "..."]:
    """How much more hinge loss `fit_svm(X @ A.T, y, C=C)` has than any w₀, in expectation.

    With M samples it is ‖w₀‖²/(2MC) + MCR²κ²/2, where κ² = 3ε + 4(1 + ε)/M (after Calderbank,
    Jafarpour and Schapire 2009, whose C is M times this one). The SVM has no intercept.

    Args:
        C: The penalty, as `fit_svm` takes it.
        norm: ‖w₀‖, for the classifier of uncompressed points to compete with.
        radius: R, the largest norm of a point.
        epsilon: δ_2k for k-sparse points, or `distortion(A, X).inner_products` over all points.
        samples: M, the number of training points.

    Examples:
        >>> float(jcs.theory.hinge_excess_bound(0.25, norm=1, radius=1, epsilon=0, samples=4))
        1.0
    """
    C, norm, radius, epsilon, M = positive(
        C=C, norm=norm, radius=radius, epsilon=epsilon, samples=samples, or_zero=("epsilon",)
    )
    return (norm**2 / (M * C) + M * C * (radius * _kappa(epsilon, M)) ** 2) / 2


def tuned_penalty(
    *, norm: ArrayLike, radius: ArrayLike, epsilon: ArrayLike, samples: ArrayLike
) -> Float[Array, "..."]:
    """The C for `fit_svm` that minimises `hinge_excess_bound`, to R‖w₀‖κ. It is ‖w₀‖/(MRκ).

    Examples:
        >>> float(jcs.theory.tuned_penalty(norm=1, radius=1, epsilon=0, samples=4))
        0.25
    """
    norm, radius, epsilon, M = positive(
        norm=norm, radius=radius, epsilon=epsilon, samples=samples, or_zero=("epsilon",)
    )
    return norm / (M * radius * _kappa(epsilon, M))


def knn_error_bound(
    bayes: ArrayLike,
    *,
    lipschitz: ArrayLike,
    dimension: ArrayLike,
    samples: ArrayLike,
    neighbors: ArrayLike = 1,
    labels: ArrayLike = 1,
) -> Float[Array, "..."]:
    """The expected number of wrong labels of a vote among neighbours in a fixed embedding V.

    With s = M^(−1/(D+1)), it is 2·bayes + 4.4qΛs for one neighbour, and (1 + √(8/k))·bayes +
    q(12Λ + k)s for k ≥ 10 (Gong, Yuan and Bao 2021, who print 3 and 6 for 4.4 and 12). Between
    those nothing is proved, and it is infinite.

    Args:
        bayes: The least possible error, summed over the labels.
        lipschitz: Λ = L‖V‖_F, where each label's probability is L-Lipschitz in Vᵀx.
        dimension: D, the doubling dimension of the inputs, which have diameter 1.
        samples: M, the number of training points.
        neighbors: k.
        labels: q.

    Examples:
        >>> round(float(jcs.theory.knn_error_bound(0.05, lipschitz=5, dimension=1, samples=1e4)), 2)
        0.32
    """
    bayes, slope, D, M, k, q = positive(
        bayes=bayes,
        lipschitz=lipschitz,
        dimension=dimension,
        samples=samples,
        neighbors=neighbors,
        labels=labels,
        or_zero=("bayes", "lipschitz", "dimension"),
    )
    spacing = q * M ** (-1 / (D + 1))
    one = 2 * bayes + 4.4 * slope * spacing
    many = (1 + jnp.sqrt(8 / k)) * bayes + (12 * slope + k) * spacing
    return jnp.where(k == 1, one, jnp.where(k < 10, jnp.inf, many))


def _kappa(epsilon: Array, samples: Array) -> Array:
    return jnp.sqrt(3 * epsilon + 4 * (1 + epsilon) / samples)
