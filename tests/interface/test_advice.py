"""Each refusal's advice is followed to the letter, and what it leads to is checked."""

import ast
import inspect
import math
import re
import warnings

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import conditioned, random
from support.oracles.exact import exact_fit
from support.oracles.measures import eps
from support.oracles.nearest import nearest

import householder as hh
import householder.dask as hd


def integer_hilbert(n):
    return math.lcm(*range(1, 2 * n)) // np.add.outer(range(1, n + 1), range(n)) * 1.0


def pade(n):
    """For the denominator of the exponential's approximant."""
    return np.array([[1 / math.factorial(n + i - j) for j in range(n)] for i in range(n)])


# The first two are of the lowest order that is refused.
NEARLY_SINGULAR = {
    "Hilbert": integer_hilbert(12),
    "Padé": pade(15),
    "Pascal": scipy.linalg.pascal(19).astype(float),
    "complex": integer_hilbert(12) * (1 + 1j),
}
SINGULAR = {
    "zero row": np.diag([1.0, 0, 2]),
    "one to nine": np.arange(1.0, 10).reshape(3, 3),
    "unsupported chain": scipy.linalg.circulant([2, -1, *[0] * 37, -1]),
    "single": np.arange(1, 17, dtype="f").reshape(4, 4),
    "complex": np.outer([1, 3j, 7], [3, 1 + 2j, 5]),
}


def ones(a):
    return np.ones(a.shape[-1], a.dtype)


def factored(a, *, tol=None, refine="auto"):
    return hh.factor(a, tol=tol).solve(ones(a), refine=refine)


def on_dask(a, **options):
    return hd.solve(a, ones(a), **options).compute(scheduler="sync")


# Each solves for a vector of ones, or for the identity.
WITH_ERRORS = {
    "solve": lambda a, **options: hh.solve(a, ones(a), **options),
    "report": lambda a, **options: hh.solve_report(a, ones(a), **options).x,
    "inv": hh.inv,
}
IN_MEMORY = WITH_ERRORS | {"factor": factored}
CALLS = IN_MEMORY | {"dask": on_dask}


def exact(name, a):
    return nearest(a, np.eye(len(a), dtype=a.dtype) if name == "inv" else ones(a))


def refusal(call, *arguments, **options):
    with pytest.raises(hh.LinAlgError) as caught:
        call(*arguments, **options)
    return str(caught.value)


def keywords(message):
    found = re.findall(r'(\w+)=("\w+"|None|\d[\d.e-]*\d|\d)', message)
    return {name: ast.literal_eval(value) for name, value in found}


@pytest.mark.parametrize("name", IN_MEMORY)
@pytest.mark.parametrize("matrix", NEARLY_SINGULAR)
def test_nearly_singular_matrix_gets_the_exact_answer(matrix, name):
    a, call = NEARLY_SINGULAR[matrix], CALLS[name]
    message = refusal(call, a)
    assert message.index("Check the model") < message.index("tol=") and "lstsq" not in message
    assert_array_equal(call(a, **keywords(message)), exact(name, a))


@pytest.mark.parametrize("name", IN_MEMORY)
@pytest.mark.parametrize("matrix", SINGULAR)
def test_singular_matrix_is_offered_no_option(matrix, name):
    message = refusal(CALLS[name], SINGULAR[matrix])
    assert re.search(r"exactly singular\. Check the model first.*lstsq.* only if", message)
    assert not keywords(message) and "cast" not in message


@pytest.mark.parametrize("matrix", [*SINGULAR.values(), *NEARLY_SINGULAR.values()])
def test_dask_cannot_tell_and_offers_no_option(matrix):
    message = refusal(on_dask, matrix)
    assert "Check the model" in message and not keywords(message)


def test_the_fit_that_is_offered_is_the_shortest():
    a, b = SINGULAR["one to nine"], np.array([1.0, 0, 0])
    assert "shortest least-squares" in refusal(hh.solve, a, b)
    assert exact_fit(a, b).is_matched_by(hh.lstsq(a, b).x)
    message = refusal(hd.lstsq(a, b).compute)
    assert exact_fit(a, b).is_matched_by(hd.lstsq(a, b, **keywords(message)).compute())


@pytest.mark.parametrize("name", CALLS)
def test_tolerance_that_the_caller_raised(name):
    a, call = integer_hilbert(5), CALLS[name]
    assert_array_equal(call(a, **keywords(refusal(call, a, tol=1e-3))), exact(name, a))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("single", "fF")
def test_single_precision(single, name):
    a, call = integer_hilbert(8).astype(single), CALLS[name]
    message = refusal(call, a)
    double = a.astype(re.search(r"cast it to (\w+)", message)[1])
    assert_array_equal(call(double), exact(name, double))
    assert bool(keywords(message)) == (name in WITH_ERRORS)
    if name in WITH_ERRORS:
        with pytest.warns(hh.IllConditionedWarning):
            assert_array_equal(call(a, **keywords(message)), exact(name, a))


