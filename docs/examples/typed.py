"""A user's script, on which pyright must infer each type below, and refuse each marked line."""

# pyright: reportUnnecessaryTypeIgnoreComment=error
from typing import assert_type

import equinox as eqx
import jax
import numpy as np
import optax
import scipy.sparse
import scipy.sparse.linalg

import jcs

key = jax.random.key(0)
X, Y = jcs.data.sparse_multilabel(key, 100, 20, 16, 2)


def recover(A: jcs.OperatorLike, y: jcs.DenseLike) -> jax.Array:
    return jcs.check(jcs.omp(A, y, 2)).x


A = jcs.hadamard_rows(key, 8, 16)
assert_type(A @ jcs.dct(16), jcs.Operator)
assert_type(Y @ A.T, jax.Array)
recover(A[:4] + A[4:], [1.0, 2.0, 3.0, 4.0])
recover(scipy.sparse.eye_array(8, format="csr"), np.ones(8))
recover(scipy.sparse.linalg.aslinearoperator(np.eye(8)), A @ Y[0])

kernel = jcs.gaussian_kernel(1.0)
assert_type(jcs.fit_ridge(X, Y, l2=1.0, intercept=True), jcs.LinearModel)
assert_type(jcs.fit_ridge(X, Y, l2=1.0, kernel=kernel), jcs.KernelModel)
assert_type(jcs.summarize(X, Y).add(X, Y).fit(l2=1.0).weights, jax.Array)
ranking = jcs.summarize(X, Y, code=A).fit(l2=1.0).rank(X, 2)
assert_type(jcs.metrics.precision_at_k(Y, ranking, 2), jax.Array)
assert_type(jcs.fit_svm(X, Y, C=1.0), jcs.SupportVectorClassifier)
assert_type(jcs.nearest(X, X, 3), jcs.Neighbors)

line = eqx.nn.Linear(20, 16, key=key)
fitted = jcs.train(key, line, X, Y, loss="hinge", optimizer=optax.sgd(0.1), steps=9, batch_size=9)
assert_type(fitted.decision_function(X), jax.Array)


def mistakes() -> None:
    jcs.omp(kernel, Y, 2)  # pyright: ignore[reportArgumentType]
    jcs.fit_svm(X, Y, C=1.0).predict(A)  # pyright: ignore[reportArgumentType]
    jcs.fit_ridges(X, Y, l2=1.0)  # pyright: ignore[reportAttributeAccessIssue]
