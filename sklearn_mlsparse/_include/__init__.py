"""C headers that the kernels of both packages share, and their Cython declarations."""
