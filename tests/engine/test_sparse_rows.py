import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rema_bayes._engine import estimate
from rema_bayes._engine.estimate import SparseRows


@given(st.integers(0, 99), st.integers(1, 5), st.integers(0, 5), st.floats(0, 1))
def test_sparse_rows_act_as_the_dense_matrices(seed, rows, columns, filled):
    random = np.random.default_rng(seed)
    dense = random.normal(size=(3, rows, columns)) * (random.random((rows, columns)) < filled)
    sparse, vectors = SparseRows.of(dense), random.normal(size=(2, columns))
    np.testing.assert_array_equal(sparse[1:].dense(), dense[1:])
    np.testing.assert_allclose(sparse.times(vectors), [dense @ v for v in vectors], atol=1e-12)


def test_tables_do_not_depend_on_how_many_years_are_taken_at_once(thornyhead_mle, monkeypatch):
    def tables():
        both = thornyhead_mle.biomass("stratum"), thornyhead_mle.apportionment()
        return np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in both])

    whole = tables()
    monkeypatch.setattr(estimate, "_DERIVATIVES_AT_ONCE", 200)
    np.testing.assert_allclose(tables(), whole, rtol=1e-12)
