/* Kernels that are stored in float32. */

static void narrow(const double *x, float *out, ptrdiff_t padded) {
    for (ptrdiff_t j = 0; j < padded; j++) out[j] = (float)x[j];
}

static const SingleOps SINGLE = {.narrow = narrow};
