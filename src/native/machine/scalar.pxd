# The element types, facts about them, and arithmetic on single elements.

from libc.float cimport DBL_EPSILON, DBL_MIN, FLT_EPSILON, FLT_MIN
from libc.math cimport fabs, hypot, ldexp, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

ctypedef float complex cfloat
ctypedef double complex cdouble

ctypedef fused number:
    float
    double
    float complex
    double complex

ctypedef fused real:
    float
    double

# Real or complex, in the working precision of scaling, residuals and batched kernels.
ctypedef fused field:
    double
    double complex

# An element type as a run-time value. The kernels compute in the first four. The caller's arrays
# may be *foreign*: FOREIGN times the size in bytes, with a flag for the class, and SWAPPED if so.
cdef enum Kind:
    FLOAT32 = 0
    FLOAT64 = 1
    COMPLEX64 = 2
    COMPLEX128 = 3
    COMPLEX = COMPLEX64
    SWAPPED = 4
    BOOLEAN = 8
    SIGNED = 16
    REAL = 32
    FOREIGN = 64
    # In C++, an enum holds no more bits than its members have.
    LARGEST_KIND = 31 * FOREIGN


cdef inline Py_ssize_t parts_of(number* _) noexcept nogil:
    """Real numbers in an element."""
    if number is float or number is double:
        return 1
    else:
        return 2


cdef inline double tiny_of(number* _) noexcept nogil:
    """The smallest normal number."""
    if number is float or number is cfloat:
        return FLT_MIN
    else:
        return DBL_MIN


cdef inline bint is_single(Kind kind) noexcept nogil:
    return kind == FLOAT32 or kind == COMPLEX64


cdef inline bint is_complex(Kind kind) noexcept nogil:
    return kind & COMPLEX != 0


cdef inline Kind with_precision(Kind kind, bint single) noexcept nogil:
    return <Kind>(2 * is_complex(kind) + (not single))


cdef inline Kind widened(Kind kind) noexcept nogil:
    return with_precision(kind, single=False)


cdef inline Kind kind_of(field* _) noexcept nogil:
    return COMPLEX128 if parts_of(_) == 2 else FLOAT64


cdef inline Py_ssize_t size_of(Kind kind) noexcept nogil:
    """For the four that the kernels compute in. Each bit of those doubles the size."""
    return 4 << (kind & 1) + (kind >> 1 & 1)


cdef inline Py_ssize_t parts_in(Kind kind) noexcept nogil:
    return 2 if is_complex(kind) else 1


cdef inline double eps_of(Kind kind) noexcept nogil:
    return FLT_EPSILON if is_single(kind) else DBL_EPSILON


cdef inline Py_ssize_t pieces(Py_ssize_t total, Py_ssize_t size) noexcept nogil:
    return (total + size - 1) // size


cdef inline Py_ssize_t round_up(Py_ssize_t total, Py_ssize_t size) noexcept nogil:
    return pieces(total, size) * size


cdef inline double unit_scale(double size) noexcept nogil:
    """The normal power of two that brings `size` closest to [1, 2); 1 for zero or NaN."""
    return power_of_two(-exponent_of(min(max(size, DBL_MIN), 1 / DBL_MIN))) if size > 0 else 1


cdef inline double power_of_two(int exponent) noexcept nogil:
    """For the exponent of a normal number."""
    cdef uint64_t bits = <uint64_t>(exponent + 1023) << 52
    cdef double power
    memcpy(&power, &bits, sizeof(double))
    return power


cdef inline int exponent_of(double size) noexcept nogil:
    """The integer part of its logarithm to base 2, for a positive normal number."""
    cdef int64_t bits
    memcpy(&bits, &size, sizeof(double))
    return (bits >> 52) - 1023


cdef inline field shifted(field value, int exponent) noexcept nogil:
    """value 2^exponent."""
    if field is double:
        return value * power_of_two(exponent) if -1023 < exponent < 1024 else ldexp(value, exponent)
    else:
        value.real = shifted(value.real, exponent)
        value.imag = shifted(value.imag, exponent)
        return value


cdef inline double two_sum(double a, double b, double* error) noexcept nogil:
    """The rounded sum, and exactly what it lacks (Knuth)."""
    cdef double total = a + b, taken = total - a
    error[0] = (a - (total - taken)) + (b - taken)
    return total


cdef inline double modulus(number value) noexcept nogil:
    if number is float or number is double:
        return fabs(value)
    else:
        return fabs(value.real) if value.imag == 0 else _complex_modulus(value.real, value.imag)


cdef inline double _complex_modulus(double re, double im) noexcept nogil:
    cdef double square = re * re + im * im
    return sqrt(square) if 1e-290 < square < 1e290 else hypot(re, im)


cdef inline double pseudorandom(Py_ssize_t index) noexcept nogil:
    """A fixed pseudo-random sequence, of either sign and of size 1/2 to 3/2."""
    cdef uint64_t bits = (<uint64_t>index + 1) * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 29)) * 0xD6E8FEB86659FD93ULL
    cdef double value = <double><int>(bits >> 32) / 2147483648.0
    return value + (0.5 if value >= 0 else -0.5)
