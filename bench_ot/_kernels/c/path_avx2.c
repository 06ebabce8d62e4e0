#include <math.h>
#include <string.h>

#include "ops.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define WIDTH 4
#define PATH_NAME "avx2"
#define PATH_TABLE bench_ot_avx2
#define VMAX(a, b) _mm256_max_pd(a, b)
#define VMIN(a, b) _mm256_min_pd(a, b)
#define VSQRT(x) _mm256_sqrt_pd(x)
#define ANY(mask) (_mm256_movemask_pd((__m256d)(mask)) != 0)
#define FMAX(a, b) _mm256_max_ps(a, b)
#define FANY(mask) (_mm256_movemask_ps((__m256)(mask)) != 0)
#define WIDEN(x) _mm256_cvtps_pd(x)
#define SIGNS(mask) _mm256_movemask_pd((__m256d)(mask))
#define FSIGNS(mask) _mm256_movemask_ps((__m256)(mask))
#include "path.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
