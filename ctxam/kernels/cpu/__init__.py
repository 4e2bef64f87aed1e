"""The numba back end for the CPU, which prunes with a beam, and is explicitly vectorised and multi-threaded."""
