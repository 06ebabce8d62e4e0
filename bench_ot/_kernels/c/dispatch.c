#include "ops.h"

extern const VectorOps bench_ot_avx512, bench_ot_avx2, bench_ot_portable;

const VectorOps *bench_ot_path(int rank) {
    const VectorOps *paths[3];
    int count = 0;
#ifdef __x86_64__
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        paths[count++] = &bench_ot_avx512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        paths[count++] = &bench_ot_avx2;
#endif
    paths[count++] = &bench_ot_portable;
    return rank < count ? paths[rank] : NULL;
}
