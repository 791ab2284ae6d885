"""The compiled loops for cells and for a network's units, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from impute_kernels.matmul import matmul
from impute_kernels.units import activate_with_derivatives, adam, muon
from mpi_impute.basis.network import Layer, forward
from mpi_impute.basis.wide_terms import Columns, Partitions
from mpi_impute.learners.network import QuantizedInputs, _Optimiser


def activation(z):
    return z * (1 + z / np.hypot(0.3, z)) / 2


def plain_forward(layers, inputs):
    for layer in layers:
        inputs = activation(layer.weights @ inputs + layer.biases)
    return inputs


@pytest.mark.parametrize("dtype", [np.uint8, np.int32])
@pytest.mark.parametrize(("partitions", "rows"), [(1, 0), (3, 1), (4, 1_024), (9, 2_500)])
def test_cells_multiply_as_their_dummies_do(partitions, rows, dtype):
    random = np.random.default_rng(0)
    counts = random.integers(1, 256, partitions)
    codes = random.integers(counts[:, None], size=(partitions, rows)).astype(dtype)
    dense = random.standard_normal((5, rows), np.float32)
    columns = Columns(dense, (Partitions(codes, counts.cumsum() - counts),))
    matrix = np.vstack([dense, *(np.eye(n)[:, own] for n, own in zip(counts, codes, strict=True))])
    (coefficients, sums), weights = (
        random.normal(size=(2, len(matrix), 2)),
        random.random((2, rows)),
    )
    assert_allclose(columns.times(coefficients), coefficients.T @ matrix, atol=1e-12)
    expected = sums + matrix @ weights.T
    columns.add_sums(weights, sums)
    assert_allclose(sums, expected, atol=1e-10)


def test_the_activation_and_its_derivative():
    random = np.random.default_rng(0)
    units, biases = (2 * random.standard_normal((3, n), np.float32) for n in (37, 1))
    z, derivatives = units.astype(float) + biases, np.empty_like(units)
    activate_with_derivatives(units, biases, derivatives)
    assert_allclose(units, activation(z), atol=1e-5)
    assert_allclose(derivatives, (activation(z + 1e-6) - activation(z - 1e-6)) / 2e-6, atol=1e-5)


def test_a_row_gets_the_same_units_wherever_it_lies():
    random = np.random.default_rng(0)
    layers = tuple(
        Layer(*(random.standard_normal((8, n), np.float32) for n in (width, 1))) for width in (3, 8)
    )
    inputs = random.standard_normal((3, 1_300))
    units = forward(layers, inputs)
    assert_allclose(units, plain_forward(layers, inputs), atol=1e-4)
    assert (forward(layers, inputs[:, 701:]) == units[:, 701:]).all()


def test_the_gradient_is_that_of_the_weighted_squares():
    random = np.random.default_rng(0)
    optimiser = _Optimiser((3 + 2 * 8, 6, 5, 2), 7, 0.3, random)
    optimiser._layers[-1].weights[:] = random.standard_normal((2, 5))
    numbers, rows = (
        random.integers(-999, 999, (50, 3), np.int16),
        random.random((4, 50), np.float32),
    )
    places = random.integers([[0], [4]], [[4], [7]], (2, 50), np.int32)
    optimiser._backpropagate(QuantizedInputs(numbers, places, 7), rows)

    def loss(flat):
        *hidden, head = optimiser._as_layers(flat)
        embeddings = optimiser._as_embeddings(flat)
        inputs = np.hstack([numbers / 512, embeddings[places[0]], embeddings[places[1]]]).T
        errors = head.weights @ plain_forward(hidden, inputs) + head.biases - rows[:2]
        return ((rows[2:] * errors**2).sum() + 0.3 * (embeddings**2).sum()) / 2

    weights = optimiser._weights.astype(float)
    steps = 1e-6 * np.eye(len(weights))
    differences = [(loss(weights + step) - loss(weights - step)) / 2e-6 for step in steps]
    assert_allclose(optimiser._gradient, differences, rtol=1e-3, atol=1e-3)


def test_adam_steps_by_the_mean_gradient_over_its_root_mean_square():
    gradients = np.random.default_rng(0).standard_normal((5, 19), np.float32)
    weights, mean, square = np.zeros((3, 19), np.float32)
    expected = np.zeros(19)
    for count, gradient in enumerate(gradients, 1):
        adam(weights, gradient, mean, square, 0.02)
        ages, past = np.arange(count)[::-1], gradients[:count]
        expected -= 0.02 * (0.1 * 0.9**ages @ past) / np.sqrt(0.01 * 0.99**ages @ past**2)
    assert_allclose(weights, expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_muon_keeps_the_singular_vectors_and_levels_the_values(shape):
    random = np.random.default_rng(0)
    left, _, right = np.linalg.svd(random.standard_normal(shape), full_matrices=False)
    gradient = (left * [100, 50, 20, 10, 3] @ right).astype(np.float32)
    before = random.standard_normal(shape, np.float32)
    weights, mean = before.copy(), np.zeros(shape, np.float32)
    muon(weights, gradient, mean, 0.5, 0.1)
    step = (before - weights) / 0.5 - 0.1 * before
    values = np.diag(left.T @ step @ right.T)
    assert_allclose(step, left * values @ right, atol=1e-3)
    assert_allclose(values, 1, atol=0.35)
    assert_allclose(mean, 0.1 * gradient, rtol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 7, 3), (13, 200, 70), (48, 0, 32)])
@pytest.mark.parametrize("orders", ["CC", "CF", "FC"])
def test_the_matrix_product_is_numpys(shape, orders):
    random, (n_rows, depth, n_columns) = np.random.default_rng(0), shape
    left = np.asarray(random.standard_normal((n_rows, depth), np.float32), order=orders[0])
    right = np.asarray(random.standard_normal((depth, n_columns), np.float32), order=orders[1])
    np.testing.assert_allclose(matmul(left, right), left.astype(float) @ right, atol=1e-4)
