"""NumPyro distributions as priors: their true support, and their way into a saved fit."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import transforms
from scipy import stats
from stocks import one_stratum

import rema_bayes as rb
from rema_bayes._engine.slots import UnconstrainedPrior, lay_out_parameters
from rema_bayes._priors.density import quantiles, slope, to_natural
from rema_bayes._priors.reading import parse_prior
from rema_bayes._spec.parameters import Kind, Parameter

Transformed, Affine = dist.TransformedDistribution, transforms.AffineTransform
LOG_UNIFORM = Transformed(dist.Uniform(np.log(0.05), np.log(0.15)), transforms.ExpTransform())
HALVES = dist.Categorical(np.array([0.5, 0.5]))
# Each prior, and the same distribution by SciPy.
PRIORS = {
    "exp": (LOG_UNIFORM, stats.loguniform(0.05, 0.15)),
    "scaled": (Transformed(dist.Beta(2, 3), Affine(0.1, 0.3)), stats.beta(2, 3, 0.1, 0.3)),
    "mirrored": (Transformed(dist.Beta(2, 3), Affine(0.4, -0.3)), stats.beta(3, 2, 0.1, 0.3)),
    "shifted": (Transformed(dist.Exponential(5), Affine(0.1, 1)), stats.expon(0.1, 0.2)),
    "root": (
        Transformed(dist.Uniform(0, 0.25), transforms.PowerTransform(0.5)),
        stats.powerlaw(2, 0, 0.5),
    ),
    "composed": (
        Transformed(
            dist.Uniform(0, 1),
            transforms.ComposeTransform([Affine(-3, 1), transforms.ExpTransform()]),
        ),
        stats.loguniform(np.exp(-3), np.exp(-2)),
    ),
    "inverse": (
        Transformed(dist.LogUniform(np.exp(0.1), np.exp(0.3)), transforms.ExpTransform().inv),
        stats.uniform(0.1, 0.2),
    ),
    "logistic": (Transformed(dist.Logistic(0, 1), transforms.SigmoidTransform()), stats.uniform()),
    "folded": (dist.FoldedDistribution(dist.Normal(0.1, 0.2)), stats.foldnorm(0.5, 0, 0.2)),
    "truncated": (
        dist.TruncatedNormal(0.3, 0.1, low=0.1, high=0.4),
        stats.truncnorm(-2, 1, 0.3, 0.1),
    ),
    "inverse gamma": (dist.InverseGamma(3, 0.5), stats.invgamma(3, 0, 0.5)),
}


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.slow
def test_a_prior_has_its_true_support_before_and_after_saving(name):
    given, exact = PRIORS[name]
    prior, chances = parse_prior("prior", given, 0, np.inf), np.array([0.01, 0.5, 0.99])
    for version in (prior, parse_prior("prior", prior.setting, 0, np.inf)):
        assert version.is_usable
        assert (version.low, version.high) == pytest.approx(exact.support(), abs=1e-6)
        np.testing.assert_allclose(quantiles(version, chances), exact.ppf(chances), rtol=1e-3)


@pytest.mark.slow
def test_a_transformed_uniform_fits_and_saves_as_the_log_uniform(tmp_path):
    built, named = (
        rb.Model(one_stratum(), process_error={"prior": prior})
        for prior in (LOG_UNIFORM, dist.LogUniform(0.05, 0.15))
    )
    expected = named.fit("map")
    (fit := built.fit("map")).save(tmp_path / "fit.nc")
    for version in (fit, rb.load(tmp_path / "fit.nc").model.fit("map")):
        assert version.objective == pytest.approx(expected.objective, abs=1e-5)
        np.testing.assert_allclose(version.biomass(), expected.biomass(), rtol=1e-5)
    errors = built.fit().to_arviz()["posterior"]["process_error"].to_numpy()
    assert 0.05 < errors.min() < errors.max() < 0.15


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.Delta(0.2), "Delta.*`fixed`"),
        (Transformed(dist.Normal(0, 1), transforms.AbsTransform()), "AbsTransform.*Folded"),
        (
            dist.MixtureGeneral(
                HALVES,
                [dist.Uniform(0.1, 0.2), dist.Uniform(0.3, 0.4)],
                support=dist.constraints.positive,
            ),
            "MixtureGeneral drops to zero near 0.2",
        ),
    ],
)
def test_a_prior_that_cannot_be_fitted_is_refused_by_name(prior, message):
    with pytest.raises(rb.InputError, match=f"process_error.prior: .*{message}"):
        rb.Model(one_stratum(), process_error={"prior": prior})


@pytest.mark.parametrize(
    ("setting", "low", "high", "expected"),
    [
        ({"lognormal": [-1, 0.5]}, 0, np.inf, stats.lognorm(0.5, scale=np.exp(-1))),
        ({"halfnormal": 0.5}, -np.inf, np.inf, stats.halfnorm(scale=0.5)),
        ({"normal": [0.3, 2]}, -np.inf, np.inf, stats.norm(0.3, 2)),
        ({"gamma": [4, 20]}, 0, np.inf, stats.gamma(4, scale=1 / 20)),
        ({"exponential": 3}, 0, np.inf, stats.expon(scale=1 / 3)),
        ({"beta": [3, 2]}, -1, 1, stats.beta(3, 2, -1, 2)),
        ({"uniform": [0.1, 3]}, 0, np.inf, stats.uniform(0.1, 2.9)),
    ],
)
def test_the_one_formula_gives_each_named_prior(setting, low, high, expected):
    prior, kind = parse_prior("prior", setting, low, high), Kind(low, high, "shared", None, 1, 0, 9)
    slots = lay_out_parameters([Parameter("any", "", "all", (), kind, prior)], "map")
    assert (prior.low, prior.high) == pytest.approx(expected.support())
    for moved in (-1.5, 0.7):
        value = to_natural(np.array(moved), prior.low, np.array(prior.high))
        with jax.enable_x64(True):
            found = float(UnconstrainedPrior(slots).log_prob(np.full(len(slots.free), moved)))
        assert found == pytest.approx(
            expected.logpdf(value) + np.log(slope(value, prior.low, prior.high))
        )
