import numpy as np
import pytest

from powderavg_cli.series import expansions
from powderavg_cli.series.evaluate import log_signal
from tests.oracles import _rotations


def test_small_b_coefficients_are_the_moments_of_the_exponent():
    squares, weights = _rotations(8)
    for diffusion, encoding in np.random.default_rng(0).uniform(0, 3, (10, 2, 3)):
        exponent = -(squares @ encoding) @ diffusion
        expected = [weights @ exponent**n / factorial for n, factorial in ((1, 1), (2, 2), (3, 6))]
        assert expansions.small_b_coefficients(diffusion, encoding) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("d", "corrections", "scaled", "tolerance"),
    [(1000, 0, 1, 1e-15), (1000, 3, 1.001371231, 3e-9), (100, 8, 1.014480717, 3e-7)],
)
def test_theorem_one_and_its_corrections(d, corrections, scaled, tolerance):
    value = expansions.theorem_one(2.2, 0.2, d, corrections) * 2 * np.sqrt(0.44) * d
    assert value == pytest.approx(scaled, abs=tolerance)


@pytest.mark.parametrize("diffusion", [(2, 0, 0), (2, 1, 0), (1, 1, 0), (2, 0.5, 0.5), (2, 1, 0.3), (1, 1, 1)])
@pytest.mark.parametrize("shape", [(1, 0, 0), (1, 1, 0), (2, 1, 0), (6, 3, 1)])
def test_the_signal_approaches_the_large_b_law(diffusion, shape):
    encoding = 1e4 * np.array(shape)
    assert expansions.log_large_b_law(diffusion, encoding) == pytest.approx(
        log_signal(diffusion, encoding), abs=3e-4, rel=0
    )
