"""The constants of c/ops.h that Python needs too."""

from bench_ot._kernels.core cimport simd

BLOCK = simd.BLOCK
FLUSH = simd.FLUSH
MARGIN = simd.MARGIN
