# The rule for the covariance of a small fit, which the driver and the batched kernels share.

cdef extern from *:
    # The error of (L L^H)^-1 is about eps / rcond of the standard deviations. From this rcond up,
    # refinement could mend only its last few bits.
    const double SURE_COVARIANCE_RCOND "0.25"
