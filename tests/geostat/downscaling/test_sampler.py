"""The downscaler's sampler against dense algebra, and against data from its own model."""

from itertools import islice

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from mlfusion.geostat.downscaling.fitting import DownscalingSettings, fit_downscaler
from mlfusion.geostat.downscaling.posterior import Posterior, ResidualChecks, Scaling
from mlfusion.geostat.downscaling.sampler import RATE, SHAPE, Data, Sampler, Space
from mlfusion.geostat.downscaling.series import Basis, Curves, Series, Sums
from mlfusion.report import plot_residuals

FLAT, ONE_BAND, DECAY = Curves(1, 0, 0), (np.zeros(1), np.zeros(1)), 0.002
BASIS = Basis(Curves(5, 0, 1), FLAT)


def dense(basis, day, wavelength=None):
    line, columns, entries = basis.design(day, 0 * day if wavelength is None else wavelength)
    matrix = np.zeros((len(day), basis.size))
    np.put_along_axis(matrix, columns[line], entries[line], axis=1)
    return matrix


def simulate(p, n=6, n_times=12, seed=0):
    """Draw from the model. Each sensor and site has dates of its own."""
    random = np.random.default_rng(seed)
    xy = 1000 * random.random((n, 2))
    root = np.linalg.cholesky(np.exp(-DECAY * cdist(xy, xy)))
    offset, tilt, link, d = random.normal(size=(4, n, 5)) / np.sqrt(p[:4])[:, None, None]
    c, series = root @ offset + (1 + root @ tilt) * d + link, []
    for curves, noise in zip((c, d), p[4:], strict=True):
        site, day = np.arange(n).repeat(n_times), random.random(n * n_times)
        value = (dense(BASIS, day) * curves[site]).sum(axis=1)
        series.append(Series(site, day, 0 * day, random.normal(value, noise**-0.5)))
    return Data(xy, *series, ONE_BAND)


def by_site(series):
    own = (series.day[series.site == site] for site in np.unique(series.site))
    return block_diag(*(dense(BASIS, day) for day in own))


def draws(sampler, name, count, fixed=None, seed=0):
    states = sampler.states(np.random.default_rng(seed), fixed)
    return np.array([state[name] for state in islice(states, 50, 50 + count)])


@pytest.mark.parametrize("size", [1, 2, 3, 4, 10])
def test_splines_sum_to_one(size):
    matrix = dense(Basis(Curves(size, 3, 9), FLAT), np.linspace(3, 9, 40))
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    assert np.linalg.matrix_rank(matrix) == size


def test_fourier_functions_are_harmonics():
    day = np.arange(20.0)
    waves = [f(k * np.pi * day / 6) for k in (1, 2) for f in (np.sin, np.cos)]
    matrix = dense(Basis(Curves(5, 0, 19, 12), FLAT), day)
    np.testing.assert_allclose(matrix, np.column_stack([day**0, *waves]), atol=1e-12)


def test_a_band_of_the_multivariate_model_sums_kronecker_products():
    basis, bands = Basis(Curves(6, 0, 1), Curves(5, 400, 700)), np.array([450.0, 620.0])
    day, wave = np.linspace(0, 1, 18), np.tile(bands, 9)
    time, spectrum = dense(Basis(basis.time, FLAT), day), dense(Basis(basis.spectrum, FLAT), wave)
    design = np.array([np.kron(a, b) for a, b in zip(time, spectrum, strict=True)])
    sums = Sums.of(Series(np.zeros(18, int), day, wave, day**2), basis, 1, bands)
    gram, moment = sums.weighted(np.array([2.0, 5.0]))
    weighted = design.T * np.tile([2, 5], 9)
    np.testing.assert_allclose(moment[0], weighted @ day**2)
    for k in range(basis.width):
        np.testing.assert_allclose(gram[0, : 30 - k, k], np.diag(weighted @ design, k), atol=1e-14)
    assert not np.triu(weighted @ design, basis.width).any()


