"""The sampler's change of variables must have its exact Jacobian, or the posterior is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import rema_bayes as rb
from rema_bayes._engine.state_gaussians import accumulate, information, sum_of_logs
from rema_bayes._results.fitted import record_of
from rema_bayes._walk import problem_of
from rema_bayes._walk.nuts import Whitening, build_whitening, unwhiten


@pytest.mark.parametrize(
    "recursion", [information, accumulate, lambda *both: accumulate(*both, True)]
)
def test_the_recursions_derivatives_equal_finite_differences(recursion):
    with jax.enable_x64(True):
        arrays = jnp.asarray(np.random.default_rng(0).uniform(0.2, 1.5, (2, 7, 3)))
        check_grads(recursion, tuple(arrays), order=1)


@pytest.mark.parametrize("log_size", [-60, 0, 60])
def test_a_sum_of_logs_by_products_has_the_plain_value_and_slope(log_size):
    values = np.random.default_rng(0).lognormal(log_size, 3, (7, 3))
    with jax.enable_x64(True):
        total, slopes = jax.value_and_grad(sum_of_logs)(values)
    assert float(total) == pytest.approx(np.log(values).sum(), rel=1e-12)
    np.testing.assert_allclose(slopes, 1 / values, rtol=1e-12)


@pytest.mark.parametrize("is_joined", [False, True])
def test_the_jacobian_equals_the_dense_determinant_with_summed_strata(thornyhead, is_joined):
    model = rb.example("goa_thornyhead/joined") if is_joined else thornyhead
    problem, rough = problem_of(model._stock, "nuts"), record_of(model.fit("mle")).result
    centre, states_at_mode = (
        problem.unconstrained(rough.value),
        problem.pad_states(rough.states),
    )
    whitening = Whitening(
        centre, np.eye(len(centre)), *build_whitening(problem, rough, problem.observed.cv)
    )
    assert np.abs(whitening.drift).max() > 0.01

    with jax.enable_x64(True):
        data, whitening = jax.tree.map(jnp.asarray, (problem.data, whitening))

        def mapped(position):
            unconstrained, states, log_jacobian = unwhiten(data, whitening, position)
            return jnp.append(unconstrained, states), log_jacobian

        position = np.random.default_rng(0).normal(size=len(centre) + states_at_mode.size)
        slopes, log_jacobian = jax.jit(jax.jacfwd(mapped, has_aux=True))(position)
    assert float(log_jacobian) == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-8)