@pytest.mark.parametrize("name", WITH_ERRORS)
@pytest.mark.parametrize("bad", [0, 1, np.nan, 1e-310], ids=["zero", "equal", "nan", "overflow"])
def test_the_rest_of_a_stack(bad, name):
    good = np.array([[4.0, 1], [2, 3]])
    stack = np.array([good, bad * (good if bad < 1 else np.ones((2, 2))), good])
    with pytest.raises(ValueError) as caught:
        CALLS[name](stack)
    x = CALLS[name](stack, **keywords(str(caught.value)))
    assert np.isnan(x[1]).all()
    assert_array_equal(x[::2], [exact(name, good)] * 2)


def test_one_matrix_is_no_stack():
    assert "nan" not in refusal(hh.solve, np.ones((2, 2)), np.ones((3, 2, 1)))


@pytest.mark.parametrize("name", CALLS)
def test_beyond_the_reach_of_the_exact_answer(name):
    a, given = scipy.linalg.hilbert(64), {"tol": 0, "refine": "extra"}
    message = refusal(CALLS[name], a, **given)
    assert "stalled" in message and "best answer found" in message
    with warnings.catch_warnings(action="ignore", category=hh.IllConditionedWarning):
        x = CALLS[name](a, **given | keywords(message))
    b = np.eye(64) if name == "inv" else ones(a)
    assert abs(b - a @ x).max() < 2 * 64 * eps(float) * (abs(a) @ abs(x)).max()


def test_advice_never_repeats_itself(dtype, rng):
    """It may take two steps to learn that the exact answer is out of reach."""
    for n in [2, 5, 20] * 20:
        a = conditioned(rng, n, eps(dtype) ** -rng.uniform(1, 1.3), dtype)
        options, steps = {}, 0
        while steps < 3:
            try:
                with warnings.catch_warnings(record=True, action="always") as doubts:
                    x = hh.solve(a, ones(a), **options)
                assert doubts or (x == exact("solve", a)).all() or not options
                break
            except hh.IllConditionedError as error:
                if "exactly singular" in str(error):
                    assert exact("solve", a) is None
                    break
                options, steps = options | keywords(str(error)), steps + 1
        assert steps < 3


@pytest.mark.parametrize("options", [{}, {"tol": 1e-15}, {"refine": "extra"}])
def test_fit_whose_rank_rests_on_rows_out_of_range(options, rng):
    sizes = np.repeat([1, 1e-295], [2, 6])
    a, b = random(rng, (8, 5)) * sizes[:, None], random(rng, 8) * sizes
    message = refusal(hh.lstsq, a, b, **options)
    assert "under 1e-290" in message and "in place of any tol" in message
    options = {name: value for name, value in options.items() if name != "tol"}
    x = hh.lstsq(a, b, **options | keywords(message)).x
    assert_allclose(x, exact_fit(a[:2], b[:2]).x, 1e-13)
    assert_allclose(hh.pinv(a, **keywords(refusal(hh.pinv, a))) @ b, x, 1e-13)


def test_fit_that_cannot_be_refined_to_the_end(rng):
    sizes = np.repeat([1, 1e-200], [2, 6])
    a, b = random(rng, (8, 5)) * sizes[:, None], random(rng, 8) * sizes
    for fit in lambda **o: hh.lstsq(a, b, **o).x, lambda **o: hd.lstsq(a, b, **o).compute():
        message = refusal(fit, tol=1e-15, refine="extra")
        assert_allclose(fit(tol=1e-15, **keywords(message)), exact_fit(a, b).x, 1e-11)


def test_stream_and_patch_have_no_options():
    for rows, b in ([1, 1], 2), ([1, 1], 3), ([1, 1 + 1e-3], 3):
        stream = hh.StreamingSolver(2, tol=0.01)
        stream.add([1, 1], 2)
        message = refusal(stream.add, rows, b)
        assert re.search("Leave it out|Check the model", message) and not keywords(message)
    with hh.patch_numpy(), pytest.raises(hh.LinAlgError) as caught:
        np.linalg.inv(np.ones((3, 2, 2)))
    (note,) = caught.value.__notes__
    assert "Check the model" in note and not keywords(note)


def test_factor_says_which_call_takes_which_option():
    a = NEARLY_SINGULAR["Hilbert"]
    before, after = map(keywords, refusal(hh.factor, a).split("then solve with"))
    assert set(before) <= set(inspect.signature(hh.factor).parameters)
    assert_array_equal(hh.factor(a, **before).solve(ones(a), **after), exact("factor", a))


@pytest.mark.parametrize("nest", [list, lambda row: [[each] for each in row], np.array])
def test_foreign_objects_are_named_by_their_type(nest):
    class Measurement:
        pass

    with pytest.raises(TypeError, match="b holds a Measurement;"):
        hh.solve(np.eye(2), nest([Measurement(), Measurement()]))
