"""What the manual promises about a square system, as checks against a `Reference` or `nearest`.

Each check yields a sentence for every promise that is broken, on each route to the answer.
"""

import ctypes
import warnings
from functools import partial

import numpy as np

import householder as hh
from support.oracles.measures import backward_error, completed, double, eps
from support.oracles.nearest import nearest

# A residual or an error that is "a few roundings" may be this many.
SLACK = 100
# In units of 1/eps: a matrix must be solved under the first condition, and refused over the second.
WELL_POSED, ILL_POSED = 1e-3, 100


def right_sides(rng, a):
    """A random column, the last unit vector, ones, and the image of a random solution."""
    n = len(a)
    columns = [rng.standard_normal(n), np.eye(n)[-1], np.ones(n), a @ rng.standard_normal(n)]
    return np.column_stack(columns).astype(a.dtype)


def _stacked(function, a, *rest, **options):
    stack = np.array([np.eye(len(a), dtype=a.dtype)] * 5)
    stack[3] = a
    result = function(stack, *rest, **options)
    return [part[3] for part in result] if isinstance(result, tuple) else result[3]


def solve_routes(a, b, **options):
    solve = partial(hh.solve, **options)
    return {
        "alone": lambda: solve(a, b),
        "side by side": lambda: np.column_stack([solve(a, side) for side in b.T]),
        "among many sides": lambda: solve(a, np.tile(b, 6))[:, : b.shape[1]],
        "stacked": lambda: _stacked(solve, a, b),
        "factored": lambda: hh.factor(a).solve(b, **options),
        "transposed": lambda: hh.factor(a.T).solve(b, trans="T", **options),
    }


def inverse_routes(a, **options):
    return {
        "alone": lambda: hh.inv(a, **options),
        "stacked": lambda: _stacked(hh.inv, a, **options),
        "factored": lambda: hh.factor(a).inv(**options),
    }


def determinant_routes(a):
    return {
        "alone": lambda: hh.slogdet(a),
        "stacked": lambda: _stacked(hh.slogdet, a),
        "factored": lambda: hh.factor(a).slogdet(),
    }


def answers(routes, truth=None):
    """Of the routes that give one. If the truth is given and is well posed, all must."""
    for name, route in routes.items():
        try:
            yield name, route()
        except hh.IllConditionedError:
            if truth and is_well_posed(truth):
                raise


def refusals(a, b):
    routes = solve_routes(a, b) | {f"inv {name}": each for name, each in inverse_routes(a).items()}
    solved = dict(answers(routes))
    return {name: name not in solved for name in routes}


def is_well_posed(truth):
    return truth.condition * eps(truth.a.dtype) < WELL_POSED


def verdict(truth):
    """It depends on the condition in the best units, whichever units the system is in."""
    scaled = truth.condition * eps(truth.a.dtype)
    for name, refused in refusals(truth.a, truth.b).items():
        if (refused and scaled < WELL_POSED) or (not refused and scaled > ILL_POSED):
            outcome = "refused" if refused else "answered"
            yield f"{name}: {outcome} at a condition of {truth.condition:.1e}"


