"""What a likelihood gets from its base class."""

import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy import special, stats
from stocks import one_stratum

import rema_bayes as rb
from rema_bayes import parts
from rema_bayes.parts._hauls import Hauls
from rema_bayes.parts._likelihood import observe
from rema_bayes.parts._lognormal import Lognormal
from rema_bayes.parts._tweedie import Tweedie


def log_score(family, sd, arguments, value):
    """Of a prediction whose log is about 0."""
    return family.forecast(np.zeros(1), np.array([sd**2]), np.c_[[0, *arguments]], value)[0][0]


def averaged(log_density, sd):
    log_means, step = np.linspace(-30 * sd, 30 * sd, 2001, retstep=True)
    terms = log_density(log_means) + stats.norm.logpdf(log_means, 0, sd)
    return special.logsumexp(terms) + np.log(step)


@pytest.mark.parametrize("value", [0.05, 0.9, 3, 20])
@pytest.mark.parametrize(("sd", "cv"), [(0.1, 0.1), (0.02, 0.4), (1.5, 0.03), (0.5, 2)])
def test_where_hauls_always_catch_a_forecast_scores_as_a_lognormal_however_wild(sd, cv, value):
    expected = stats.norm.logpdf(np.log(value), 0, np.sqrt(sd**2 + np.log1p(cv**2)))
    assert log_score(Hauls, sd, (cv, 1e9), value) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("groups", [0.1, 5, 200])
@pytest.mark.parametrize("sd", [0.1, 1.5])
def test_an_empty_survey_scores_its_chance_however_small(sd, groups):
    expected = averaged(lambda log_means: -groups * np.exp(log_means), sd)
    assert log_score(Hauls, sd, (0.3, groups), 0.0) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("value", [0.1, 1.2, 6])
@pytest.mark.parametrize("cv_power", [1.5, 2])
def test_a_tweedie_s_forecast_is_a_poisson_sum_of_gammas_however_wild(cv_power, value):
    def log_density(log_means):
        """At a power of 1.5 each gamma's shape is 1."""
        rate = 2 / (0.2**2 * np.exp((cv_power - 2) * log_means))
        counts = np.arange(1, 400)[:, None]
        terms = stats.gamma.logpdf(value, counts, scale=np.exp(log_means) / rate)
        return special.logsumexp(terms + stats.poisson.logpmf(counts, rate), axis=0) + np.log(value)

    found = log_score(Tweedie, 0.1, (0.2, 1.5, cv_power), value)
    assert found == pytest.approx(averaged(log_density, 0.1), abs=0.01)


def test_a_likelihood_under_another_s_name_is_not_fitted_as_that_one():
    class Sharper(Lognormal):
        def log_prob(self, value):
            return 2 * super().log_prob(value)

    def program(stock):
        steps = parts.by_stratum(stock, "process_error")
        log_biomass, survey = parts.random_walk(stock, Normal(0, steps)), stock.surveys["biomass"]
        observe(survey, Sharper(survey.log_covered(log_biomass), survey.cv))

    with pytest.raises(Exception, match="Sharper needs a NAME"):
        rb.Model(one_stratum(), program=program).fit("mle")
