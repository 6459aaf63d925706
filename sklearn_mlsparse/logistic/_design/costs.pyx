"""What follows from the model of the machine in ``costs.pxd``: parts, and dense algebra."""


cpdef int parts_for(double cost, int n_threads) noexcept nogil:
    """Into how many parts to cut some work. ``team_for`` says how many threads then do them."""
    return <int> max(1, min(<double> n_threads, cost / <double> THREAD_WORK))


cpdef double gemm_cost(double n_vectors) noexcept nogil:
    """Of reading a dense entry, packing it, and multiplying it by so many vectors."""
    return 2 + n_vectors / <double> GEMM_RATE


def row_cost(width):
    """Of packing one row of this many entries, and adding it to a float32 Gram matrix by SYRK."""
    return width * (2 + width / (4.0 * GEMM_RATE))


def cholesky_cost(double size):
    """Of factorising a matrix, which goes at half the rate of GEMM."""
    return size * size * size / (3.0 * GEMM_RATE)
