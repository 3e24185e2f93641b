"""Exact answers for a random walk that is observed with Gaussian error."""

import numpy as np
import pandas as pd
from scipy import stats

from rema_bayes._base.arviz import arviz


def kalman(y, variance, process_error):
    """Negative log likelihood, smoothed means and variances, and standardised innovations.

    `y` is NaN in years without a survey. Its first value is present, and the start is flat.
    """
    mean, spread, innovations, objective = [y[0]], [variance[0]], [0.0], 0.0
    for value, noise in zip(y[1:], variance[1:], strict=True):
        predicted, gain, surprise = spread[-1] + process_error**2, 0.0, 0.0
        if not np.isnan(value):
            total, surprise = predicted + noise, value - mean[-1]
            gain = predicted / total
            objective += (np.log(2 * np.pi * total) + surprise**2 / total) / 2
            innovations.append(surprise / np.sqrt(total))
        mean.append(mean[-1] + gain * surprise)
        spread.append((1 - gain) * predicted)
    for year in reversed(range(len(y) - 1)):
        predicted = spread[year] + process_error**2
        back = spread[year] / predicted
        mean[year] += back * (mean[year + 1] - mean[year])
        spread[year] += back**2 * (spread[year + 1] - predicted)
    return objective, np.array(mean), np.array(spread), np.array(innovations)


def on_log_scale(table, years=None):
    """One stratum's log estimates and their variances, in every year."""
    years = years or range(table["year"].min(), table["year"].max() + 1)
    full = table.set_index("year").reindex(years)
    return np.log(full["value"].to_numpy()), np.log1p(full["cv"].to_numpy() ** 2)


def posterior_grid(y, variance):
    """Process errors, their posterior weights under the default prior, and the log evidence."""
    logs = np.linspace(-7, 2, 361)
    log_prior = -((logs - np.log(0.2)) ** 2) / 2
    density = np.exp(log_prior - [kalman(y, variance, np.exp(at))[0] for at in logs])
    return np.exp(logs), density / density.sum(), np.log(density.sum())


def sum_of_medians(table, last_year):
    """In the last year, of strata that each have their own process error with the default prior."""
    total = 0.0
    for _, of_stratum in table.groupby("stratum"):
        y, variance = on_log_scale(of_stratum, range(of_stratum["year"].min(), last_year + 1))
        errors, weights, _ = posterior_grid(y, variance)
        means, spreads = np.array([kalman(y, variance, e)[1:3] for e in errors])[..., -1].T
        grid = np.linspace(means.min(), means.max() + 1e-9, 2001)
        below = stats.norm.cdf(grid[:, None], means, np.sqrt(spreads)) @ weights
        total += np.exp(np.interp(0.5, below, grid))
    return total


def chances_with_hauls(table, log_biomass):
    """(row, biomass): the density of each row's log, or the chance of its zero."""
    y, cv, hauls, caught = (
        table[n].to_numpy()[:, None] for n in ("biomass", "cv", "hauls", "hauls_with_catch")
    )
    size = y.sum() / -np.log(1 - np.minimum(caught, hauls - 0.5) / hauls).sum()
    mean = np.exp(log_biomass)
    found = -np.expm1(-hauls * mean / size)
    with np.errstate(all="ignore"):
        positive = found * stats.norm.pdf(np.log(y), np.log(mean / found), np.sqrt(np.log1p(cv**2)))
    return np.where(y > 0, positive, np.exp(-hauls * mean / size))


def median_with_hauls(table):
    """In the last year of one stratum, by a filter on a grid, with the default prior."""
    centre, step = np.log(table["biomass"][table["biomass"] > 0]).mean(), 0.02
    grid = centre + np.arange(-36, 10, step)
    logs, chances, total = np.linspace(-6.5, 2, 52), chances_with_hauls(table, grid), 0.0
    for log_error in logs:
        density = chances[0] * stats.norm.pdf(log_error, np.log(0.2), 1)
        for gap, chance in zip(np.diff(table["year"]), chances[1:], strict=True):
            density = _spread(density, np.exp(log_error) * np.sqrt(gap) / step) * chance
        total += density
    return np.exp(np.interp(0.5, (np.cumsum(total) - total / 2) / total.sum(), grid))


def _spread(density, sd):
    half = min(int(8 * sd) + 1, len(density) // 2 - 1)
    kernel = stats.norm.pdf(np.arange(-half, half + 1), 0, sd)
    return np.convolve(density, kernel / (kernel.sum() if sd < 3 else 1), "same")


def correlated_walks(table, process_error, correlation, drift, drift_sd=0.0):
    """Negative log likelihood of walks with one correlation between strata, by dense algebra.

    Each stratum's first year is flat. With `drift_sd`, a normal drift is integrated out.
    """
    time, levels = table["year"].to_numpy() - table["year"].min(), pd.get_dummies(table["stratum"])
    levels = levels.to_numpy(dtype=float)
    between = correlation + (1 - correlation) * levels @ levels.T
    covariance = process_error**2 * between * np.minimum.outer(time, time)
    covariance += np.diag(np.log1p(table["cv"] ** 2)) + drift_sd**2 * np.outer(time, time)
    y, inverse = np.log(table["value"].to_numpy()) - drift * time, np.linalg.inv(covariance)
    information = levels.T @ inverse @ levels
    residual = y - levels @ np.linalg.solve(information, levels.T @ inverse @ y)
    determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    constant = (len(y) - len(information)) * np.log(2 * np.pi)
    return (determinants + constant + residual @ inverse @ residual) / 2


def dense_gaussian(rows, years, walks, on_rows=0.0):
    """The negative log likelihood of surveys, and log biomass with its variance, by kriging.

    `rows` have a year, stratum, value and cv. `walks` is the covariance of log biomass, in order of
    year and then stratum, beyond each stratum's flat level. `on_rows` is any more among the rows.
    """
    strata = list(dict.fromkeys(rows["stratum"]))
    cells = (rows["year"] - years[0]) * len(strata) + rows["stratum"].map(strata.index)
    every_level, y = np.tile(np.eye(len(strata)), (len(years), 1)), np.log(rows["value"].to_numpy())
    levels, cross = every_level[cells], walks[:, cells]
    covariance = cross[cells] + on_rows + np.diag(np.log1p(rows["cv"] ** 2))
    inverse = np.linalg.inv(covariance)
    information = levels.T @ inverse @ levels
    level = np.linalg.solve(information, levels.T @ inverse @ y)
    residual, left = y - levels @ level, every_level - cross @ inverse @ levels
    determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    constant = (len(y) - len(strata)) * np.log(2 * np.pi)
    variance = walks - cross @ inverse @ cross.T + left @ np.linalg.solve(information, left.T)
    return (
        (determinants + constant + residual @ inverse @ residual) / 2,
        (every_level @ level + cross @ inverse @ residual).reshape(len(years), -1),
        np.diag(variance).reshape(len(years), -1),
    )


def assert_same_mean(draws, expected):
    """Within Monte Carlo error. Both are (chain, draw), or `expected` is exact."""
    sampled = [side for side in (draws, expected) if np.ndim(side)]
    errors = [float(np.squeeze(arviz().mcse(np.asarray(side), method="mean"))) for side in sampled]
    assert abs(np.mean(draws) - np.mean(expected)) < 4 * np.linalg.norm(errors)
