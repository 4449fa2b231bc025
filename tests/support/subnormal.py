"""Every public call, on data that flushing to zero would spoil."""

import numpy as np

import householder as hh
import householder.dask as hd


def calls(dtype):
    rng, tiny = np.random.default_rng(1), np.finfo(dtype).smallest_subnormal * 64
    whole = rng.integers(-99, 99, (30, 20)).astype(dtype)
    tall, side = whole * tiny, whole.sum(1) * tiny
    a, b, weights = tall[:20], side[:20], abs(side) + tiny
    graded = np.array([[3 * tiny, tiny], [1, 2]], dtype)
    mixed = [list(graded[0]), [1.0, 2.0]]
    objects, turned = np.array(mixed, object), b * dtype.type(1) * np.complex64(1j)

    def streamed(kind, rows, sides, *more):
        each = kind(20, dtype=dtype)
        for part in slice(7), 7, 8, slice(9, None):
            each.add(rows[part], sides[part], *(array[part] for array in more))
        return each

    def merged():
        fit = hh.StreamingFit(20, dtype=dtype, forget=0.9)
        fit.add(whole, side)
        fit.merge(fit)
        return fit.result()

    return {
        "solve": lambda: (hh.solve(a, b), hh.solve(whole[:20], b), hh.solve(a[:3, :3], b[:3])),
        "lists": lambda: (hh.solve(mixed, graded[:, 0]), hh.solve(objects, graded[:, 0])),
        "report": lambda: vars(hh.solve_report(whole[:20], b)),
        "inv": lambda: hh.inv(whole[:20] * dtype.type(2 ** (np.finfo(dtype).maxexp - 8))),
        "det": lambda: (hh.det(graded), hh.slogdet(a), hh.factor(graded).det()),
        "factor": lambda: (hh.factor(a).slogdet(), hh.factor(whole[:20]).solve(turned)),
        "lq": lambda: hh.lq(tall),
        "lstsq": lambda: (hh.lstsq(tall, side), hh.lstsq(tall.T, b), hh.lstsq(whole, side, None)),
        "weights": lambda: hh.lstsq(whole, whole[::-1], weights=weights),
        "pinv": lambda: hh.pinv(graded[:, :1]),
        "stream": lambda: streamed(hh.StreamingSolver, whole[:20], b).solution(),
        "small stream": lambda: streamed(hh.StreamingSolver, a, b).solution(),
        "fit": lambda: streamed(hh.StreamingFit, tall, side).result(),
        "weighted fit": lambda: streamed(hh.StreamingFit, whole, side, weights).result(),
        "merge": merged,
        "dask solve": lambda: hd.solve(a, b).compute(scheduler="sync"),
        "dask lstsq": lambda: hd.lstsq(whole, side).compute(scheduler="sync"),
    }
