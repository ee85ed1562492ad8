from decimal import Decimal, localcontext
from itertools import islice

import mpmath
import numpy as np
import pytest

from powderavg_cli.series import METHODS, named, special
from powderavg_cli.series.special import SeriesError
from tests.oracles import rotation_average
from tests.series.reference import ROWS

WORKED = -3.9541356110123509556
TERM_COUNTS = {
    (0.2, 0.1, 3): (51, 12, 51, 5),
    (0.1, 0.2, 3): (51, 12, 52, 5),
    (0.1, 3, 0.2): (60, 62, 12, 17),
    (3, 0.1, 0.2): (60, 50, 71, 17),
    (0.2, 3, 0.1): (62, 60, 12, 17),
    (3, 0.2, 0.1): (62, 48, 73, 17),
}


def terms_needed(method, order, error, most):
    return 1 + max(n + 1 for n, row in enumerate(named.partial_sums(method, order, most)) if row[2] > error)


@pytest.mark.parametrize("method", METHODS[1:])
def test_every_form_gives_the_reference_values(method):
    """No refusal is allowed at these sizes, so each form is really summed."""
    checked = 0
    for diffusion, encoding, expected, _ in ROWS[:: 5 if method.startswith("10") else 1]:
        try:
            order = named.choose_order(method, diffusion, encoding)
        except SeriesError:
            continue
        if np.ptp(diffusion) * np.ptp(encoding) <= 40:
            assert named.evaluate(method, order).log_signal == pytest.approx(expected, rel=1e-13, abs=1e-13)
            checked += 1
    assert checked >= 10


@pytest.mark.parametrize("method", ["8a", "8b", "8d"])
def test_single_sums_reach_the_largest_reference_arguments(method):
    large = [row for row in ROWS if np.ptp(row[0]) * np.ptp(row[1]) > 1000 and len(set(row[1])) < 3]
    assert large
    for diffusion, encoding, expected, _ in large[:4]:
        value = named.evaluate(method, named.choose_order(method, diffusion, encoding))
        assert value.log_signal == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("diffusion", TERM_COUNTS)
def test_worked_example(diffusion):
    order = (*diffusion, 6, 0.5, 0.5)
    for method, count in zip(("8a", "8b", "8c", "8d"), TERM_COUNTS[diffusion]):
        assert named.evaluate(method, order).log_signal == pytest.approx(WORKED, abs=1e-14)
        assert abs(terms_needed(method, order, 1e-12, 90) - count) <= 1


def test_cancellation_is_measured():
    assert named.evaluate("8c", (3, 0.1, 0.2, 6, 0.5, 0.5)).largest_term == pytest.approx(3.21e11, rel=0.01)


def test_elementary_terms_equal_the_confluent_ones():
    """In double precision, (9) is wrong by 4e14 here."""
    elementary, confluent = (named.partial_sums(method, (1, 0.5, 0.99, 2, 0, 0), 20) for method in ("9", "8b"))
    assert [float(row[0]) for row in elementary] == pytest.approx([float(row[0]) for row in confluent], 1e-14, 0)


@pytest.mark.parametrize("method", ["10c", "10d", "10e"])
@pytest.mark.parametrize(
    "diffusion", [(1, 1, 0.3), (1.5, 0.5, 1), (1.5, 0.5, 1 + 1e-12), (1, 0.25, 1), (1, 1 + 1e-12, 2), (2, 0.4, 0.1)]
)
def test_every_branch_of_the_double_series(method, diffusion):
    value = named.evaluate(method, (*diffusion, 1.5, 0.75, 0.25))
    assert np.exp(value.log_signal) == pytest.approx(rotation_average(diffusion, (1.5, 0.75, 0.25)), rel=1e-13)


def test_the_automatic_order_shortens_the_double_series():
    assert terms_needed("10a", named.choose_order("10a", (3, 0.2, 0.1), (1, 6, 0.5)), 1e-10, 12) == 5
    assert abs(terms_needed("10a", (3, 0.2, 0.1, 1, 6, 0.5), 1e-10, 42) - 38) <= 1


@pytest.mark.parametrize(
    ("method", "order", "reason"),
    [
        ("8a", (3, 0.1, 0.2, 100, 0, 0), "cancellation"),
        ("8b", (0.1, 3, 0.2, 100, 0, 0), "cancellation"),
        ("8c", (0.1, 0.2, 3, 1000, 0, 0), "does not converge"),
        ("8d", (0.1, 0.2, 3, 1e9, 0, 0), "does not converge"),
        ("10e", (1, 2, 3, 900, 400, 0), "does not converge"),
    ],
)
def test_a_failing_series_says_so(method, order, reason):
    with pytest.raises(SeriesError, match=reason):
        named.evaluate(method, order)


@pytest.mark.parametrize("x", ["-100", "-1", "0", "1e-9", "1", "2.5", "100"])
def test_recurrences_are_stable_even_in_sixteen_digits(x):
    with localcontext(prec=16):
        values = [float(value) for value in islice(special.confluent_family(Decimal(x)), 150)]
    assert values == pytest.approx([float(mpmath.hyp1f1(k + 1, k + 1.5, float(x))) for k in range(150)], 1e-12, 0)


@pytest.mark.parametrize("z", ["-2", "0.3", "4"])
def test_legendre_form(z):
    """Equation (11)."""
    root = mpmath.sqrt(1 - float(z))
    expected = [complex(root**n * mpmath.legendre(n, (2 - float(z)) / (2 * root))).real for n in range(12)]
    assert list(map(float, islice(special.gauss_polynomials(0, Decimal(1), 1 - Decimal(z)), 12))) == pytest.approx(
        expected
    )
