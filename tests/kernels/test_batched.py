import numpy as np
import pytest

from demandzoo.kernels.batched import cholesky, solve_lower


@pytest.mark.parametrize("size", [1, 3, 6])
def test_factors_and_solves_match_numpy(size, x64):
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(5, size, 9)), rng.normal(size=(5, size))
    factor = np.linalg.cholesky(root @ root.mT)
    np.testing.assert_allclose(cholesky(root @ root.mT), factor, atol=1e-12)
    for matrices, transpose in ((factor, False), (factor.mT, True)):
        expected = np.linalg.solve(matrices, right[..., None])[..., 0]
        np.testing.assert_allclose(solve_lower(factor, right, transpose), expected)
