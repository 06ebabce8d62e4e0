/* The operations on kernels that are stored in float32. single.h fills the table. */

typedef struct {
    void (*narrow)(const double *x, float *out, ptrdiff_t padded);
} SingleOps;
