"""A trained model, and where its training stands."""

import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PyTree

from jcs._src.checks import common_dtype
from jcs._src.columns import Named, Names
from jcs._src.kernels.runtime.loops import map_rows, rows_per_block
from jcs._src.kernels.runtime.programs import jit
from jcs._src.linalg import full_precision
from jcs._src.models.inputs import as_queries, require_one_model
from jcs._src.models.margin.classes import Classes, Labels
from jcs._src.sharding import on_shards
from jcs._src.sparse import Matrix, MatrixLike, take_rows

HIDDEN_WIDTH = 1024  # what a row is taken to need inside a model, whose layers are unknown


class TrainingState(Named):
    """All that `train` needs to go on as if it had never stopped.

    It holds plain arrays, so a file with one loads without the optimiser.

    Attributes:
        step: How many steps have been taken in all.
        optimizer: The leaves of the optimiser's state.
        idle: How many checks of the validation loss have passed since its least.
        least: That least validation loss.
    """

    step: Int32[Array, ""]
    optimizer: list[Array]
    idle: Int32[Array, ""]
    least: Float[Array, ""]
    last: Float[Array, " 2"]  # the latest loss and validation loss
    order: Int32[Array, " rows"]  # of the rows in this epoch
    latest: list[Array] | None  # the parameters, if the model holds the best ones instead
    classes: Classes | None
    target_columns: Names = eqx.field(static=True, default=None, kw_only=True)


class TrainedModel(Named):
    """What `train` returns.

    Attributes:
        model: The trained model, which maps one row to its outputs.
        losses: The mean loss on the minibatch of each step of this call. After an early stop, the
            last is repeated.
        validation_losses: For each of those steps, the latest mean loss on the validation data.
        state: What a later call of `train` can go on from.
        status: A `Status` code. OK says that training stayed finite, not that it converged.
            MAX_STEPS says that it diverged, and that `model` is the best on the validation data.
        features: The width of a row.
        outputs: The shape of a row's prediction.
    """

    model: PyTree
    losses: Float[Array, " steps"]
    status: Int32[Array, ""]
    features: int = eqx.field(static=True)
    outputs: tuple[int, ...] = eqx.field(static=True)
    validation_losses: Float[Array, " steps"] | None = eqx.field(default=None, kw_only=True)
    state: TrainingState | None = eqx.field(default=None, kw_only=True)

    def predict(self, X: MatrixLike) -> Labels:
        """The model's outputs for each row of X, which may be sparse, with dropout off."""
        return self._scores(X)

    def _scores(self, X: MatrixLike) -> Array:
        require_one_model(self.status)
        X = as_queries(X, self.features, self.losses.dtype, self.columns)
        return outputs_of(self.model, X, self.outputs)


class TrainedClassifier(TrainedModel):
    """What `train` returns for the hinge loss."""

    classes: Classes

    def decision_function(self, X: MatrixLike) -> Float[Array, "rows *q"]:
        """The model's outputs for each row of X. Positive means present."""
        return self._scores(X)

    def predict(self, X: MatrixLike) -> Labels:
        """The label, or the row of labels, for each row of X."""
        return self.classes.decide(self._scores(X))


@jit
def outputs_of(model: Any, X: Matrix, shape: tuple[int, ...]) -> Array:
    def local(X: Matrix, model: Any, _: Any) -> Array:
        index = jnp.arange(X.shape[0], dtype=jnp.int32)
        outputs = map_rows(lambda i: infer(model, take_rows(X, i)), index, rows_at_once(X))
        return outputs.reshape(X.shape[0], *shape).astype(common_dtype(outputs.dtype))

    with full_precision():
        return on_shards(local, X, model, summary=False)


def rows_at_once(X: Matrix) -> Any:
    return rows_per_block(max(X.shape[1], HIDDEN_WIDTH))


def infer(model: Any, rows: Array) -> Array:
    model = eqx.nn.inference_mode(model)
    # With dropout off the key goes unused, but a model may still require one.
    return jax.vmap(lambda x: call(model, x, jax.random.key(0)))(rows)


def call(model: Any, x: Array, key: Array) -> Array:
    takes_key = "key" in inspect.signature(model.__call__).parameters
    return model(x, key=key) if takes_key else model(x)
