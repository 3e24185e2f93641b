"""How often a ten-year trend's 95% interval holds the truth: python -m benchmarks.trend

The series have 15 or 32 years and no CVs, so the model estimates one.
"""

import numpy as np

import rema_bayes as rb
from tests.stocks import quietly, survey, walks

STOCKS = 400


def coverage(years, method):
    random, covered, sound = np.random.default_rng(1), 0, 0
    for _ in range(STOCKS):
        error = random.lognormal(np.log(0.15), 0.5)
        truth = walks(random, ["all"], range(2022 - years, 2022), error)
        table = survey(random, truth, random.uniform(0.1, 0.5)).drop(columns="cv")
        fit = quietly(rb.Model({"data": table, "cv": "estimated"}, unit="relative").fit, method)
        found = fit.trend(2011).iloc[0]
        covered += found["lower"] < truth["all"][2021] / truth["all"][2011] < found["upper"]
        sound += fit.ok
    return covered / STOCKS, sound / STOCKS


if __name__ == "__main__":
    for method in ("mle", "map", "nuts"):
        for years in (15, 32):
            covered, sound = coverage(years, method)
            print(f"{method}, {years} years: {covered:.1%} covered, {sound:.1%} sound", flush=True)