def test_knots_at_the_sites_reproduce_the_full_model():
    data = simulate(np.full(6, 10.0))
    full = Sampler.of(data, BASIS, Space(data.xy, DECAY, True))
    by_knots = Sampler(full.sums, full.bands, full.weights, np.empty((0, 0)))
    np.testing.assert_allclose(full.correlation, np.exp(-DECAY * cdist(data.xy, data.xy)), 1e-7)
    np.testing.assert_allclose(draws(by_knots, "curves", 3), draws(full, "curves", 3), atol=1e-7)


def test_one_band_with_a_constant_spectrum_is_the_univariate_model():
    data, space = simulate(np.full(6, 10.0)), Space(1000 * np.eye(2), DECAY, False)
    y, x = (
        s._replace(wavelength=s.wavelength + w) for s, w in zip(data[1:3], (490, 550), strict=True)
    )
    banded = Data(data.xy, y, x, (np.array([490.0]), np.array([550.0])))
    spectral = Sampler.of(banded, Basis(BASIS.time, Curves(1, 490, 550)), space)
    plain = Sampler.of(data, BASIS, space)
    np.testing.assert_array_equal(draws(spectral, "curves", 3), draws(plain, "curves", 3))


@pytest.mark.parametrize("n_knots", [2, 6])
def test_given_the_precisions_and_the_product_it_is_dense_conditioning(n_knots):
    p = np.array([4, 6, 20, 1, 10, 1e10])  # so exact a product that it fixes d
    data = simulate(p)
    space = Space.over(data.xy, DECAY, n_knots)
    d = np.linalg.lstsq(by_site(data.product), data.product.value)[0]
    cross = np.exp(-DECAY * cdist(data.xy, space.knots))
    near = cross @ np.linalg.solve(np.exp(-DECAY * cdist(space.knots, space.knots)), cross.T)
    prior = np.kron(near, np.eye(5)) * (1 / p[0] + np.outer(d, d) / p[1]) + np.eye(30) / p[2]
    design = by_site(data.accurate)
    covariance = np.linalg.inv(np.linalg.inv(prior) + p[4] * design.T @ design)
    mean = d + covariance @ design.T @ (data.accurate.value - design @ d) * p[4]
    sampler = Sampler.of(data, BASIS, space)
    mode = next(islice(sampler.states(None, p), 200, None))["curves"]
    np.testing.assert_allclose(mode.ravel(), mean, atol=1e-3)
    sampled = draws(sampler, "curves", 3000, p).reshape(-1, 30)
    np.testing.assert_allclose(sampled.std(axis=0), np.diag(covariance) ** 0.5, rtol=0.1)


def test_a_rigid_link_is_pooled_ridge_regression():
    data, p = simulate(np.full(6, 10.0)), np.array([1e9, 1e9, 1e9, 0.01, 10, 3])
    y, x = by_site(data.accurate), by_site(data.product)
    precision = p[3] * np.eye(30) + p[4] * y.T @ y + p[5] * x.T @ x
    linear = p[4] * y.T @ data.accurate.value + p[5] * x.T @ data.product.value
    states = Sampler.of(data, BASIS, Space(data.xy, DECAY, True)).states(None, p)
    curves = next(islice(states, 3, None))["curves"]
    np.testing.assert_allclose(curves.ravel(), np.linalg.solve(precision, linear), atol=1e-4)


def test_far_from_every_site_the_offset_and_slope_have_their_priors():
    data, p = simulate(np.full(6, 10.0)), np.array([4, 6, 20, 1, 10, 5.0])
    fields = np.random.default_rng(0).normal(size=(5, 12, 9))
    parts = data.xy, p, np.zeros(2), fields, np.zeros((6, 5)), np.zeros((6, 5, 4))
    space, scaling = Space(data.xy, DECAY, True), Scaling((0, 0), (1, 1))
    x = data.product.where(data.product.site == 0)
    mean, sd = Posterior(BASIS, space, scaling, ONE_BAND, *parts).moments(
        np.array([[1e5, 0]]), x, x
    )
    design = dense(BASIS, x.day)
    covariance = np.linalg.inv(p[3] * np.eye(5) + p[5] * design.T @ design)
    d = covariance @ design.T @ x.value * p[5]
    covariance += np.diag(1 / p[0] + (d**2 + np.diag(covariance)) / p[1] + 1 / p[2])
    np.testing.assert_allclose(mean, design @ d)
    np.testing.assert_allclose(sd**2, np.diag(design @ covariance @ design.T) + 1 / p[4])


