"""The constants of c/ops.h that Python needs too."""

from bench_ot._kernels.core cimport simd, single

BLOCK = simd.BLOCK
FLUSH = simd.FLUSH
MARGIN = simd.MARGIN
SINGLE_ERROR = single.SINGLE_ERROR
