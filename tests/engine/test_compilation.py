"""Compiled code is reused, and its cache on disk can never change an answer."""

import gc
import os
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
from stocks import one_stratum, quietly, survey, two_survey_model, two_surveys, walks

import rema_bayes as rb
from rema_bayes._engine import compiled


@pytest.fixture
def compilations(monkeypatch):
    """Everything that XLA compiles, by the package's wish or by accident."""
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    monkeypatch.setattr(compiled, "_kept", type(compiled._kept)())
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_other_stocks_methods_and_refits_compile_nothing(compilations, monkeypatch):
    monkeypatch.setenv("REMA_BAYES_CACHE", "off")
    two_survey_model().fit("mle")
    assert 1 <= len(compilations) <= 2  # a JAX that refuses an option compiles again without it
    two_survey_model().fit("mle").residuals()
    compilations.clear()
    other = two_survey_model(seed=1).replace(end_year=2030, process_error={"by": "stratum"})
    other.fit("map").residuals()
    other.jackknife()
    rb.Model(two_surveys(2)[0].query("year > 1999")).fit("map")
    assert compilations == []


def test_the_disk_cache_is_used_and_survives_damage(compilations, tmp_path, monkeypatch):
    def fit_afresh():
        compiled._kept.clear()
        compilations.clear()
        return rb.Model(one_stratum()).fit("mle").objective, bool(compilations)

    monkeypatch.setenv("REMA_BAYES_CACHE", str(tmp_path))
    objective, _ = fit_afresh()
    assert fit_afresh() == (objective, False)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-100] + bytes(100))
    assert fit_afresh() == (objective, True)
    assert fit_afresh() == (objective, False)
    monkeypatch.setenv("REMA_BAYES_CACHE", str(file / "cannot be written"))
    assert fit_afresh() == (objective, True)


def test_the_sampler_from_disk_gives_the_same_draws(compilations):
    first = rb.Model(one_stratum()).fit().biomass()
    compiled._kept.clear()
    compilations.clear()
    assert rb.Model(one_stratum()).fit().biomass().equals(first)
    assert compilations == []


@pytest.mark.slow
def test_the_sampler_works_when_no_other_process_can_compile_it(
    compilations, tmp_path, monkeypatch, caplog
):
    expected = rb.Model(one_stratum()).fit().parameters()
    compiled._kept.clear()
    monkeypatch.setenv("REMA_BAYES_CACHE", str(tmp_path))
    monkeypatch.setattr(compiled, "_WHOLE_LOOPS", "--xla_flag_that_was_removed=1")
    found = rb.Model(one_stratum()).fit().parameters()
    assert abs(found["estimate"] - expected["estimate"])[0] < 0.15 * expected["se"][0]
    assert "xla_flag_that_was_removed" in caplog.text
    assert len(list(tmp_path.iterdir())) == 3  # Laplace, fitted CVs and records, but no sampler


def test_other_priors_groupings_and_end_years_reuse_the_sampler(
    thornyhead, compilations, monkeypatch
):
    def fit(**changes):
        return quietly(thornyhead.replace(**changes).fit, draws=50, warmup=100, chains=2)

    first = fit(end_year=2024)
    monkeypatch.setattr(
        compiled, "Compilation", type("Refused", (), {})
    )  # which takes no arguments
    fit(
        process_error={"by": "stratum", "prior": {"gamma": [4, 20]}},
        index={"longline": {"q": {"by": "area"}}},
    )
    fit(process_error={"fixed": 0.1}, biomass={"extra_cv": {"prior": {"uniform": [0, 1]}}})
    np.testing.assert_allclose(
        fit(end_year=2030).parameters()["estimate"], first.parameters()["estimate"], rtol=0.3
    )


def test_two_processes_share_a_cache(tmp_path):
    script = "import rema_bayes as rb; print(round(rb.example().fit('mle').objective, 1))"
    environment = {**os.environ, "REMA_BAYES_CACHE": str(tmp_path)}
    both = [
        subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE)
        for _ in range(2)
    ]
    assert [float(process.communicate()[0]) for process in both] == [52.3, 52.3]
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.quick
def test_code_that_calls_lapack_runs_from_disk_in_a_new_process(tmp_path):
    script = (
        "import sys, numpy as np, jax.numpy as jnp\n"
        "from rema_bayes._engine import compiled, compiler_process\n"
        "if sys.argv[1] == 'from disk': compiler_process.compiled = None\n"
        "root = compiled.bind(lambda a, b: (jnp.linalg.cholesky(a + b),), np.eye(2))\n"
        "print(*root(np.array([[3.0, 2.0], [2.0, 9.0]]))[0].ravel())"
    )
    environment = {**os.environ, "REMA_BAYES_CACHE": str(tmp_path)}
    for source in ("compiled", "from disk"):
        found = subprocess.check_output([sys.executable, "-c", script, source], env=environment)
        assert list(map(float, found.split())) == [2, 0, 1, 3]


@pytest.mark.slow
def test_a_long_loop_of_fits_does_not_grow():
    def held_after(seeds):
        for seed in seeds:
            rb.Model(one_stratum(seed)).fit("map").biomass()
        gc.collect()
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    held_after(range(5))
    tracemalloc.start()
    try:
        before, after = held_after(range(20)), held_after(range(20, 170))
    finally:
        tracemalloc.stop()
    assert after[0] - before[0] < 150 * 1000  # one kept fit is over 10,000 bytes
    assert after[1] == before[1]


def test_memory_grows_no_faster_than_the_strata():
    def peak(strata):
        random = np.random.default_rng(0)
        truth = walks(random, [f"s{at}" for at in range(strata)], range(1985, 2024))
        model = rb.Model(survey(random, truth, every=2))
        quietly(model.fit, "mle")
        tracemalloc.start()
        try:
            quietly(model.fit, "mle").biomass("stratum")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(90) < 15 * peak(9)