def exact_answers(a, b):
    """Every bit: by default for one right-hand side, and with extra precision on every route."""
    try:
        rcond = hh.factor(a).rcond
    except hh.IllConditionedError:
        return
    # Beyond the smallest sizes, three columns stand for the inverse.
    n, k = b.shape
    columns = np.arange(n) if n <= 24 else np.array([0, n // 2, n - 1])
    exact = nearest(a, np.column_stack([b, np.eye(n, dtype=a.dtype)[:, columns]]))
    by_default = {
        "one side": solve_routes(a, b)["side by side"],
        "report": lambda: np.column_stack([hh.solve_report(a, side).x for side in b.T]),
    }
    is_clear = rcond > 1000 * eps(a.dtype)
    for label, routes, picked, expected in [
        ("default", by_default if is_clear else {}, np.s_[:], exact[:, :k]),
        ("extra", solve_routes(a, b, refine="extra"), np.s_[:], exact[:, :k]),
        ("inv extra", inverse_routes(a, refine="extra"), columns, exact[:, k:]),
    ]:
        found = dict(answers(routes))
        for name in routes:
            if name not in found:
                yield from [f"{label} {name}: refused at an rcond of {rcond:.1e}"] * int(is_clear)
            elif (x := found[name][:, picked]).tobytes() != expected.tobytes():
                yield f"{label} {name}: {(x != expected).sum()} entries differ, or a zero's sign"


def last_bit(truth, name, x, columns):
    """Each part is the nearest number to one within 16 eps² |A⁻¹||A||x| of the exact value."""
    unit, exact = eps(x.dtype), truth.x[:, columns]
    doubt = 16 * unit**2 * truth.sensitivity[:, columns]
    # The reference leaves noise where terms cancel exactly.
    floor = np.finfo(x.dtype).tiny + 1e-80 * abs(exact).max(0)
    errors = x - exact - truth.rest[:, columns]
    excess = abs(errors) / (np.maximum(unit * abs(exact), doubt) + floor)
    for part in np.real, np.imag:
        rounding = double(np.spacing(abs(part(x)))) / 2
        excess = np.maximum(excess, abs(part(errors)) / (rounding + doubt + floor))
    if misses := (~(excess <= 1)).sum():
        yield f"{name}: {misses} entries miss the last bit, by up to {excess.max():.1e}"


def solution(truth):
    """A backward error of 4 eps, and no entry further off than that explains."""
    if truth.condition == np.inf:
        return
    a, b, columns = truth.a, truth.b, np.s_[: truth.b.shape[1]]
    info = np.finfo(a.dtype)
    exact = abs(truth.x[:, columns])
    allowed = 8 * info.eps * truth.sensitivity[:, columns] + info.tiny + 1e-80 * exact.max(0)
    underflows = ((exact > 0) & (exact < info.tiny / info.eps)).any(0)
    for name, x in answers(solve_routes(a, b), truth):
        if name == "among many sides" and len(a) > 16 and is_well_posed(truth):
            x = completed(x, hh.solve(a, b, refine="extra"))
        if not (error := backward_error(a, b[:, ~underflows], x[:, ~underflows])) <= 4:
            yield f"{name}: a backward error of {error:.2g} eps"
        if not is_well_posed(truth):
            continue
        if not (excess := (truth.errors(x, columns) / allowed)[:, ~underflows].max(initial=0)) <= 1:
            yield f"{name}: an entry is {excess:.1e} times further off than 4 eps explain"
        if len(a) <= 16 or name in ("alone", "side by side", "stacked"):
            yield from last_bit(truth, name, x, columns)


def extra_precision(truth):
    """The last bit of every entry, at any size."""
    if not is_well_posed(truth):
        return
    k = truth.b.shape[1]
    for name, x in answers(solve_routes(truth.a, truth.b, refine="extra"), truth):
        yield from last_bit(truth, name, x, np.s_[:k])
    for name, x in answers(inverse_routes(truth.a, refine="extra"), truth):
        yield from last_bit(truth, f"inv {name}", x, np.s_[k:])


def stable_error(a):
    """The relative change in a that explains an unrefined answer: 2 n eps, with n at least 16."""
    return 2 * max(len(a), 16) * eps(a.dtype)


def inverse_columns(truth):
    """Each column's error is within 2 n eps of the largest entry of its |A⁻¹||A||x|."""
    a, columns = truth.a, np.s_[truth.b.shape[1] :]
    if truth.condition == np.inf:
        return
    allowed = stable_error(a) * truth.sensitivity[:, columns].max(0)
    for name, x in answers(inverse_routes(a), truth):
        excess = truth.errors(x, columns).max(0) / allowed
        if not excess.max() <= 1:
            yield f"{name}: column {excess.argmax()} is {excess.max():.1e} times too far off"
        if len(a) <= 16 and is_well_posed(truth):
            yield from last_bit(truth, name, x, columns)


def inverse_entries(truth):
    """Where the matrix has zeros, each entry that the data determine has its leading digit."""
    a, columns = truth.a, np.s_[truth.b.shape[1] :]
    if not is_well_posed(truth) or (a == 0).sum() < len(a) - 1:
        return
    info, exact = np.finfo(a.dtype), abs(truth.x[:, columns])
    uncertain = 1000 * info.eps * truth.sensitivity[:, columns]
    allowed = np.maximum(exact / 10, uncertain) + info.tiny / info.eps + 1e-80 * exact.max(0)
    for name, x in answers(inverse_routes(a), truth):
        x = completed(x, truth.x[:, columns])
        if noise := (~(truth.errors(x, columns) <= allowed)).sum():
            yield f"{name}: {noise} entries are noise"


def _small_residual(name, a, b, x):
    """Its largest entry is within 2 n eps of that of |A||x|."""
    allowed = stable_error(a) * (abs(double(a)) @ abs(x)).max()
    if not (size := abs(double(a) @ x - b).max()) <= allowed < np.inf:
        yield f"{name}: a residual of {size:.1e}, where {allowed:.1e} is allowed"


def _small_residual_of_inverse(name, a, x):
    if np.array_equal(a, a.conj().T) and not np.array_equal(x, x.conj().T):
        yield f"{name}: the inverse is not Hermitian"
    yield from _small_residual(name, a, np.eye(len(a)), x)


def symmetry(truth):
    """The inverse of a Hermitian matrix is exactly so, and its residual does not pay for that."""
    a = truth.a
    if np.array_equal(a, a.conj().T):
        for name, x in answers(inverse_routes(a), truth):
            yield from _small_residual_of_inverse(name, a, x)


def best_effort(truth):
    """errors="warn" changes no answer, and turns a refusal into a small residual."""
    a, b = truth.a, truth.b

    def routes(**options):
        return {
            "alone": lambda: hh.solve(a, b, **options),
            "stacked": lambda: _stacked(hh.solve, a, b, **options),
            "inv alone": lambda: hh.inv(a, **options),
            "inv stacked": lambda: _stacked(hh.inv, a, **options),
        }

    usual = dict(answers(routes()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        found = dict(answers(routes(errors="warn")))
    if truth.condition < np.inf:
        yield from (f"{name}: refused, but not singular" for name in routes() if name not in found)
    for name, x in found.items():
        if name in usual:
            if not np.array_equal(x, usual[name]):
                yield f"{name}: another answer than by default"
        elif name.startswith("inv"):
            yield from _small_residual_of_inverse(name, a, x)
        else:
            yield from _small_residual(name, a, b, x)


def determinant(truth):
    """Within 2 n eps times the condition, but for the logarithm's rounding; real if Hermitian."""
    a = truth.a
    found = list(answers(determinant_routes(a), truth))
    if np.array_equal(a, a.conj().T):
        yield from (f"{name}: not real" for name, (sign, _) in found if sign.imag)
    if not is_well_posed(truth):
        return
    sign, logarithm = truth.slogdet
    allowed = stable_error(a) * truth.condition + 2 * eps(a.dtype) * abs(logarithm)
    for name, value in found:
        error = abs(value[0] * np.exp(min(float(value[1]) - logarithm, 9)) - sign)
        if not error <= allowed:
            yield f"{name}: off by {error:.1e}, where {allowed:.1e} is allowed"


def clean_memory(truth):
    """No answer depends on what fresh memory holds. This needs glibc, which can fill it."""
    a, perturb, found = truth.a, -6, []
    groups = solve_routes(a, truth.b), inverse_routes(a), determinant_routes(a)
    routes = {
        f"{call} {name}": route
        for call, group in zip(["solve", "inv", "slogdet"], groups)
        for name, route in group.items()
    }
    mallopt = ctypes.CDLL(None).mallopt
    try:
        # Each byte becomes the complement of this: zeros, then NaNs.
        for value in 0xFF, 0x100:
            mallopt(perturb, value)
            found.append(dict(answers(routes)))
    finally:
        mallopt(perturb, 0)
    for name in routes:
        if not np.array_equal(found[0].get(name), found[1].get(name)):
            yield f"{name}: the answer depends on uninitialized memory"


CHECKS = [
    verdict, solution, extra_precision, inverse_columns, inverse_entries, symmetry, best_effort,
    determinant,
]  # fmt: skip
