# The entry point for plain least squares.

cdef int _fit_stack(
    Fit fit, Axes* stack, double* rconds, double floor, Team* team, wide* _,
) except -1:
    cdef Arena arena = Arena(NULL, 0)
    cdef FitSpace space
    cdef Fit one = fit
    cdef Offsets at
    cdef Py_ssize_t index
    lay_out_fit(&space, &arena, &fit, _)
    if not fill_arena(&arena):
        raise MemoryError(f"Unable to allocate a workspace of {arena.used:,} bytes.")
    lay_out_fit(&space, &arena, &fit, _)
    begin_call(team.call)
    with nogil:
        for index in range(stack.size):
            at = locate(stack, index, Offsets(0, 0, 0))
            one.a.data, one.b.data = fit.a.data + at.a, fit.b.data + at.b
            one.x = fit.x + index * fit.a.columns * fit.b.columns * sizeof(wide)
            one.residuals = fit.residuals + index * fit.b.columns
            rconds[index] = fit_plainly(&one, &space, floor, team, _)
            if team.call.interrupted:
                break
    free(arena.block)
    return _finish(team.call)


def fit_stack(
    np.ndarray a, np.ndarray b, np.ndarray x, np.ndarray residuals, np.ndarray rconds,
    double floor,
):
    """Fill the double-precision results where fit.pxd can. None of the arrays is empty."""
    cdef Kind kind = _kind(x)
    cdef Axes stack
    cdef int axis, depth = x.ndim - 2
    cdef Fit fit = Fit(_operand(a, False), _operand(b, False), x.data, _reals(residuals, 0))
    cdef Py_ssize_t m = fit.a.rows, n = fit.a.columns
    cdef _Crew crew = _Crew(kind, min(m, n), max(m, n), <double>m * n * fit.b.columns, False)
    stack.count, stack.size = 0, 1
    for axis in range(depth):
        add_axis(&stack, x.shape[axis], Offsets(
            _stride(a, axis - depth + a.ndim - 2), _stride(b, axis - depth + b.ndim - 2), 0))
    cdef double* out = _reals(rconds, stack.size)
    if is_complex(kind):
        _fit_stack(fit, &stack, out, floor, &crew.team, <cdouble*>NULL)
    else:
        _fit_stack(fit, &stack, out, floor, &crew.team, <double*>NULL)
