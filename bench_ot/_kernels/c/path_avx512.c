#include <math.h>
#include <string.h>

#include "ops.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,fma")
#endif

#define WIDTH 8
#define PATH_NAME "avx512"
#define PATH_TABLE bench_ot_avx512
#define VMAX(a, b) _mm512_max_pd(a, b)
#define VMIN(a, b) _mm512_min_pd(a, b)
#define VSQRT(x) _mm512_sqrt_pd(x)
#define ANY(mask) (_mm512_movepi64_mask((__m512i)(mask)) != 0)
#define FMAX(a, b) _mm512_max_ps(a, b)
#define FANY(mask) (_mm512_movepi32_mask((__m512i)(mask)) != 0)
#define WIDEN(x) _mm512_cvtps_pd(x)
#define SIGNS(mask) _mm512_movepi64_mask((__m512i)(mask))
#define FSIGNS(mask) _mm512_movepi32_mask((__m512i)(mask))
#include "path.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
