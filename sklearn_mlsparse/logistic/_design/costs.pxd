# The model of the machine, from which the choices of method and the thread counts follow.
# Costs are rough nanoseconds on one thread, and reading one dense entry from memory takes 1.
# Nothing is timed, so that a fit's bits do not vary.


cdef extern from "logistic/_design/sizes.h":
    enum: LINE
    cpdef enum:
        BAND
        CACHED


cpdef enum:
    SPARSE_ENTRY = 3  # Reading a sparse entry, and the vector at its position.
    ELEMENT = 10  # The loss of one score, or a few NumPy operations on one element.
    CACHED_RATE = 10  # Multiply-adds in a nanosecond, of a float32 loop on data in the cache.
    GEMM_RATE = 20  # The same of float64 GEMM. It is twice that in float32.
    PYTHON_OVERHEAD = 200000  # The Python around a pass, a product or a Gram matrix.
    # The fixed cost of a Newton step. A shortcut that saves less is not worth the risk of another.
    STEP_OVERHEAD = 2000000
    THREAD_WORK = 100000  # Less does not repay waking a thread.
    LARGEST_ARRAY = 67108864  # Entries of a matrix or a copy that any fit may take: 2**26.


cpdef int parts_for(double cost, int n_threads) noexcept nogil
cpdef double gemm_cost(double n_vectors) noexcept nogil
