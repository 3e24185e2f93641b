"""The CV with which each row is fitted. It serves the model, and tables that need no NumPyro."""

from .data import Array, Data, RowParameters


def total_cv(data: Data, of_rows: RowParameters, log_mean: Array) -> Array:
    xp = log_mean.__array_namespace__()
    rows, extra = data.rows, of_rows.extra_cv
    widened = xp.where(data.additive_extra_cv, rows.cv + extra, xp.sqrt(rows.cv**2 + extra**2))
    if not data.has_tweedie:
        return widened
    # A constant dispersion, stated as the CV at the stratum's typical value so that it has no unit.
    falling = xp.exp((of_rows.power / 2 - 1) * (log_mean - rows.typical_log_value))
    return xp.where(rows.estimates_dispersion, of_rows.dispersion * falling, widened)
