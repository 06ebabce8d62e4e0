/* Lists the terms that matter to the log-sum-exps of eight rows. The file includes itself once for
 * each instruction set. */
#ifndef WIDTH

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef struct {
    const float *tiles;     /* [tile][column][row] */
    const float *summaries; /* [tile][2][row]: one of its columns, and each row's least entry */
    const int *blocks;
    ptrdiff_t count;
    const double *v, *peaks; /* the potentials, and each block's largest */
    double rate, depth;
} Strip;

typedef ptrdiff_t (*StripTerms)(const Strip *, int *listed, double *terms, double *tops);

#define EACH_PART _Pragma("GCC unroll 4") for (int p = 0; p < 8 / WIDTH; p++)
#define PART(pointer) (*(vec *)((pointer) + p * WIDTH))
#define EXPONENT(potential, costs) ((potential) - rate * WIDEN((costs) + p * WIDTH))
#define EACH_BIT(bits) for (; bits; bits &= bits - 1)
#define DOWN(at, first, most, end) \
    for (ptrdiff_t at = (first + most < end ? first + most : end) - 1; at >= first; at--)

#ifdef __x86_64__
#include <immintrin.h>

#define WIDTH 4
#define NAME __attribute__((target("avx2,fma"))) strip_terms_avx2
#define WIDEN(x) (vec) _mm256_cvtps_pd(_mm_loadu_ps(x))
#define VMAX(a, b) _mm256_max_pd(a, b)
#define REACHES(a, b) _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_GE_OQ))
#include "strip_terms.h"
#endif

#define WIDTH 2
#define NAME strip_terms_portable
#define WIDEN(x) ((vec){(x)[0], (x)[1]})
#define VMAX(a, b) ((vec){(a)[0] > (b)[0] ? (a)[0] : (b)[0], (a)[1] > (b)[1] ? (a)[1] : (b)[1]})
#define REACHES(a, b) (((a)[0] >= (b)[0]) | ((a)[1] >= (b)[1]))
#include "strip_terms.h"

static StripTerms strip_terms_for(const char *path) {
#ifdef __x86_64__
    if (strcmp(path, "portable")) return strip_terms_avx2;
#endif
    return strip_terms_portable;
}

#else

/* Writes each row's largest exponent to `tops`, and to `terms` the exponents less those, for every
 * column that is within `depth` of some row's. Returns the number of such columns. */
static ptrdiff_t NAME(const Strip *strip, int *listed, double *terms, double *tops) {
    typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
    const Strip s = *strip;
    const double rate = s.rate;
    vec top[8 / WIDTH], least[8 / WIDTH];
    ptrdiff_t tiles = 0, kept = 0, columns = 0;
    /* One column of each tile bounds the tops from below, which rules out most tiles. */
    EACH_PART top[p] = -1e300 - (vec){0};
    for (ptrdiff_t t = 0; t < s.count; t++) EACH_PART {
        const vec x = EXPONENT(s.v[8 * s.blocks[t]], s.summaries + 16 * t);
        top[p] = VMAX(x, top[p]);
    }
    EACH_PART least[p] = top[p] - s.depth;
    for (ptrdiff_t first = 0; first < s.count; first += 64) {
        uint64_t bits = 0;
        DOWN(t, first, 64, s.count) {
            int matters = 0;
            EACH_PART {
                const vec bound = EXPONENT(s.peaks[s.blocks[t]], s.summaries + 16 * t + 8);
                matters |= REACHES(bound, least[p]);
            }
            bits = 2 * bits + (matters != 0);
        }
        EACH_BIT(bits) listed[tiles++] = (int)first + __builtin_ctzll(bits);
    }
    /* The others give the tops, and their own largest exponents rule out more of them. */
    for (ptrdiff_t at = 0; at < tiles; at++) {
        const float *tile = s.tiles + 64 * (ptrdiff_t)listed[at];
        const double *v = s.v + 8 * s.blocks[listed[at]];
        EACH_PART {
            vec best = EXPONENT(v[0], tile);
            _Pragma("GCC unroll 8") for (int j = 1; j < 8; j++) {
                const vec x = EXPONENT(v[j], tile + 8 * j);
                best = VMAX(x, best);
            }
            PART(terms + 8 * at) = best;
            top[p] = VMAX(best, top[p]);
        }
    }
    EACH_PART least[p] = top[p] - s.depth;
    for (ptrdiff_t first = 0; first < tiles; first += 64) {
        uint64_t bits = 0;
        DOWN(at, first, 64, tiles) {
            int matters = 0;
            EACH_PART matters |= REACHES(PART(terms + 8 * at), least[p]);
            bits = 2 * bits + (matters != 0);
        }
        EACH_BIT(bits) listed[kept++] = listed[first + __builtin_ctzll(bits)];
    }
    for (ptrdiff_t first = 0; first < kept; first += 8) {
        double exponents[64 * 8];
        uint64_t bits = 0;
        DOWN(at, first, 8, kept) {
            const float *tile = s.tiles + 64 * (ptrdiff_t)listed[at];
            const double *v = s.v + 8 * s.blocks[listed[at]];
            _Pragma("GCC unroll 8") for (int j = 7; j >= 0; j--) {
                int matters = 0;
                EACH_PART {
                    const vec x = EXPONENT(v[j], tile + 8 * j);
                    PART(exponents + 64 * (at - first) + 8 * j) = x;
                    matters |= REACHES(x, least[p]);
                }
                bits = 2 * bits + (matters != 0);
            }
        }
        EACH_BIT(bits) {
            const double *x = exponents + 8 * __builtin_ctzll(bits);
            EACH_PART PART(terms + 8 * columns) = PART(x) - top[p];
            columns++;
        }
    }
    EACH_PART PART(tops) = top[p];
    return columns;
}

#undef WIDTH
#undef NAME
#undef WIDEN
#undef VMAX
#undef REACHES
#endif
