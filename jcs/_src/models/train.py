"""Minibatch training of any equinox model with any optax optimiser."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray

from jcs._src.checks import as_key, as_level, common_dtype, static_int
from jcs._src.kernels.loops import map_rows, rows_per_block
from jcs._src.linalg import full_precision
from jcs._src.models.inputs import (
    all_finite,
    as_features,
    as_queries,
    as_training_data,
    require_one_model,
)
from jcs._src.models.margin.classes import Classes, as_labels
from jcs._src.sharding import gathered_rows, jit_on_any_mesh, on_shards
from jcs._src.sparse import Matrix, take_rows
from jcs._src.status import Status, flag, gravest, is_fatal

Loss = Callable[[Array, Array], Array]
LOSSES = ("squared", "epsilon_insensitive", "hinge")
HIDDEN_WIDTH = 1024  # what a row is taken to need inside a model, whose layers are unknown


class TrainedModel(eqx.Module):
    """What `train` returns.

    Attributes:
        model: The trained model, which maps one row to its outputs.
        losses: The mean loss on the minibatch of each step.
        status: A `Status` code. OK says that training stayed finite, not that it converged.
        features: The width of a row.
        outputs: The shape of a row's prediction.
    """

    model: Any
    losses: Float[Array, " steps"]
    status: Int32[Array, ""]
    features: int = eqx.field(static=True)
    outputs: tuple[int, ...] = eqx.field(static=True)

    def predict(self, X: Any) -> Any:
        """The model's outputs for each row of X, which may be sparse, with dropout off."""
        require_one_model(self.status)
        return _outputs(self, as_queries(X, self.features, self.losses.dtype))


class TrainedClassifier(TrainedModel):
    """What `train` returns for the hinge loss."""

    classes: Classes

    def decision_function(self, X: Any) -> Float[Array, "rows *q"]:
        """The model's outputs for each row of X. Positive means present."""
        return super().predict(X)

    def predict(self, X: Any) -> Any:
        """The label, or the row of labels, for each row of X."""
        return self.classes.decide(self.decision_function(X))


def train(
    key: PRNGKeyArray,
    model: Any,
    X: Any,
    Y: Any,
    *,
    loss: str | Loss,
    optimizer: Any,
    steps: int,
    batch_size: int,
    epsilon: ArrayLike | None = None,
) -> TrainedModel:
    """Minimises the mean loss of `model` over the rows, which are shuffled for each epoch.

    Args:
        key: A JAX random key.
        model: An equinox module that maps one row of X to its outputs. If it takes a `key`
            argument, it gets a new one for each row and step.
        X: One sample a row. Of a sparse X or Y, only a minibatch is ever made dense.
        Y: Targets, or for the hinge loss labels as for `fit_svm`.
        loss: "squared", (f − y)²; "epsilon_insensitive", max(0, |f − y| − epsilon); "hinge",
            max(0, 1 − yf); or a function of one row's outputs and targets. It is summed over
            the outputs.
        optimizer: An optax optimiser. Its weight decay is the way to penalise the model.
        steps: The number of minibatches.
        batch_size: The rows in each, at most all of them.
        epsilon: The width of the "epsilon_insensitive" loss.

    Returns:
        A module with the trained `model`, `losses`, `status` and `predict(X)`. With the hinge
        loss it predicts labels, and has `decision_function(X)`.

    Examples:
        >>> import equinox as eqx, optax
        >>> key = jax.random.key(0)
        >>> line = eqx.nn.Linear(1, "scalar", key=key)
        >>> options = dict(loss="squared", optimizer=optax.sgd(0.3), steps=200, batch_size=2)
        >>> fitted = jcs.train(key, line, [[0.0], [1.0]], [1.0, 3.0], **options)
        >>> round(float(fitted.predict([[2.0]])[0]), 2)
        5.0
    """
    if not callable(loss) and loss not in LOSSES:
        raise ValueError(f"loss is {loss!r}. Pass one of {LOSSES}, or a function.")
    if (epsilon is None) == (loss == "epsilon_insensitive"):
        raise ValueError("epsilon goes with loss='epsilon_insensitive'. Pass both or neither.")
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer is {optimizer!r}. Pass one such as optax.adam(1e-3).")
    parameters = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    if not (callable(model) and parameters):
        raise TypeError(
            f"model is a {type(model).__name__}, which cannot be called or has no floating "
            "arrays to train. Pass an equinox module, such as eqx.nn.MLP."
        )
    X, classes = as_features(X, "train", *(leaf.dtype for leaf in parameters)), None
    if loss == "hinge":
        Y, classes = as_labels(X, Y, name="Y")
    else:
        X, Y = as_training_data(X, Y, "train")
    epsilon = as_level(0 if epsilon is None else epsilon, "epsilon", X.dtype)
    batch_size = min(static_int(batch_size, "batch_size"), X.shape[0])
    plan = TrainingPlan(loss, epsilon, optimizer, static_int(steps, "steps"), batch_size)
    return _train(as_key(key), model, X, Y, classes, plan)


