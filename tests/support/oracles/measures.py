"""Independent measures of an answer: exact arithmetic, and doubled precision.

None uses `longdouble`, which is only double on Windows and on Apple's processors. Powers of two
keep the intermediate values in range instead.
"""

import numpy as np

from support.oracles.rational import as_complex, as_real, rational, with_remainder

# The exponent given to zero: far below that of any product.
ZERO_EXPONENT = -10_000
TERMS_IN_CACHE = 1 << 14


def eps(dtype):
    return float(np.finfo(dtype).eps)


def double(values):
    return np.asarray(values, complex if np.iscomplexobj(values) else float)


def exponents(values):
    """For each entry, the least e for which both its parts are under 2^e."""
    sizes = np.maximum(abs(np.real(values)), abs(np.imag(values)))
    return np.where(sizes == 0, np.int32(ZERO_EXPONENT), np.frexp(sizes)[1])


def scaled(values, powers):
    """values 2^powers, in double precision."""
    values = double(values)
    with np.errstate(under="ignore"):
        real = np.ldexp(values.real, powers)
        return real + 1j * np.ldexp(values.imag, powers) if values.dtype.kind == "c" else real


def _halves(values):
    """Veltkamp's split into two numbers of 26 bits, whose products are exact."""
    spread = values * (2.0**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def _sum_of_products(pairs, weights):
    """Σ u v weights over the last axis and all pairs (u, v), for |u|, |v|, weights ≤ 1.

    The leading bits of the terms lie on one grid, so their sum is exact. All that is rounded is
    some 2^-25 of the terms.
    """
    leading = trailing = 0
    for u, v in pairs:
        (u_high, u_low), (v_high, v_low) = _halves(u), _halves(v)
        terms = u_high * v_high * weights
        on_grid = (terms + 2.0**26) - 2.0**26
        leading += on_grid.sum(-1)
        trailing += (terms - on_grid + (u_high * v_low + u_low * v) * weights).sum(-1)
    return leading + trailing


def _scaled_residual(a, b, x, floor=0):
    """r, s and e, for which b - a x = r 2^e and |b| + |a| (|x| + floor) = s 2^e, entry by entry."""
    a, b, x = double(a), double(b), double(x)
    if b.ndim == 1:
        return [part[..., 0] for part in _scaled_residual(a, b[:, None], x[..., None], floor)]
    # The axes are those of the stack, then row, side and term. b is one more term, times 1.
    shape = np.broadcast_shapes((*a.shape[:-1], 1), b.shape, (*x.shape[:-2], 1, x.shape[-1]))
    x = np.concatenate([x.mT, np.ones((*x.mT.shape[:-1], 1))], -1)[..., None, :, :]
    x_exponents = np.maximum(exponents(x), exponents(floor))
    x, floors = scaled(x, -x_exponents), scaled(floor, -x_exponents)
    floors[..., -1] = 0
    r, s, e = np.zeros(shape, np.result_type(a, b, x)), np.zeros(shape), np.zeros(shape, np.int32)
    step = max(1, TERMS_IN_CACHE // max(x.size, 1))
    for first in range(0, shape[-2], step):
        rows = np.s_[..., first : first + step, :]
        used = np.flatnonzero(a[rows].any(tuple(range(a.ndim - 1))))
        terms = np.append(used, -1)
        u, v = np.empty((*r[rows].shape, len(terms)), r.dtype), x[..., terms]
        powers = np.empty(u.shape, np.int32)
        for place, values in (np.s_[:-1], -a[rows][..., None, used]), (-1, b[rows]):
            powers[..., place] = own = exponents(values)
            u[..., place] = scaled(values, -own)
        powers += x_exponents[..., terms]
        e[rows] = powers.max(-1)
        weights = scaled(1.0, np.maximum(powers - e[rows][..., None], -500))
        s[rows] = (abs(u) * (abs(v) + floors[..., terms]) * weights).sum(-1)
        if r.dtype.kind == "c":
            r[rows].real = _sum_of_products([(u.real, v.real), (u.imag, -v.imag)], weights)
            r[rows].imag = _sum_of_products([(u.real, v.imag), (u.imag, v.real)], weights)
        else:
            r[rows] = _sum_of_products([(u, v)], weights)
    return r, s, e


def residual(a, b, x):
    """b - a x, rounded to double, with a further error of about 2^-70 (|b| + |a| |x|)."""
    r, _, e = _scaled_residual(a, b, x)
    return scaled(r, e)


def backward_error(a, b, x, underflow=False):
    """Componentwise, in units of the eps of x. With `underflow`, subnormal errors are allowed."""
    unit = eps(x.dtype)
    r, bound, _ = _scaled_residual(a, b, x, underflow * np.finfo(float).tiny / unit)
    return float((abs(r) / np.where(bound > 0, bound, 1)).max(initial=0)) / unit


def completed(x, exact):
    """x, but with the exact entries that an inverse or many right-hand sides may give as zero."""
    given_up = (x == 0) & (abs(exact) < 1e-50 * abs(exact).max(0))
    return np.where(given_up, exact, x).astype(x.dtype)


class Rounded(np.ndarray):
    """An exact answer, rounded to double. `remainder` is what the rounding took off."""

    remainder = 0


def relative_error(x, exact, relative_to=None):
    """The worst column's error, over the largest component of `exact` or `relative_to`."""
    axis = 0 if np.ndim(exact) == 1 else -2
    reference = double(exact if relative_to is None else relative_to)
    powers = -exponents(reference).max(axis, keepdims=True)
    remainder = scaled(getattr(exact, "remainder", 0), powers)
    difference = abs(scaled(x, powers) - scaled(exact, powers) - remainder).max(axis)
    return float((difference / abs(scaled(reference, powers)).max(axis)).max())


def _rounded(solution, is_complex=False):
    high, low = (as_complex(x) if is_complex else x for x in with_remainder(solution)[..., 0])
    rounded = high.view(Rounded)
    rounded.remainder = low
    return rounded


def exact_solution(a, b):
    """For one right side."""
    matrix, side = map(rational, as_real(a, b))
    return _rounded(matrix.solve(side), np.iscomplexobj(a) or np.iscomplexobj(b))


def exact_least_squares(left, right, b):
    """The minimum-norm solution for the real matrix left @ right, both of full rank."""
    left, right, b = rational(left), rational(right), rational(b)
    z = (left.transpose() * left).solve(left.transpose() * b)
    return _rounded(right.transpose() * (right * right.transpose()).solve(z))
