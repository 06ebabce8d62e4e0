"""Newton's system, as a sparse product and multiplied out."""

import numpy as np
import pytest
from scipy import linalg, sparse

from bench_ot._kernels.newton.hessian import Hessian


@pytest.mark.parametrize(("m", "n", "k"), [(1, 300, 9), (3, 200, 7), (1, 12, 40), (2, 9, 30)])
def test_tall_and_wide_systems_match_a_dense_solve(m, n, k, vector_path):
    rng = np.random.default_rng(n)
    rows = rng.random((m, n, k)) * (rng.random((m, n, k)) < 0.3) / k
    rows[:, 0] = 0.0
    plan, masses = sparse.csr_array(linalg.block_diag(*rows)), rng.random(m * n)
    diagonal, side = (masses @ plan + 0.01).reshape(m, k), rng.normal(size=(m, k))
    matrix = np.diag(diagonal.ravel()) - plan.T @ (masses[:, None] * plan.toarray())
    # Operators list a row's columns in any order.
    order = np.lexsort([rng.random(plan.nnz), plan.tocoo().row])
    listed = plan.indptr.astype(np.intp), plan.indices[order].astype(np.intc), plan.data[order]
    hessian = Hessian(listed, masses, diagonal, None)
    step, products = hessian.solve(side, 1e-13, 1000, lambda: None)
    np.testing.assert_allclose(step.ravel(), np.linalg.solve(matrix, side.ravel()), rtol=1e-8)
    assert (hessian.entries_visited < products * plan.nnz) == (n > k)
