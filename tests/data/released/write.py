"""Store one of each picklable thing, in a folder named after the householder that is imported.

Run it once with each release. test_released.py opens them all.
"""

import pickle
from pathlib import Path

import numpy as np

import householder as hh

# Over 16, so that a Factorization solves with the factors that it stored.
SIZE = 17


def things(dtype):
    values = np.random.default_rng(0).standard_normal((2, SIZE, SIZE + 2))
    values = (values[0] + 1j * values[1] if dtype.kind == "c" else values[0]).astype(dtype)
    a, b = values[:, :SIZE].copy(), values[:, SIZE:].copy()
    stream = hh.StreamingSolver(SIZE, dtype=dtype)
    stream.add(a[:-3], b[:-3])
    stored = {
        "a": a,
        "b": b,
        "factorization": hh.factor(a),
        "report": hh.solve_report(a, b),
        "slogdet": hh.slogdet(a),
        "fit": hh.lstsq(a[:, :4], b),
        "stream": stream,
    }
    if hasattr(hh, "StreamingFit"):
        fit = hh.StreamingFit(4, dtype=dtype, forget=0.9)
        fit.add(a[:-3, :4], b[:-3])
        band = (np.triu(np.tril(a, 2), -1) + 4 * np.eye(SIZE, dtype=dtype))[::-1].copy()
        stored |= {"streaming_fit": fit, "band": band, "band_factorization": hh.factor(band)}
    if hasattr(hh, "lstsq_report"):
        stored["fit_report"] = hh.lstsq_report(a[:, :4], b)
    return stored


def main():
    folder = Path(__file__).parent / hh.__version__
    folder.mkdir()
    for name in "float32", "float64", "complex64", "complex128":
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(things(np.dtype(name))))
    try:
        hh.solve([[1, 2], [2, 4]], [1, 1])
    except hh.IllConditionedError as error:
        (folder / "error.pickle").write_bytes(pickle.dumps(error))


if __name__ == "__main__":
    main()
