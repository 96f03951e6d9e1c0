"""Learns a measurement matrix by differentiating through the lasso."""

import jax
import jax.numpy as jnp
import optax

import jcs

m, n, k = 16, 48, 4
noise = 0.05


def error(A, key, signals):
    """The mean squared error of recovery, for signals that favour the early coordinates."""
    key_x, key_noise = jax.random.split(key)
    X = jax.vmap(lambda key: jcs.data.sparse_signal(key, n, k))(jax.random.split(key_x, signals))
    X = X * jnp.linspace(2, 0.2, n)[None]
    A = A * n**0.5 / jnp.linalg.norm(A)  # a fixed power, or a larger A would simply beat the noise
    Y = X @ A.T + noise * jax.random.normal(key_noise, (signals, m))
    return jnp.mean(jnp.sum((jcs.lasso(A, Y, 0.05).x - X) ** 2, axis=1))


optimizer = optax.adam(0.01)


@jax.jit
def step(A, state, key):
    updates, state = optimizer.update(jax.grad(error)(A, key, 32), state)
    return optax.apply_updates(A, updates), state


key_start, key_train, key_fresh = jax.random.split(jax.random.key(0), 3)
A = start = jcs.gaussian(key_start, m, n).to_dense()
state = optimizer.init(A)
for key in jax.random.split(key_train, 150):
    A, state = step(A, state, key)

before, after = error(start, key_fresh, 1000), error(A, key_fresh, 1000)
print(f"Squared error on fresh signals: Gaussian {before:.2f}, learned {after:.2f}")
