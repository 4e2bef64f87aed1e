"""The Triton back end for GPUs. Importing any module of this package needs Triton, which exists only on Linux."""
