# Facts about the element types, and arithmetic on single elements.

from libc.float cimport DBL_EPSILON, DBL_MIN, FLT_EPSILON, FLT_MIN
from libc.math cimport fabs, hypot, ldexp, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from machine.vec cimport (
    COMPLEX128, COMPLEX64, FLOAT32, FLOAT64, FOREIGN, VECTOR_BYTES, Kind, Vec, add_parts, cfloat,
    conjugate, first, first_part, inverse_binade, magnitude, number, splat, times, wide,
)


cdef inline Py_ssize_t width_of(number* _) noexcept nogil:
    """Elements in a vector."""
    return VECTOR_BYTES // sizeof(number)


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
    return kind == COMPLEX64 or kind == COMPLEX128


cdef inline bint is_foreign(Kind kind) noexcept nogil:
    return kind >= FOREIGN


cdef inline Kind with_precision(Kind kind, bint single) noexcept nogil:
    return <Kind>(2 * is_complex(kind) + (not single))


cdef inline Kind kind_of(wide* _) noexcept nogil:
    return COMPLEX128 if parts_of(_) == 2 else FLOAT64


cdef inline Py_ssize_t size_of(Kind kind) noexcept nogil:
    return (4 if is_single(kind) else 8) * (2 if is_complex(kind) else 1)


cdef inline double eps_of(Kind kind) noexcept nogil:
    return FLT_EPSILON if is_single(kind) else DBL_EPSILON


cdef inline Py_ssize_t pieces(Py_ssize_t total, Py_ssize_t size) noexcept nogil:
    return (total + size - 1) // size


cdef inline Py_ssize_t round_up(Py_ssize_t total, Py_ssize_t size) noexcept nogil:
    return pieces(total, size) * size


cdef inline double unit_scale(double size) noexcept nogil:
    """The normal power of two that brings `size` closest to [1, 2); 1 for zero or NaN."""
    if not size > 0:
        return 1
    return first_part(inverse_binade(Vec[double](min(max(size, DBL_MIN), 1 / DBL_MIN))))


cdef inline int exponent_of(double power_of_two) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &power_of_two, sizeof(double))
    return (bits >> 52) - 1023


cdef inline wide shifted(wide value, int exponent) noexcept nogil:
    """value 2^exponent."""
    cdef uint64_t bits = <uint64_t>(exponent + 1023) << 52
    cdef double power
    if -1023 < exponent < 1024:
        memcpy(&power, &bits, sizeof(double))
        return first(splat(value) * Vec[wide](power))
    if wide is double:
        return ldexp(value, exponent)
    else:
        value.real, value.imag = ldexp(value.real, exponent), ldexp(value.imag, exponent)
        return value


cdef inline double modulus(number value) noexcept nogil:
    if number is float or number is double:
        return fabs(value)
    else:
        return _complex_modulus(value.real, value.imag)


cdef inline double _complex_modulus(double re, double im) noexcept nogil:
    cdef double square = re * re + im * im
    return sqrt(square) if 1e-290 < square < 1e290 else hypot(re, im)


cdef inline number quotient(number top, number bottom) noexcept nogil:
    """top / bottom, without squaring a small complex divisor out of range."""
    cdef Vec[number] divisor, size
    if number is float or number is double:
        return top / bottom
    else:
        size = magnitude(splat(bottom))
        divisor = splat(bottom) / size
        return first(
            times(splat(top), conjugate(divisor)) / (add_parts(divisor * divisor) * size))
