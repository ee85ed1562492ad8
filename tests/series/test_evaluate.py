import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from powderavg_cli.series import LARGEST_EIGENVALUE, stable
from powderavg_cli.series.evaluate import log_signal
from tests.oracles import precise_log_signal, rotation_average
from tests.series.reference import ROWS

eigenvalue = st.sampled_from([0.0, 1.0, 2.5]) | st.floats(-5, 30)  # the repeats reach the closed forms
tensor = st.lists(eigenvalue, min_size=3, max_size=3).map(np.array)


def exact(value):
    return pytest.approx(value, rel=1e-11, abs=1e-11)


def test_reference_values():
    diffusion, encoding, expected, _ = zip(*ROWS)
    assert log_signal(diffusion, encoding) == exact(expected)


def test_new_inputs_against_forty_digits():
    rng = np.random.default_rng(1)
    for index in range(24):
        diffusion, encoding = rng.uniform(-1, 3, 3), rng.uniform(0, 1, 3) * 10 ** rng.uniform(-4, 1)
        if index % 3:
            encoding[1] = encoding[2] + (index % 3 - 1) * 1e-9
        assert log_signal(diffusion, encoding) == exact(precise_log_signal(diffusion, encoding))


def test_against_the_defining_average():
    for diffusion, encoding in np.random.default_rng(2).uniform(0, 3, (20, 2, 3)):
        assert log_signal(diffusion, encoding) == exact(np.log(rotation_average(diffusion, encoding)))


def test_broadcasts():
    rng = np.random.default_rng(3)
    diffusion, encoding = rng.uniform(0, 3, (4, 1, 3)), rng.uniform(0, 3, (5, 3))
    assert log_signal(diffusion, encoding).shape == (4, 5)
    assert log_signal(diffusion, encoding)[2, 3] == exact(log_signal(diffusion[2, 0], encoding[3]))
    assert log_signal(np.empty((0, 3)), [1, 0, 0]).shape == (0,)


@given(tensor, tensor, st.permutations(range(3)), st.floats(0.01, 100), st.floats(-3, 3))
def test_symmetries(diffusion, encoding, order, scale, shift):
    value = log_signal(diffusion, encoding)
    assert log_signal(diffusion[order], encoding[::-1]) == exact(value)
    assert log_signal(encoding, diffusion) == exact(value)
    assert log_signal(diffusion * scale, encoding / scale) == exact(value)
    assert log_signal(diffusion + shift, encoding) + shift * encoding.sum() == exact(value)


@given(tensor, tensor, st.sampled_from([1e-8, 1, 1e3, LARGEST_EIGENVALUE / 30]))
def test_bounds_hold_at_any_size(diffusion, encoding, scale):
    value = log_signal(diffusion, encoding * scale)
    lowest = -diffusion.sum() * encoding.sum() * scale / 3
    highest = -np.sort(diffusion)[::-1] @ np.sort(encoding * scale)
    slack = 1e-11 * max(1, abs(lowest), abs(highest))
    assert lowest - slack <= value <= highest + slack


@given(tensor, tensor)
def test_continuous_where_eigenvalues_part(diffusion, encoding):
    nudge = np.array([0, 1e-13, 2e-13])
    assert log_signal(diffusion + nudge, encoding + nudge) == pytest.approx(
        log_signal(diffusion, encoding), 1e-10, 1e-10
    )


@pytest.mark.parametrize("product", [1, 2, 64, stable.SERIES_LIMIT, 2**14, 2**20])
def test_continuous_where_the_effort_changes(product):
    below, above = (log_signal([1, 0.3, 0], np.array([1, 0.6, 0]) * product * side) for side in (1 - 1e-14, 1 + 1e-14))
    assert below == exact(above)
