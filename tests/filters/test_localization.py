import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from enkfbook import regression
from enkfbook.filters import EnsembleKalmanFilter, analysis, taper
from enkfbook.papers.lorenz import LORENZ96


def ring(n, radius):
    steps = np.arange(-radius + 1, radius)
    rows = np.repeat(np.arange(n), len(steps))
    columns = (rows + np.tile(steps, n)) % n
    weights = np.tile(taper(steps, radius), n)
    return sparse.coo_array((weights, (rows, columns)))


def test_taper_is_a_cone_convolved_with_itself_in_three_dimensions():
    # Gaspari and Cohn's definition, by the midpoint rule about the axis.
    z, s = np.meshgrid(*[(np.arange(400) + 0.5) / 200 - 1] * 2)

    def overlap(d):
        cones = [np.clip(1 - np.hypot(z - at, s), 0, 1) for at in (0, d)]
        return np.sum(cones[0] * cones[1] * abs(s))

    distances = np.linspace(0, 2.4, 9)
    expected = np.array([overlap(d) for d in distances]) / overlap(0)
    assert_allclose(taper(3 * distances, 6), expected, atol=1e-4)
    assert taper([0, 6, np.inf, -7], 6).tolist() == [1, 0, 0, 0]


@given(
    st.integers(0, 999),
    st.integers(2, 7),
    st.sampled_from(["diagonal", "correlated", "precise"]),
    st.sampled_from([np.asarray, sparse.csr_matrix]),
)
def test_each_state_gets_the_textbook_analysis(seed, members, noise, form):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(members, 4)), rng.normal(size=(members, 6))
    y, R = rng.normal(size=6), np.diag(rng.uniform(1, 2, 6))
    R = {"diagonal": R, "correlated": R + 0.5, "precise": 1e-7 * R}[noise]
    weights = rng.uniform(-1, 1, (4, 6)).clip(0)
    y[0], weights[3] = np.nan, 0
    options = {"localization": form(weights), "rng": 0}
    rooted = analysis(x, z, y, R, method="sqrt", **options)
    perturbed = analysis(x, z, y, R, **options)
    for i, row in enumerate(weights):
        near = np.flatnonzero((row > 0) & ~np.isnan(y))
        cov = regression.covariance(np.c_[x[:, i], z[:, near]])
        wide = R[np.ix_(near, near)] / np.outer(row[near], row[near]) ** 0.5
        K = np.linalg.solve(cov[1:, 1:] + wide, cov[0, 1:])
        mean = x[:, i].mean() + K @ (y - z.mean(0))[near]
        assert_allclose(rooted[:, i].mean(), mean, atol=1e-6)
        assert_allclose(perturbed[:, i].mean(), mean, atol=1e-6)
        variance = cov[0, 0] - K @ cov[0, 1:]
        assert_allclose(rooted[:, i].var(ddof=1), variance, atol=1e-6)


@pytest.mark.parametrize("method", ["perturbed", "sqrt"])
@pytest.mark.parametrize("R", [1, [1, 0, 2], np.eye(3) + 1])
def test_weights_of_one_change_nothing(method, R):
    x = np.random.default_rng(0).normal(size=(5, 4))
    a, b = (
        analysis(
            x, x[:, 1:], x[0, :3], R, method=method, localization=w, rng=1
        )
        for w in (None, np.ones((4, 3)))
    )
    assert_allclose(a, b, atol=1e-12)


def test_perturbed_members_have_the_variance_of_the_weaker_sensor():
    x = regression.sample(0, 1, 20_000, exact=True, rng=0)
    after = analysis(x, x, 0, 1, localization=0.25, rng=1)
    assert_allclose(after.var(), 4 / 5, rtol=0.02)


@pytest.mark.parametrize("method", ["perturbed", "sqrt"])
def test_only_the_states_that_heard_a_measurement_are_inflated(method):
    x = np.random.default_rng(0).normal(size=(6, 3))
    options = {"method": method, "localization": np.eye(3, 2), "rng": 0}
    plain, inflated = (
        analysis(x, x[:, :2], [1, np.nan], 1, inflation=factor, **options)
        for factor in (1, 1.5)
    )
    assert_allclose(inflated[:, 0].std(), 1.5 * plain[:, 0].std())
    assert_allclose(inflated[:, 1:], x[:, 1:])


def test_seven_members_track_lorenz96():
    twin = replace(LORENZ96, settled=5)
    options = {"method": "sqrt", "inflation": 1.04, "analyses": 250, "rng": 0}
    local, _ = twin.run(7, localization=ring(40, 15), **options)
    assert twin.score(local) < 0.3  # DAPPER lists 0.22
    assert twin.score(twin.run(7, **options)[0]) > 1
    with pytest.raises(ValueError, match="not scored"):
        twin.score(local[:100])


def test_memory_is_linear_in_the_states():
    x = np.random.default_rng(0).normal(size=(20, 4000))
    weights = ring(4000, 8)
    tracemalloc.start()
    enkf = EnsembleKalmanFilter(
        np.copy, np.copy, 0, 1, x, method="sqrt", localization=weights
    )
    enkf.update(np.where(np.arange(4000) % 7, 0.0, np.nan))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * x.nbytes  # one dense matrix would be 200 times
    assert 0.3 < enkf.variance.mean() < 0.6


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones((2, 3)), r"shape \(2, 3\)"),
        (sparse.eye_array(2, 3), r"shape \(2, 3\)"),
        (np.eye(3), "a column for each of the 2"),
        (2 * np.eye(3, 2), "holds 2"),
        (np.nan * sparse.eye_array(3, 2), "holds nan"),
    ],
)
def test_bad_weights_are_named(weights, message):
    x = np.eye(4, 3)
    with pytest.raises(ValueError, match=f"localization .*{message}"):
        analysis(x, x[:, :2], [0, 0], 1, localization=weights)
    with pytest.raises(ValueError, match="distance is sparse"):
        taper(sparse.eye_array(3), 1)
