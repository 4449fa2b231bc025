# For `cimport householder`. Add householder.get_include() to the include directories; the header
# there documents these names.

from libc.stddef cimport ptrdiff_t


cdef extern from "householder.h":
    int householder_import() except -1

cdef extern from "householder.h" nogil:
    enum:
        HOUSEHOLDER_API_VERSION
    const char* HOUSEHOLDER_CAPSULE

    enum householder_type:
        HOUSEHOLDER_FLOAT32
        HOUSEHOLDER_FLOAT64
        HOUSEHOLDER_COMPLEX64
        HOUSEHOLDER_COMPLEX128

    enum householder_status:
        HOUSEHOLDER_OK
        HOUSEHOLDER_ILL_CONDITIONED
        HOUSEHOLDER_NOT_FINITE
        HOUSEHOLDER_OVERFLOW
        HOUSEHOLDER_NO_MEMORY
        HOUSEHOLDER_BAD_ARGUMENT

    ctypedef struct householder_table:
        ptrdiff_t version
        int (*solve)(
            int, ptrdiff_t, ptrdiff_t, const void*, ptrdiff_t, ptrdiff_t, const void*, ptrdiff_t,
            ptrdiff_t, void*) noexcept nogil
        int (*inv)(int, ptrdiff_t, const void*, ptrdiff_t, ptrdiff_t, void*) noexcept nogil
        int (*det)(int, ptrdiff_t, const void*, ptrdiff_t, ptrdiff_t, void*) noexcept nogil

    const householder_table* householder_api

    int householder_solve(int type, ptrdiff_t n, ptrdiff_t k, const void* a, const void* b, void* x)
    int householder_inv(int type, ptrdiff_t n, const void* a, void* x)
    int householder_det(int type, ptrdiff_t n, const void* a, void* x)
