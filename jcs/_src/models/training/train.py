"""Checking the arguments of `train`, and running it with a progress bar."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree
from tqdm.auto import tqdm

from jcs._src.checks import as_key, as_level, static_int
from jcs._src.columns import Names, aligned, column_names
from jcs._src.kernels.runtime.eager import is_eager
from jcs._src.models.inputs import as_features, as_training_data
from jcs._src.models.margin.classes import Classes, as_labels
from jcs._src.models.training.loop import Data, Loss, TrainingPlan, concluded, is_over, run
from jcs._src.models.training.model import TrainedClassifier, TrainedModel, TrainingState
from jcs._src.sparse import MatrixLike
from jcs._src.status import Status, gravest, is_fatal

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer
else:
    Optimizer = Any  # optax is slow to import

LOSSES = ("squared", "epsilon_insensitive", "hinge")
UPDATES = 50  # of the progress bar


class _Options(TypedDict, total=False):
    epsilon: ArrayLike | None
    state: TrainingState | None
    validation: tuple[MatrixLike, MatrixLike] | None
    validate_every: int | None
    patience: int | None
    progress: bool


@overload
def train(
    key: PRNGKeyArray,
    model: PyTree,
    X: MatrixLike,
    Y: MatrixLike,
    *,
    loss: Literal["hinge"],
    optimizer: Optimizer,
    steps: int,
    batch_size: int,
    **options: Unpack[_Options],
) -> TrainedClassifier: ...
@overload
def train(
    key: PRNGKeyArray,
    model: PyTree,
    X: MatrixLike,
    Y: MatrixLike,
    *,
    loss: str | Loss,
    optimizer: Optimizer,
    steps: int,
    batch_size: int,
    **options: Unpack[_Options],
) -> TrainedModel: ...
def train(
    key: PRNGKeyArray,
    model: PyTree,
    X: MatrixLike,
    Y: MatrixLike,
    *,
    loss: str | Loss,
    optimizer: Optimizer,
    steps: int,
    batch_size: int,
    epsilon: ArrayLike | None = None,
    state: TrainingState | None = None,
    validation: tuple[MatrixLike, MatrixLike] | None = None,
    validate_every: int | None = None,
    patience: int | None = None,
    progress: bool = False,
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
        state: The `state` of an earlier result, whose `model` is to be trained on. With the same
            key, two calls of 10 steps are then one of 20.
        validation: A pair (X, Y) on which to measure the loss, but not to train. If training
            diverges, the result's `model` is the best measured, with the status MAX_STEPS.
        validate_every: The steps between those measurements; by default, one epoch.
        patience: Stop once so many of them in a row have not been the least so far. The result's
            `model` is the one with the least, or that of the last step if that is better still.
        progress: Whether to show a progress bar on standard error, if the call is not traced.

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
            "arrays to train. Pass an equinox module, such as eqx.nn.MLP. To go on training, pass "
            "fitted.model and state=fitted.state."
        )
    if not isinstance(state, TrainingState | None):
        raise TypeError(f"state is a {type(state).__name__}. Pass the state of an earlier result.")
    if state is not None and (state.classes is None) == (loss == "hinge"):
        raise ValueError("state is that of another loss. Pass the same one again.")
    if validation is None and (validate_every, patience) != (None, None):
        raise ValueError("validate_every and patience need validation=(X, Y).")

    names, targets = (
        (state and state.columns) or column_names(X),
        (state and state.target_columns) or column_names(Y),
    )
    dtypes, is_hinge = [leaf.dtype for leaf in parameters], loss == "hinge"
    data, classes = _as_data(
        X, aligned(Y, targets, "Y"), names, dtypes, is_hinge, state and state.classes
    )
    held_out, (rows, features) = None, data[0].shape
    if validation is not None:
        if not isinstance(validation, tuple | list) or len(validation) != 2:
            raise TypeError("validation must be the pair (X, Y).")
        pair = validation[0], aligned(validation[1], targets, "The validation's Y")
        held_out, _ = _as_data(*pair, names, dtypes, is_hinge, classes)
        if (shapes := [M.shape[1:] for M in held_out]) != [M.shape[1:] for M in data]:
            raise ValueError(
                f"validation has rows of the shapes {shapes}, but X and Y have {(features,)} and "
                f"{data[1].shape[1:]}. Give it the same columns."
            )
    size = min(static_int(batch_size, "batch_size"), rows)
    plan = TrainingPlan(
        loss,
        as_level(0 if epsilon is None else epsilon, "epsilon", data[0].dtype),
        optimizer,
        static_int(steps, "steps"),
        size,
        rows // size if validate_every is None else static_int(validate_every, "validate_every"),
        None if patience is None else static_int(patience, "patience"),
    )

    if state is not None and patience is None:  # then it goes on from the model that was passed
        state = dataclasses.replace(state, latest=None)

    def go_on(model: Any, state: TrainingState | None, plan: TrainingPlan) -> TrainedModel:
        return run(as_key(key), model, state, data, held_out, classes, plan)

    if progress and is_eager(key, model, state, data, held_out, plan):
        fitted = _with_bar(go_on, model, state, plan)
    else:
        fitted = go_on(model, state, plan)
    if held_out is not None:
        fitted = concluded(fitted, held_out, plan)
    assert fitted.state is not None
    state = dataclasses.replace(fitted.state, columns=names, target_columns=targets)
    return dataclasses.replace(fitted, state=state, columns=names)


def _as_data(
    X: Any, Y: Any, names: Names, dtypes: list[Any], is_hinge: bool, classes: Classes | None
) -> tuple[Data, Classes | None]:
    X = as_features(aligned(X, names, "X"), "train", *dtypes)
    if not is_hinge:
        return as_training_data(X, Y, "train"), None
    Y, classes = as_labels(X, Y, name="Y") if classes is None else (classes.encode(X, Y), classes)
    return (X, Y), classes


def _with_bar(
    go_on: Callable[..., TrainedModel], model: Any, state: TrainingState | None, plan: TrainingPlan
) -> TrainedModel:
    """Runs the steps in pieces, since a call back to the host would stall an accelerator."""
    size, pieces, status = -(-plan.steps // UPDATES), [], jnp.int32(Status.OK)
    with tqdm(total=plan.steps, unit="step") as bar:
        for start in range(0, plan.steps, size):
            count = min(size, plan.steps - start)
            fitted = go_on(model, state, plan._replace(steps=size, limit=jnp.int32(count)))
            model, state, status = fitted.model, fitted.state, gravest(status, fitted.status)
            assert state is not None
            pieces.append(jax.device_get((fitted.losses, fitted.validation_losses)))
            shown = zip(("loss", "validation"), jax.tree.leaves(pieces[-1]), strict=False)
            bar.set_postfix({name: float(losses[-1]) for name, losses in shown}, refresh=False)
            bar.update(count)
            if is_over(state, plan) or is_fatal(status):
                break

    def joined(*parts: np.ndarray) -> jax.Array:
        return jnp.asarray(np.concatenate(parts).take(np.arange(plan.steps), mode="clip"))

    losses, validation_losses = jax.tree.map(joined, *pieces)
    fields = {"losses": losses, "validation_losses": validation_losses, "status": status}
    return dataclasses.replace(fitted, **fields)  # pyright: ignore[reportPossiblyUnboundVariable]
