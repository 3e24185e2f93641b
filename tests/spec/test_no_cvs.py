"""Series that come with no uncertainty, or no scale."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import kalman
from scipy.optimize import minimize
from stocks import one_stratum, quietly, two_surveys

import rema_bayes as rb
from rema_bayes import parts
from rema_bayes._cli import main


def series(seed=0, **options):
    return one_stratum(seed, **options)[["year", "value"]].rename(columns={"value": "index"})


def relative(table, **options):
    return rb.Model({"data": table, "cv": "estimated"}, unit="relative", **options)


def local_level(table):
    """The best objective of a Kalman filter, from several starts, and its smoothed means."""
    y = np.log(table["index"].to_numpy())

    def filtered(logs):
        return kalman(y, np.full(len(y), np.exp(2 * logs[0])), np.exp(logs[1]))

    starts = [(-2, -2), (-1, -5), (-5, -1)]
    found = [minimize(lambda x: filtered(x)[0], x, method="Nelder-Mead", tol=1e-9) for x in starts]
    return filtered(min(found, key=lambda each: each.fun).x)[:2]


@pytest.mark.quick
@pytest.mark.parametrize("cv", [0.02, 0.2, 0.8])
def test_an_estimated_cv_is_the_local_level_model(cv):
    for seed in range(12):
        table = series(seed, cv=cv)
        fit, (objective, means) = quietly(relative(table).fit, "mle"), local_level(table)
        assert fit.objective == pytest.approx(objective, abs=1e-3)
        assert fit.biomass()["estimate"].to_numpy() == pytest.approx(np.exp(means), rel=2e-3)
        assert fit.diagnostics().set_index("check")["passed"]["gradient"]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("logs", "said"),
    [
        (np.sin(np.arange(30) / 4), "estimated CV of biomass has collapsed to zero"),
        (0.2 * (-1.0) ** np.arange(30), "process_error has collapsed to zero"),
    ],
)
def test_mle_says_which_error_went_to_zero_and_its_remedy_works(logs, said):
    model = relative(pd.DataFrame({"year": range(1990, 2020), "index": np.exp(logs)}))
    with pytest.warns(rb.FitWarning, match=said):
        model.fit("mle")
    assert model.fit("map").ok


@pytest.mark.quick
def test_a_given_cv_is_a_column_of_it():
    table = series().rename(columns={"index": "biomass"})
    ours, theirs = rb.Model({"data": table, "cv": 0.3}), rb.Model(table.assign(cv=0.3))
    for variant in (lambda model: model, rb.Model.robust):
        fits = [variant(model).fit("map") for model in (ours, theirs)]
        pd.testing.assert_frame_equal(*(fit.survey_fit() for fit in fits))
    with pytest.warns(rb.InputWarning, match="`cv` takes the place of the table's own CVs"):
        theirs.replace(biomass={"cv": "estimated"})
    with pytest.raises(rb.InputError, match="has no CV"):
        ours.replace(biomass={"cv": None})


@pytest.mark.parametrize("form", ["additive", "proportional"])
def test_an_estimated_cv_is_the_same_in_every_form(form):
    usual, other = (relative(series(), **more).fit("map") for more in ({}, {"extra_cv_form": form}))
    assert other.objective == pytest.approx(usual.objective)
    assert other.model.robust().priors()["parameter"].tolist() == ["process_error", "extra_cv"]


@pytest.mark.quick
def test_the_refusal_offers_both_options():
    with pytest.raises(rb.InputError, match='`cv`.* "estimated".* unit = "relative"'):
        rb.Model(series())


def test_a_relative_stock_says_index_and_gives_no_ofl(tmp_path):
    first, second = (table.drop(columns="cv") for table in two_surveys(strata=["all"]))
    index = {"fall": {"data": second, "cv": "estimated"}}
    fit = relative(first, index=index, harvest={"natural_mortality": 0.2}).fit()
    assert fit.ok
    assert fit.parameters().set_index("parameter")["estimate"]["q"] == pytest.approx(0.4, rel=0.15)
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    for call in (loaded.harvest, loaded.specifications, lambda: loaded.abc(0.4)):
        with pytest.raises(rb.InputError, match="has no OFL"):
            call()
    with pytest.raises(rb.InputError, match="cannot be added"):
        rb.Complex({"one": fit, "other": fit})
    assert "gives no OFL" in loaded.cautions()["message"].item()
    assert "ofl" not in fit.to_arviz().posterior
    assert rb.plot.biomass(fit).axes[0].get_ylabel() == "Index"
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Fitted index" in page
    assert "max ABC" not in page


def test_a_program_must_use_the_estimated_cv():
    def forgetful(stock):
        walk = parts.random_walk(stock, dist.Normal(0, parts.by_stratum(stock, "process_error")))
        parts.lognormal(survey := stock.surveys["biomass"], survey.log_covered(walk))

    model = relative(series())
    with pytest.raises(rb.InputError, match="its whole CV is its extra CV"):
        model.replace(program=forgetful).fit("map")
    own = model.replace(program=model.program).fit("map")
    assert own.objective == pytest.approx(model.fit("map").objective, abs=1e-4)


def test_the_command_takes_both_options(tmp_path, capsys):
    series().to_csv(file := tmp_path / "counts.csv", index=False)
    flags = ["--cv", "estimated", "--unit", "relative", "--method", "map", "--no-report"]
    assert main(["fit", str(file), *flags, "--out", str(tmp_path / "out")]) == 0
    found = pd.read_csv(tmp_path / "out" / "biomass.csv")["estimate"]
    assert list(found) == pytest.approx(list(relative(series()).fit("map").biomass()["estimate"]))
    assert "WARNING" not in capsys.readouterr().out
