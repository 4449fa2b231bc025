# Return types that tell the compiler what to inline. Each is otherwise `void`.

cdef extern from *:
    # The return type of a function that has all its calls inlined. A view is 208 bytes, which
    # would otherwise be cleared and copied at each call.
    ctypedef void flattened "__attribute__((flatten)) void"
    # That of one that is also inlined wherever it is called, for its sizes to become constants.
    ctypedef void inlined "__attribute__((always_inline, flatten)) void"
    # That of one that is never inlined, because it needs every register or is seldom called.
    ctypedef void isolated "__attribute__((noinline, flatten)) void"
