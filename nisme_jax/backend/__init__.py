"""Compiling, devices, memory and matrix kernels. It knows no plant."""
