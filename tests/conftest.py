import gc
import os
from pathlib import Path

import pytest
from hints import following_every_hint
from hypothesis import HealthCheck, settings
from stocks import two_survey_model

import rema_bayes as rb

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Workers and subprocesses share compiled code, and leave the user's own cache alone.
os.environ.setdefault("REMA_BAYES_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "xla"))
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or its idle threads spin on the other's core
gc.set_threshold(100_000)  # tracing makes many objects, and collecting them took 5% of the time


@pytest.fixture(scope="session", autouse=True)
def followed_hints():
    """Whatever any test is told on reading a table is done, and the table must then load."""
    with following_every_hint() as followed:
        yield followed


@pytest.fixture(scope="session")
def thornyhead():
    return rb.example("goa_thornyhead/22.2.c")


@pytest.fixture(scope="session")
def thornyhead_mle(thornyhead):
    return thornyhead.fit("mle")


@pytest.fixture(scope="session")
def thornyhead_nuts(thornyhead):
    return thornyhead.fit()


@pytest.fixture(scope="session")
def small():
    return two_survey_model()


@pytest.fixture(scope="session")
def small_mle(small):
    return small.fit("mle")


@pytest.fixture(scope="session")
def small_nuts(small):
    return small.fit()
