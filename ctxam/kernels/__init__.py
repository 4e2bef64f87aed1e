"""The numerical kernels, which work on plain tensors.

There are three back ends: a torch reference, a tuned numba back end for the CPU, and Triton for the GPU. The module
`select` chooses among them.
"""
