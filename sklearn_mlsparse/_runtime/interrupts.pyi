# Its functions are for other kernels only: see interrupts.pxd.
