# Block sizes and crossovers, all chosen by measurement. None depends on the thread
# count unless the bits of the result do not depend on it.

cdef enum:
    # Rows end in zeros up to a multiple of this many elements: whole vectors of any
    # type on any instruction set.
    PADDING = 16
    CACHE_LINE = 64

    TILE_ROWS = 6
    # Real terms of a product that are summed in registers before they go to memory.
    DEPTH_STEP = 512
    # Column tiles that one strip of rows passes over before the next strip starts.
    TILE_RUN = 8
    # Rows that go through both halves of a block update while they are in cache.
    BLOCK_ROWS = 48
    # Rows this long do not stay in cache anyway, so taller blocks may share a pass over a panel.
    LONG_COLUMNS = 1500
    TALL_ROWS = 144
    # Forming a panel takes as long as applying it to this many rows.
    GATHER_ROWS = 28
    MAX_PANEL = 64
    # Up to this size, a matrix takes rank-4 updates from the cache.
    CACHED_BYTES = 1300000
    # Up to so many rows, or entries, rank-1 updates do it all. They need no scratch.
    UNBLOCKED_ROWS = 8
    UNBLOCKED_ENTRIES = 600
    # So few are not worth sharing among threads.
    ONE_PANEL_ENTRIES = 10000
    # Vectors whose squares may be summed one after another.
    LONG_SUM = 256
    # Rows of the caller's matrix that are converted or transposed at a time.
    FETCH_ROWS = 16
    # The order of a block that stays in cache with its mirror image.
    MIRROR_BLOCK = 16
    # A residual is found for so many vectors of equations at a time, and packed so many real terms
    # at a time, for up to so many right-hand sides.
    STRIP_VECTORS = 4
    STRIP_DEPTH = 64
    STRIP_RHS = 256
    # The sure path has so many right-hand sides in hand, and so many share a pass over the matrix.
    SURE_RHS = 128
    LONG_RHS = 32

    # A new order within a block repays the moving if its reflectors are this much shorter, and
    # the search if they are twice as long to begin with.
    LEAST_SAVING = 14

    # From so many right-hand sides on, it pays to solve in blocks; with one use of the factors.
    BLOCKED_RHS = 4
    MANY_RHS = 20
    # Right-hand sides are solved in chunks of about this many bytes.
    CHUNK_BYTES = 1 << 22
    MIN_CHUNK = 512
    # From this size on, it is faster to factor in single precision and refine.
    MIXED_SIZE = 128
    MIXED_COMPLEX = 88
    # It is given up if a row near the top is left with under one part in this many of its norm.
    EARLY_LOSS = 256
    # After two solves, a condition estimate this many times above a threshold stays above it.
    CLEAR_MARGIN = 100

    # The largest systems for the batched kernels: with factors at hand and one right-hand side;
    # alone; in a stack; and with far more right-hand sides than unknowns.
    BATCHED_GIVEN = 8
    BATCHED_ALONE = 16
    BATCHED_STACK = 64
    BATCHED_BY_RHS = 23
    # Likewise for fits, in entries: of a matrix times the columns of b, alone; of one in a stack.
    BATCHED_FIT_ALONE = 200
    BATCHED_FIT_STACK = 3000
    # From this many right-hand sides times n + 4, a tall fit may go by its pseudoinverse; and up
    # to so many entries, or rows and columns, it does so even if it needs no refinement.
    SERIES_RHS = 16
    SERIES_ENTRIES = 600
    SERIES_ROWS = 10000
    SERIES_COLUMNS = 6
    # The equations of a fit are absorbed in pieces of about this size, and in up to this many
    # shares for threads.
    PIECE_BYTES = 28000
    MAX_SHARES = 16
    # Rows among which pivots are sought before the others are brought up to date.
    PIVOT_ROWS = 32
    MAX_LANES = 8
    MAX_VECTOR_BYTES = 64
    # Up to this many vectors of systems, a *batch*, take each step together, so that one
    # computes while another waits for a result.
    BATCH = 4
    # The most that the matrices of one batch of lanes should take.
    BATCH_BYTES = 40000

    # Multiply-adds, or the time of that many, that repay one more thread.
    WORK_PER_THREAD = 500000
    # How long a thread with nothing to do waits for more before it sleeps.
    AWAKE_MICROSECONDS = 2000
    # The most fits in a task: a multiple of MAX_LANES.
    MAX_FITS = 4096
    # A matrix with more work than this gets the whole team even in a stack.
    WORK_FOR_TEAM = 1500000000
