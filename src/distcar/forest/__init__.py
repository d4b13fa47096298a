"""Tree kernels. Arrays in, arrays out."""