def test_precisions_from_the_prior_have_uniform_posterior_ranks():
    ranks = []
    for seed in range(40):
        p = np.random.default_rng([seed, 1]).gamma(SHAPE, 1 / RATE, 6)
        data = simulate(p, seed=seed)
        sampler = Sampler.of(data, BASIS, Space(data.xy, DECAY, True))
        ranks.append((draws(sampler, "precisions", 100, seed=seed + 100) < p).mean(axis=0))
    # Three standard errors of 40 uniform numbers.
    np.testing.assert_allclose(np.mean(ranks, axis=0), 0.5, atol=0.14)
    np.testing.assert_allclose(np.std(ranks, axis=0), 12**-0.5, atol=0.07)


@pytest.fixture(scope="module")
def fitted():
    data = simulate(np.array([10, 10, 100, 1, 25, 9.0]), n=120, n_times=30)
    y, x = (series.where(series.site < 60) for series in data[1:3])
    settings = DownscalingSettings(n_basis=5, n_chains=1, n_iterations=300)
    return data, y, fit_downscaler(Data(data.xy[:60], y, x, ONE_BAND), settings, 0, 1)


def test_it_recovers_the_noise_and_covers_new_sites(fitted):
    data, _, (posterior, chains, candidates) = fitted
    noise = chains.summary().loc[["noise sd", "product noise sd"], "estimate"]
    np.testing.assert_allclose(noise, [1 / 5, 1 / 3], rtol=0.06)
    assert DECAY / 4 < posterior.space.decay < DECAY * 4
    assert set(candidates["n_knots"]) == {15, 60}
    mean, sd = posterior.moments(data.xy, data.product, data.accurate)
    inside = abs(data.accurate.value - mean) < 1.96 * sd
    assert inside[data.accurate.site >= 60].mean() == pytest.approx(0.95, abs=0.02)


def test_site_effects_do_not_narrow_the_intervals():
    data = simulate(np.array([100, 100, 100, 1, 100, 100.0]), n=400)
    offsets = np.random.default_rng(1).normal(size=400)[data.accurate.site]
    accurate = data.accurate._replace(value=data.accurate.value + offsets)
    y, x = (series.where(series.site < 100) for series in (accurate, data.product))
    settings = DownscalingSettings(n_basis=5, decay=DECAY, n_knots=9, n_chains=1, n_iterations=200)
    posterior = fit_downscaler(Data(data.xy[:100], y, x, ONE_BAND), settings, 0, 1).posterior
    mean, sd = posterior.moments(data.xy, data.product, accurate)
    assert (abs(accurate.value - mean) < 1.645 * sd)[accurate.site >= 100].mean() > 0.85


def test_the_diagnostics_tell_white_residuals_from_a_missed_pattern(fitted):
    data, y, (posterior, *_) = fitted
    white = ResidualChecks.of(posterior, y, 0)
    assert white.table["standardised"].std() == pytest.approx(0.95, abs=0.07)
    assert -0.3 < white.autocorrelation[1].mean() < 0
    day = np.tile(np.linspace(0, 1, 30), 60)
    value = data.xy[y.site, 0] / 200 * np.cos(6 * day) + BASIS.design(day, 0 * day).apply(
        posterior.curves, y.site
    )
    missed = ResidualChecks.of(posterior, y._replace(day=day, value=value), 0)
    assert missed.autocorrelation[1].mean() > 0.7
    assert (missed.variogram["semivariance"] < missed.variogram["lower"]).mean() > 0.6
    assert len(plot_residuals(missed).axes[3].lines) == 3
    assert not plot_residuals(white).axes[3].lines  # No two sites share a date.
