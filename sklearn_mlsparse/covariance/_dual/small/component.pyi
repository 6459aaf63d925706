# Its functions are for other kernels only: see component.pxd.
