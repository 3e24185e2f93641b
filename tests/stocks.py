"""Simulated stocks. They use NumPy alone, so are independent of the model under test."""

import warnings

import numpy as np
import pandas as pd

import rema_bayes as rb

# Relative, against R rema's tables. Other columns have 0.1%.
TIDY_TOLERANCES = dict.fromkeys(["estimate", "sd_log_pred", "pred_lci", "pred_uci"], 0.005)
TIDY_TOLERANCES |= dict.fromkeys(["std_err", "lci", "uci"], 0.02)
AREAS = ("West", "Central", "East")
ADMB_REPORT = (
    "yrs_srv\n2000 2002\nsrv_est\n10 20\nsrv_sd\n0.1 0.2\nyrs\n2000 2001 2002\n"
    "biomsd\n2.3 2.6 2.9\nbiomsd.sd\n0.1 0.2 0.15\n"
)


def walks(random, strata=AREAS, years=range(1990, 2022), process_error=0.15):
    """True biomass, with a column for each stratum."""
    steps = random.normal(0, process_error, (len(years), len(strata)))
    levels = np.log(5000) + 0.6 * (np.arange(len(strata)) % 4)
    return pd.DataFrame(np.exp(levels + steps.cumsum(axis=0)), list(years), list(strata))


def survey(random, truth, cv=0.2, every=1, q=1.0, extra_cv=0.0):
    table = truth.iloc[::every].rename_axis("year").reset_index()
    table = table.melt("year", var_name="stratum", value_name="value")
    cvs = cv * random.uniform(0.7, 1.3, len(table))
    noise = random.normal(0, np.sqrt(np.log1p(cvs**2 + extra_cv**2)))
    return table.assign(value=q * table["value"] * np.exp(noise), cv=cvs)


def tweedie(random, mean, cv, power):
    rate, shape = 1 / (cv**2 * (2 - power)), (2 - power) / (power - 1)
    return random.gamma(random.poisson(rate, np.shape(mean)) * shape) * mean / (rate * shape)


def reverting(random, process_error, phi, level, years):
    """True biomass, with a column for each process error."""
    deviations = [random.normal(0, process_error / np.sqrt(1 - phi**2))]
    for _ in years[1:]:
        deviations.append(phi * deviations[-1] + random.normal(0, process_error))
    names = [f"s{at}" for at in range(len(process_error))]
    return pd.DataFrame(level * np.exp(deviations), list(years), names)


def fat_tailed(random, truth, cv=0.2, every=1, extra_cv=0.0):
    table = survey(random, truth, cv, every)
    sd = np.sqrt(np.log1p(table["cv"] ** 2 + extra_cv**2))
    true = truth.iloc[::every].to_numpy().T.ravel()
    return table.assign(value=true * np.exp(sd * random.standard_t(4, len(table))))


def changing_index(random, truth, before, after, first_year_after, slope):
    table = survey(random, truth, cv=0.15)
    table["warmth"] = random.normal(0, 1, len(table))
    q = np.where(table["year"] < first_year_after, before, after) * np.exp(slope * table["warmth"])
    return table.assign(value=table["value"] * q)


def haul_by_haul(random, truth, hauls=200, clumping=0.3, school=20.0):
    """A survey of schools that gather in places, each of a lognormal weight. `truth` is by year."""
    met = random.gamma(
        clumping, np.asarray(truth)[:, None] / school / hauls / clumping, (len(truth), hauls)
    )
    schools = random.poisson(met)
    weights = random.lognormal(-0.5, 1, schools.sum())
    cells = np.repeat(np.arange(schools.size), schools.ravel())
    each = np.bincount(cells, weights, schools.size).reshape(schools.shape) * school * hauls
    biomass, se = each.mean(axis=1), each.std(axis=1, ddof=1) / np.sqrt(hauls)
    return pd.DataFrame(
        {
            "year": truth.index,
            "biomass": biomass,
            "cv": se / np.where(biomass > 0, biomass, np.nan),
            "hauls": hauls,
            "hauls_with_catch": (each > 0).sum(axis=1),
        }
    )


def one_stratum(seed=0, **options):
    random = np.random.default_rng(seed)
    return survey(random, walks(random, ["all"]), **options)


def two_surveys(seed=0, strata=AREAS):
    random = np.random.default_rng(seed)
    truth = walks(random, strata)
    return survey(random, truth, every=2), survey(random, truth, cv=0.15, q=0.4)


def two_survey_model(seed=0, strata=AREAS, tables=None):
    trawl, longline = tables or two_surveys(seed, strata)
    return rb.Model(
        biomass=trawl,
        index={"longline": {"data": longline, "q": {"by": "shared"}}},
        process_error={"by": "shared"},
        harvest={"natural_mortality": 0.05},
        name="simulated",
    )


FAULTS = ("none", "small CVs", "drifting q", "wild estimate", "real fall")


def faulty_stock(random, fault, strata=None):
    """A model, and its true last biomass.

    The trawl's errors are twice its CVs, q halves over the years, or one estimate is 6-fold. A real
    fall is no fault: after the last trawl survey, the stock loses 30 to 70% in three years.
    """
    strata = [f"s{at}" for at in range(strata or random.choice([1, 3, 5]))]
    truth = walks(
        random, strata, range(1990, 2023), random.lognormal(np.log(0.15), 0.4, len(strata))
    )
    if fault == "real fall":
        truth.loc[2020:] *= random.uniform(0.3, 0.7) ** (np.arange(1, 4)[:, None] / 3)
    trawl = survey(random, truth, random.uniform(0.15, 0.35), every=random.choice([2, 3]))
    longline = survey(random, truth, cv=0.15, q=0.4)
    if fault == "small CVs":
        trawl["cv"] /= 2
    elif fault == "drifting q":
        longline["value"] *= 0.5 ** ((longline["year"] - 1990) / 32)
    elif fault == "wild estimate":
        trawl.loc[random.integers(len(trawl)), "value"] *= 6
    elif fault == "real fall":
        trawl = trawl[trawl["year"] < 2020]
    has_index = fault in ("drifting q", "real fall") or random.random() < 2 / 3
    index = {"longline": longline} if has_index else None
    model = quietly(
        rb.Model, trawl, index=index, end_year=2022, harvest={"natural_mortality": 0.05}
    )
    return model, truth.iloc[-1].sum()


def offers(review):
    """The rows whose advice ends in code."""
    return review[review["advice"].str.contains(r"model\.(?:replace|fit)\(")]


def following(advice, fit, method=None):
    """The fit that a review's advice leads to, pasted as it stands."""
    pasted = quietly(eval, advice.split(": ", 1)[1], {"model": fit.model})
    if isinstance(pasted, rb.Fit):
        return pasted
    return quietly(pasted.fit, "map" if '"map"' in advice else method or fit.method)


def quietly(function, *arguments, **options):
    """For calls whose warnings are another test's subject."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.FitWarning)
        warnings.simplefilter("ignore", rb.InputWarning)
        return function(*arguments, **options)


def next_surveys(series, options):
    """Each survey from 2011 on: the biomass of a fit to those before it, itself, and `ok`."""
    found = []
    for table in series.values():
        for row in table.query("year >= 2011").itertuples():
            if (earlier := table[table["year"] < row.year])["biomass"].any():
                model = quietly(rb.Model, {"data": earlier, **options}, end_year=row.year)
                fit = quietly(model.fit, "map")
                found.append((fit.biomass()["estimate"].iloc[-1], row.biomass, fit.ok))
    return np.transpose(found)
