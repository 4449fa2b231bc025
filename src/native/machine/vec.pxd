# The vector type of vec.h, which documents each operation.

from machine.scalar cimport number

cdef extern from "machine/vec.h" namespace "hh" nogil:
    enum:
        VECTOR_BYTES
        REGISTERS
        HAS_FMA

    cdef cppclass Vec[T]:
        Vec()
        Vec(double part)
        Vec[T] operator+(Vec[T])
        Vec[T] operator-(Vec[T])
        Vec[T] operator*(Vec[T])
        Vec[T] operator/(Vec[T])
        Vec[T] operator-()
        Vec[T] operator|(Vec[T])
        Vec[T] operator~()

    cdef cppclass Dot[T]:
        void clear()
        void add(Vec[T] a, Vec[T] b)
        void merge(Dot[T] b)
        Vec[T] value()

    # For a function that is never inlined: a fused argument of one of these types makes sizeof() a
    # loop bound that the compiler can unroll.
    ctypedef struct One "hh::Count<1>":
        pass
    ctypedef struct Two "hh::Count<2>":
        pass
    ctypedef struct Three "hh::Count<3>":
        pass
    ctypedef struct Four "hh::Count<4>":
        pass
    ctypedef struct Five "hh::Count<5>":
        pass
    ctypedef struct Six "hh::Count<6>":
        pass
    ctypedef struct Eight "hh::Count<8>":
        pass

    Vec[T] swap_parts[T](Vec[T] a)
    Vec[T] real_parts[T](Vec[T] a)
    Vec[T] imag_parts[T](Vec[T] a)
    Vec[T] from_parts[T](Vec[T] re, Vec[T] im)
    Vec[double] as_parts[T](Vec[T] a)
    void transpose[T](Vec[T]* tile)

    Vec[T] at_most[T](Vec[T] a, Vec[T] b)
    Vec[T] both[T](Vec[T] a, Vec[T] b)
    Vec[T] choose[T](Vec[T] mask, Vec[T] yes, Vec[T] no)
    Vec[T] keep_before[T](Vec[T] a, Py_ssize_t count)
    Vec[T] keep_from[T](Vec[T] a, Py_ssize_t first)
    unsigned part_flags[T](Vec[T] mask)
    bint is_blank[T](Vec[T] a)
    unsigned nonzero_flags[T](Vec[T] a)

    Vec[T] load[T](T* p)
    Vec[T] load_once[T](T* p)
    Vec[T] load_first[T](T* p, Py_ssize_t count)
    void load_single[T](Vec[T] a, void* p)
    void store[T](T* p, Vec[T] a)
    void store_single[T](void* p, Vec[T] a)
    void store_totals[T](T* p, Vec[T]* four)
    Vec[T] scaled[T](Vec[T] a, double* p)
    Vec[T] gather[T](T* p, int* places)
    Vec[T] splat[T](T value)
    Vec[T] splat_part[T](T* p, Py_ssize_t part)
    T first[T](Vec[T] a)
    double first_part[T](Vec[T] a)

    Vec[T] fma "hh::fused"[T](Vec[T] a, Vec[T] b, Vec[T] c)
    Vec[T] fused_less[T](Vec[T] a, Vec[T] b, Vec[T] c)
    Vec[T] root[T](Vec[T] a)
    Vec[T] larger[T](Vec[T] a, Vec[T] b)
    Vec[T] smaller[T](Vec[T] a, Vec[T] b)
    Vec[T] absolute[T](Vec[T] a)
    Vec[T] upper_half[T](Vec[T] a)
    Vec[T] inverse_binade[T](Vec[T] a)
    Vec[T] binary_exponent[T](Vec[T] a)
    Vec[T] mantissa[T](Vec[T] a)
    Vec[T] last_place[T](Vec[T] a)
    Vec[T] by_exponent[T](Vec[T] a, T* table)
    Vec[T] rough_inverse[T](Vec[T] a)
    Vec[T] rough_root[T](Vec[T] a)

    Vec[T] conjugate[T](Vec[T] a)
    Vec[T] times_i[T](Vec[T] a)
    Vec[T] times[T](Vec[T] a, Vec[T] b)
    Vec[T] mul_add[T](Vec[T] a, Vec[T] b, Vec[T] c)
    Vec[T] mul_sub[T](Vec[T] a, Vec[T] b, Vec[T] c)
    Vec[T] add_parts[T](Vec[T] a)
    Vec[T] magnitude[T](Vec[T] a)
    Vec[T] total[T](Vec[T] a)
    Vec[T] totals[T](Vec[T]* tile)
    Vec[T] largest[T](Vec[T] a)


cdef inline Py_ssize_t width_of(number* _) noexcept nogil:
    """Elements in a vector."""
    return VECTOR_BYTES // sizeof(number)


cdef inline Vec[number] divided(Vec[number] top, Vec[number] bottom) noexcept nogil:
    """Element by element, without squaring a small complex divisor out of range."""
    cdef Vec[number] size = magnitude(bottom)
    if number is float or number is double:
        return top / bottom
    else:
        bottom = bottom / size
        return times(top, conjugate(bottom)) / (add_parts(bottom * bottom) * size)
