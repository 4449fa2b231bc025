# Memory. A function takes all its arrays from one block, which lasts as long as its *arena*:
#
#     while laying_out(&arena, call):
#         first, second = take(&arena, size), take_reals(&arena, count)
#     if not arena.block:
#         return  # That has interrupted the call, which will raise MemoryError.

from libc.stdint cimport uintptr_t

from machine.scalar cimport round_up
from machine.team cimport GUARD_BYTES, Call, guard
from machine.tuning cimport CACHE_LINE, PADDING

cdef extern from "machine/call.h" nogil:
    # No machine holds a larger matrix, and sums of sizes would overflow.
    const Py_ssize_t MAX_ENTRIES "(1LL << 52)"

    # Hands out aligned pieces of a block, which may be lent to it. With none, it adds up the sizes.
    cdef cppclass Arena "hh::Arena":
        char* block
        Py_ssize_t used
        void clear()
        void allocate(size_t size, Call* call)


cdef inline char* take(Arena* arena, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t start = arena.used + (-<uintptr_t>arena.block & (CACHE_LINE - 1))
    arena.used += round_up(size, CACHE_LINE) + GUARD_BYTES
    if not arena.block:
        return NULL
    guard(arena.block + start + size, GUARD_BYTES)
    return arena.block + start


cdef inline bint laying_out(Arena* arena, Call* call) noexcept nogil:
    """True twice for an empty arena: to add up the sizes, and then if there is a block for them."""
    if arena.block:
        return False
    if not arena.used:
        arena.used = CACHE_LINE  # To align the first piece.
        return True
    arena.allocate(arena.used, call)
    return arena.block != NULL


cdef inline char* exchange(Arena* arena, Py_ssize_t size, Call* call) noexcept nogil:
    """The one piece of an arena, made anew unless it has this size; NULL if that fails."""
    if not arena.block or arena.used != round_up(size, CACHE_LINE) + GUARD_BYTES:
        arena.allocate(size + CACHE_LINE + GUARD_BYTES, call)
    arena.used = 0
    return take(arena, size)


cdef inline double* take_reals(Arena* arena, Py_ssize_t count) noexcept nogil:
    """A padded row."""
    return <double*>take(arena, round_up(count, PADDING) * sizeof(double))
