import numpy as np
import ufl

from qmc_dolfinx.space.compiled.kernels import Kernel


def test_a_kernel_broadcasts_and_its_tanh_is_right_to_rounding():
    x, scale = (
        np.geomspace(1e-12, 1e3, 3 * 50 * 11).reshape(3, 50, 11),
        np.arange(50.0).reshape(1, -1, 1),
    )
    found = Kernel(lambda a, b: [ufl.tanh(a), ufl.conditional(ufl.lt(a, 1), b, ufl.sqrt(a))], 2)(
        x, scale
    )
    np.testing.assert_allclose(found[0], np.tanh(x), rtol=1e-15)
    assert np.array_equal(found[1], np.where(x < 1, scale, np.sqrt(x)))
