/* householder for C, C++ and Cython: solve, inv and det on one matrix.
 *
 * Call householder_import() once in each source file, holding the GIL. After that no function
 * needs the GIL, touches Python or changes its inputs, and any thread may call them. They give
 * the bits of the Python functions with default options, and return a householder_status.
 *
 * All arrays of a call have one householder_type, and must be aligned for it. a is n x n; b and x
 * are n x k. x is written row after row, must not overlap a or b, and is undefined after a failure.
 */
#ifndef HOUSEHOLDER_H
#define HOUSEHOLDER_H

#include <Python.h>
#include <stddef.h>

/* A later version only adds to the end of the table. */
#define HOUSEHOLDER_API_VERSION 1
#define HOUSEHOLDER_CAPSULE "householder._C_API"

enum householder_type {
    HOUSEHOLDER_FLOAT32,
    HOUSEHOLDER_FLOAT64,
    HOUSEHOLDER_COMPLEX64,
    HOUSEHOLDER_COMPLEX128
};

enum householder_status {
    HOUSEHOLDER_OK,
    HOUSEHOLDER_ILL_CONDITIONED,
    HOUSEHOLDER_NOT_FINITE,
    HOUSEHOLDER_OVERFLOW,
    HOUSEHOLDER_NO_MEMORY,
    HOUSEHOLDER_BAD_ARGUMENT
};

/* Each input is followed by its strides in elements: from row to row, and from column to column. */
typedef struct {
    ptrdiff_t version;
    int (*solve)(int type, ptrdiff_t n, ptrdiff_t k, const void *a, ptrdiff_t a_row,
                 ptrdiff_t a_column, const void *b, ptrdiff_t b_row, ptrdiff_t b_column, void *x);
    int (*inv)(int type, ptrdiff_t n, const void *a, ptrdiff_t a_row, ptrdiff_t a_column, void *x);
    int (*det)(int type, ptrdiff_t n, const void *a, ptrdiff_t a_row, ptrdiff_t a_column, void *x);
} householder_table;

static const householder_table *householder_api;

/* Returns 0; or -1, with a Python exception set. */
static inline int householder_import(void) {
    const householder_table *table =
        (const householder_table *)PyCapsule_Import(HOUSEHOLDER_CAPSULE, 0);
    if (!table) return -1;
    if (table->version < HOUSEHOLDER_API_VERSION) {
        PyErr_SetString(PyExc_ImportError, "This module was built for a later householder.");
        return -1;
    }
    householder_api = table;
    return 0;
}

/* The same for contiguous rows. Before householder_import, they return HOUSEHOLDER_BAD_ARGUMENT. */

static inline int householder_solve(int type, ptrdiff_t n, ptrdiff_t k, const void *a,
                                    const void *b, void *x) {
    if (!householder_api) return HOUSEHOLDER_BAD_ARGUMENT;
    return householder_api->solve(type, n, k, a, n, 1, b, k, 1, x);
}

static inline int householder_inv(int type, ptrdiff_t n, const void *a, void *x) {
    if (!householder_api) return HOUSEHOLDER_BAD_ARGUMENT;
    return householder_api->inv(type, n, a, n, 1, x);
}

static inline int householder_det(int type, ptrdiff_t n, const void *a, void *x) {
    if (!householder_api) return HOUSEHOLDER_BAD_ARGUMENT;
    return householder_api->det(type, n, a, n, 1, x);
}

#endif
