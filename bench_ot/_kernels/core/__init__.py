"""What the other kernels share: the vector paths, a cost's rows, and vector algebra."""
