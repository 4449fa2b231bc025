# Memory. A call takes all its arrays from one block, which it must release:
#
#     while laying_out(&arena):
#         first, second = take(&arena, size), take_reals(&arena, count)
#     if not arena.block:
#         ...  # arena.used bytes could not be had.

from libc.stdint cimport uintptr_t

from machine.scalar cimport round_up
from machine.team cimport GUARD_BYTES, allocate, guard, release
from machine.tuning cimport CACHE_LINE, PADDING

cdef extern from *:
    # No machine holds a larger matrix, and sums of sizes would overflow.
    const Py_ssize_t MAX_ENTRIES "(1LL << 52)"

# Hands out aligned pieces of one block. With no block, it only adds up their sizes.
ctypedef struct Arena:
    char* block
    Py_ssize_t used


cdef inline Arena empty_arena() noexcept nogil:
    return Arena(block=NULL, used=0)


cdef inline char* take(Arena* arena, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t start = arena.used + (-<uintptr_t>arena.block & (CACHE_LINE - 1))
    arena.used += round_up(size, CACHE_LINE) + GUARD_BYTES
    if not arena.block:
        return NULL
    guard(arena.block + start + size, GUARD_BYTES)
    return arena.block + start


cdef inline bint laying_out(Arena* arena) noexcept nogil:
    """True twice for an empty arena: to add up the sizes, and then if there is a block for them."""
    if arena.block:
        return False
    if not arena.used:
        arena.used = CACHE_LINE  # To align the first piece.
        return True
    arena.block = <char*>allocate(arena.used)
    if arena.block:
        arena.used = 0
    return arena.block != NULL


cdef inline char* exchange(Arena* arena, Py_ssize_t size) noexcept nogil:
    """The one piece of an arena, made anew unless it has this size; NULL if that fails."""
    if not arena.block or arena.used != round_up(size, CACHE_LINE) + GUARD_BYTES:
        release(arena.block)
        arena[0] = Arena(<char*>allocate(size + CACHE_LINE + GUARD_BYTES), used=0)
    arena.used = 0
    return take(arena, size)


cdef inline double* take_reals(Arena* arena, Py_ssize_t count) noexcept nogil:
    """A padded row."""
    return <double*>take(arena, round_up(count, PADDING) * sizeof(double))