class TrainingPlan(NamedTuple):
    loss: str | Loss
    epsilon: Float[Array, ""]
    optimizer: Any
    steps: int
    batch_size: int

    def row_loss(self, outputs: Array, targets: Array) -> Float[Array, ""]:
        if callable(self.loss):
            return jnp.sum(self.loss(outputs, targets))
        if outputs.size != targets.size:
            raise ValueError(
                f"The model gives shape {outputs.shape} for a row, but Y asks for "
                f"{targets.size}. Give it one output for each target, label or class."
            )
        outputs = outputs.reshape(targets.shape).astype(targets.dtype)
        if self.loss == "hinge":
            return jax.nn.relu(1 - targets * outputs).sum()
        if self.loss == "squared":
            return ((outputs - targets) ** 2).sum()
        return jax.nn.relu(jnp.abs(outputs - targets) - self.epsilon).sum()


@jit_on_any_mesh
def _train(
    key: Array, model: Any, X: Matrix, Y: Matrix, classes: Classes | None, plan: TrainingPlan
) -> TrainedModel:
    import optax  # only here, since it is slow to import

    status = jnp.int32(Status.OK)
    if classes is not None:
        Y, status = classes.signs(jnp.asarray(Y), X.dtype)
    parameters, rest = eqx.partition(model, eqx.is_inexact_array)
    optimizer = optax.with_extra_args_support(plan.optimizer)
    rows, size = X.shape[0], plan.batch_size
    order_key, model_key = jax.random.split(key)

    def step(state: tuple[Any, Any, Array], count: Array) -> tuple[Any, Array]:
        parameters, memory, order = state
        epoch, batch = jnp.divmod(count, rows // size)
        shuffle_key = jax.random.fold_in(order_key, epoch)
        order = lax.cond(batch == 0, jax.random.permutation, lambda _, x: x, shuffle_key, order)
        chosen = lax.dynamic_slice_in_dim(order, batch * size, size)
        x, y = gathered_rows(X, chosen), gathered_rows(Y, chosen)
        keys = jax.random.split(jax.random.fold_in(model_key, count), size)

        def objective(parameters: Any) -> Array:
            model = eqx.combine(parameters, rest)
            outputs = jax.vmap(lambda x, key: _call(model, x, key))(x, keys)
            return jax.vmap(plan.row_loss)(outputs, y).mean()

        value, grad = jax.value_and_grad(objective)(parameters)
        extras = {"value": value, "grad": grad, "value_fn": objective}  # for line searches
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer counts with floats
            updates, memory = optimizer.update(grad, memory, parameters, **extras)
        return (optax.apply_updates(parameters, updates), memory, order), value.astype(X.dtype)

    start = parameters, optimizer.init(parameters), jnp.arange(rows, dtype=jnp.int32)
    with full_precision():
        (parameters, _, _), losses = lax.scan(step, start, jnp.arange(plan.steps, dtype=jnp.int32))
    status = gravest(
        status,
        flag(~all_finite(X, Y, losses, *jax.tree.leaves(parameters)), Status.NONFINITE),
        flag(~(jnp.isfinite(plan.epsilon) & (plan.epsilon >= 0)), Status.INVALID_ARGUMENT),
    )
    parameters = jax.tree.map(lambda x: jnp.where(is_fatal(status), jnp.nan, x), parameters)
    model = eqx.combine(parameters, rest)
    row = jax.ShapeDtypeStruct(X.shape[1:], X.dtype)
    shape = eqx.filter_eval_shape(_call, model, row, key).shape
    outputs = Y.shape[1:] if math.prod(shape) == math.prod(Y.shape[1:]) else shape
    fields = model, losses, status, X.shape[1], outputs
    return TrainedModel(*fields) if classes is None else TrainedClassifier(*fields, classes)


@eqx.filter_jit
def _outputs(trained: TrainedModel, X: Matrix) -> Array:
    def local(X: Matrix, model: Any, _: Any) -> Array:
        index = jnp.arange(X.shape[0], dtype=jnp.int32)
        size = rows_per_block(max(X.shape[1], HIDDEN_WIDTH))
        # With dropout off the key goes unused, but a model may still require one.
        apply = jax.vmap(lambda x: _call(model, x, jax.random.key(0)))
        outputs = map_rows(lambda i: apply(take_rows(X, i)), index, size)
        return outputs.reshape(X.shape[0], *trained.outputs).astype(common_dtype(outputs.dtype))

    model = eqx.nn.inference_mode(trained.model)
    with full_precision():
        return on_shards(local, X, model, summary=False)


def _call(model: Any, x: Array, key: Array) -> Array:
    takes_key = "key" in inspect.signature(model.__call__).parameters
    return model(x, key=key) if takes_key else model(x)
