import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from enkfbook import deepc


@given(st.integers(1, 6), st.integers(0, 9))
def test_hankel_is_scipys_for_one_channel(depth, extra):
    signal = np.arange(depth + extra) ** 2.0
    expected = linalg.hankel(signal[:depth], signal[depth - 1 :])
    assert_array_equal(deepc.hankel(signal, depth), expected)


def test_hankel_skips_gaps_and_never_joins_records():
    first = [[1, 10], [2, 20], [3, np.nan], [4, 40], [5, 50]]
    second = [[6, 60], [7, 70]]
    assert deepc.hankel([first, second, [[8, 80]]], 2).T.tolist() == [
        [1, 10, 2, 20],
        [4, 40, 5, 50],
        [6, 60, 7, 70],
    ]
    assert deepc.hankel([[1, 2, 3], [4, 5]], 2).shape == (2, 3)
    with pytest.raises(ValueError, match="has 0 windows of 3 steps"):
        deepc.hankel(first, 3)


@given(st.integers(1, 4), st.sampled_from([1, 1e-9, 1e9]))
def test_each_sinusoid_adds_two_to_the_order(count, unit):
    k = np.arange(200)
    u = unit * sum(np.sin(0.6 * (i + 1) * k) for i in range(count))
    deepc.check_excitation(u, 2 * count)
    with pytest.raises(ValueError, match=f"of order {2 * count}; .*order 12"):
        deepc.check_excitation(u, 12)


def test_the_length_asked_for_is_just_enough():
    u = np.random.default_rng(0).normal(size=(17, 2))
    deepc.check_excitation(u, 6)
    with pytest.raises(ValueError, match="too short.*order 6.*17 steps"):
        deepc.check_excitation(u[:16], 6)
    with pytest.raises(ValueError, match="too short"):
        deepc.check_excitation(u, 10**12)
    with pytest.raises(ValueError, match="order 0"):
        deepc.check_excitation(u[:, [0, 0]], 2)


def test_averaging_divides_the_noise_variance():
    rng = np.random.default_rng(1)
    u, y = rng.normal(size=(500, 2)), rng.normal(size=(25, 500, 3))
    y[0, 7, 1] = y[:, 9, 2] = np.nan
    with warnings.catch_warnings(action="error"):
        same, mean = deepc.average([u] * 25, y)
    assert_array_equal(same, u)
    assert_allclose(np.nanvar(mean), 1 / 25, rtol=0.15)
    assert np.argwhere(np.isnan(mean)).tolist() == [[9, 2]]
    assert_array_equal(deepc.average(u, list(y))[1], mean)


def test_different_inputs_bring_a_warning_and_keep_their_gaps():
    u = np.random.default_rng(2).normal(size=(40, 300))
    y = 2 * u
    y[3, 5] = np.nan
    with pytest.warns(UserWarning, match="different inputs.*not 40"):
        _, mean = deepc.average(u, y)
    assert np.isnan(mean[5, 0])


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        ([1, 2, 3], [1, 2, 3], "y has shape"),
        ([1, 2], [[1, 2, 3], [1, 2, 3]], "u has shape"),
        ([1, 2, 3], [[1, 2, 3], [1, 2]], "different lengths"),
    ],
)
def test_average_refuses(u, y, message):
    with pytest.raises(ValueError, match=message):
        deepc.average(u, y)
