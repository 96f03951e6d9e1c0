"""`train` reaches the minimum of each loss where that is known, and takes any model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jcs
from tests.oracles.svm import minimum, objective
from tests.support import assert_close

rng = np.random.default_rng(0)
X = rng.standard_normal((40, 3)).astype(np.float32)
y = (X @ [1, -2, 0.5] + rng.standard_normal(40)).astype(np.float32)
KEY = jax.random.key(0)
LINE = eqx.nn.Linear(3, 1, use_bias=False, key=KEY)
ADAM = optax.adam(optax.cosine_decay_schedule(0.05, 600))


def train(model=LINE, X=X, Y=y, **options):
    defaults = {"loss": "squared", "optimizer": ADAM, "steps": 600, "batch_size": 20}
    return jcs.train(KEY, model, X, Y, **defaults | options)


def test_squared_loss_gives_least_squares_from_dense_or_sparse_rows():
    dense, sparse = jcs.check(train()), train(X=scipy.sparse.csr_array(X))
    assert_close(dense.predict(X), X @ np.linalg.lstsq(X, y)[0], 1e-2)
    assert_close(sparse.losses, dense.losses)
    assert_close(sparse.predict(scipy.sparse.csr_array(X)), dense.predict(X))


@pytest.mark.parametrize("epsilon", [None, 0.5])
def test_margin_losses_with_weight_decay_give_the_support_vector_machine(epsilon):
    optimizer = optax.chain(optax.add_decayed_weights(1 / 40), ADAM)
    if epsilon is None:
        fitted = train(Y=np.where(y > 0, "up", "down"), loss="hinge", optimizer=optimizer)
        expected = np.where(fitted.decision_function(X) > 0, "up", "down")
        np.testing.assert_array_equal(fitted.predict(X), expected)
    else:
        fitted = train(loss="epsilon_insensitive", epsilon=epsilon, optimizer=optimizer)
    targets = np.sign(y) if epsilon is None else y
    found = objective(X, targets, fitted.model.weight, 0, 1.0, epsilon)
    assert found == pytest.approx(minimum(X, targets, 1.0, epsilon), rel=1e-2)


def test_a_network_with_dropout_learns_what_no_line_can():
    layers = [eqx.nn.MLP(3, 16, 32, 1, key=KEY), eqx.nn.Dropout(0.1), eqx.nn.Linear(16, 3, key=KEY)]
    labels = np.digitize(np.abs(X[:, 0]), [0.4, 1.0])
    fitted = jcs.check(train(eqx.nn.Sequential(layers), Y=labels, loss="hinge"))
    assert np.mean(np.asarray(fitted.predict(X)) == labels) >= 0.95


def test_a_sweep_of_learning_rates_flags_the_one_that_diverges():
    def fit(rate):
        return train(loss=lambda f, y: (f[0] - y) ** 2, optimizer=optax.sgd(rate))

    fitted = eqx.filter_vmap(fit)(jnp.array([0.01, 100.0]))
    assert fitted.status.tolist() == [jcs.Status.OK, jcs.Status.NONFINITE]
    assert_close(fitted.model.weight[0, 0], np.linalg.lstsq(X, y)[0], 2e-2)


def test_nan_is_reported():
    fitted = train(X=np.where(X[1, 1] == X, np.float32(np.nan), X))
    assert fitted.status == jcs.Status.NONFINITE
    assert np.isnan(fitted.predict(X)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Y": y[1:]}, "40 rows"),
        ({"Y": X}, "one output for each"),
        ({"loss": "l2"}, "squared"),
        ({"loss": "epsilon_insensitive"}, "epsilon"),
        ({"optimizer": optax.adam}, "optax.adam"),
        ({"model": jnp.sum}, "equinox module"),
        ({"batch_size": 0}, "batch_size"),
        ({"patience": 3}, "need validation"),
        ({"validation": (X[:, 1:], y)}, "same columns"),
        ({"validation": X}, "the pair"),
        ({"state": ()}, "earlier result"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train(**options)


NOISY = eqx.nn.Sequential([eqx.nn.Dropout(0.1), LINE])
HELD_OUT = X[:9], X[:9] @ np.float32([0.5, -1, 0.2])  # which training passes on its way


def test_twenty_calls_of_ten_steps_are_one_of_two_hundred(tmp_path):
    whole, part, losses = train(NOISY, steps=200, batch_size=13), None, []
    for _ in range(20):
        part = train(
            part.model if part else NOISY, state=part and part.state, steps=10, batch_size=13
        )
        losses.append(part.losses)
        jcs.save(tmp_path / "model", part)
        part = jcs.load(tmp_path / "model", like=NOISY)
    assert_close(np.concatenate(losses), whole.losses)
    assert_close(part.predict(X), whole.predict(X))
    assert part.state.step == 200


@pytest.mark.slow
def test_early_stopping_keeps_the_best_model_with_or_without_a_bar(capsys):
    options = {"validation": HELD_OUT, "validate_every": 3, "patience": 4, "steps": 130}
    quiet, shown = jcs.check(train(**options)), train(**options, progress=True)
    errors = np.asarray(quiet.validation_losses)
    assert quiet.state.step == errors.argmin() + 1 + 3 * 4 < 130
    assert_close(((quiet.predict(HELD_OUT[0]) - HELD_OUT[1]) ** 2).mean(), errors.min())
    for ours, theirs in zip(*map(jax.tree.leaves, (shown, quiet)), strict=True):
        assert_close(np.float32(ours), np.float32(theirs))
    assert "validation=" in capsys.readouterr().err
    assert train(quiet.model, state=quiet.state, **options).state.step == quiet.state.step
    later = train(quiet.model, state=quiet.state, **options | {"validation": (X[:9], y[:9])})
    assert later.state.step > quiet.state.step + 3 * 4


@pytest.mark.slow
def test_later_blocks_and_validation_keep_the_first_classes():
    words, options = np.where(y > 0, "up", "down"), {"loss": "hinge", "steps": 200}
    first, ups = train(Y=words, **options), y > 0
    rows = scipy.sparse.csr_array(X[ups]), words[ups]
    later = train(first.model, X[ups], words[ups], state=first.state, validation=rows, **options)
    assert (jcs.check(later).predict(X[ups]) == "up").mean() > 0.8
    hinge = np.maximum(1 - later.decision_function(X[ups]), 0).mean()
    assert_close(later.validation_losses[-1], hinge)
    with pytest.raises(ValueError, match="'left', which"):
        train(Y=words, validation=(X[:1], ["left"]), **options)
    with pytest.raises(ValueError, match="another model or optimizer"):
        train(first.model, Y=words, state=first.state, optimizer=optax.sgd(0.1), **options)


def diverging(count):
    return jnp.where(count < 60, 0.01, 1e4)


RUNAWAY = {"optimizer": optax.sgd(diverging), "steps": 130, "validation": (X[:9], y[:9])}


@pytest.mark.parametrize("patience", [10, pytest.param(None, marks=pytest.mark.slow)])
def test_divergence_leaves_the_best_model(patience):
    fitted = train(patience=patience, **RUNAWAY)
    assert fitted.status == jcs.Status.MAX_STEPS
    assert not np.isfinite(fitted.losses[-1])
    assert_close(((fitted.predict(X[:9]) - y[:9]) ** 2).mean(), np.nanmin(fitted.validation_losses))
    spoilt = train(Y=np.where(y == y[20], np.nan, y), patience=patience, **RUNAWAY)
    assert spoilt.status == jcs.Status.NONFINITE


@pytest.mark.slow
def test_a_bar_keeps_the_best_model_of_a_run_that_diverges():
    quiet, shown = train(**RUNAWAY), train(**RUNAWAY, progress=True)
    assert shown.status == quiet.status
    assert_close(shown.model.weight, quiet.model.weight)


def test_steps_after_the_last_measurement_count():
    fitted = jcs.check(train(steps=30, validation=(X, y), validate_every=100, patience=2))
    error = ((fitted.predict(X) - y) ** 2).mean()
    assert error < fitted.validation_losses[0] / 2
    assert_close(fitted.validation_losses[-1], error)
