"""Short chains and few replicates, for tests that ask that something runs and not what it finds."""

from rema_bayes._checks import leave_one_out, misfits, predictive
from rema_bayes._engine import sampling


def shorten(assign=setattr):
    assign(sampling, "_ATTEMPTS", (sampling.SamplerSettings(100, 100, 2, 0.95),))
    assign(leave_one_out, "_DRAWS", 100)
    assign(leave_one_out, "_MOST_REFITS", 1)
    assign(predictive, "checked_draws", lambda *_, **__: 100)
    assign(misfits, "_REPLICATES", 100)
