/* Products with 8 x 8 tiles whose entries are the upper halves of doubles. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef struct {
    const uint32_t *tiles; /* [tile][column][row] */
    const int *blocks, *listed;
    const double *factors; /* one for each listed tile */
    const double *x;
    ptrdiff_t count;
    double nudge; /* entries are raised to the power 1 + nudge, to first order */
} TileList;

typedef void (*AddProducts)(const TileList *, double *sums);

/* Lists the places of the values in (low, high], and returns their number. It may read and list
 * the values up to the next multiple of 4. */
typedef ptrdiff_t (*ListBetween)(const double *, ptrdiff_t, double low, double high, int *listed);

typedef struct {
    AddProducts add_products;
    ListBetween list_between;
} ProductOps;

typedef double quad __attribute__((vector_size(32)));
typedef uint64_t words __attribute__((vector_size(32), aligned(4), may_alias));

/* The bits of an entry are its logarithm to within 0.04, and to within far less on average. */
#define ROUGH_LOG(half) (((half) * 0x1p-20 - 1022.9427) * 0.6931471805599453)
#define AS_NUMBERS(halves) ((quad)((halves) | 0x4330000000000000) - 0x1p52)
#define NUDGED(x) \
    (is_nudged ? (quad)(x) * (1 + list->nudge * ROUGH_LOG(AS_NUMBERS((x) >> 32))) : (quad)(x))
#define INLINE static inline __attribute__((always_inline))

/* A 64-bit word holds two rows' entries, so a shift and a mask widen all eight. */
INLINE void add_tiles(const TileList *list, double *sums, const int is_nudged) {
    const int odd = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;
    quad low_sums = {0}, high_sums = {0};
    for (ptrdiff_t at = 0; at < list->count; at++) {
        const words *tile = (const words *)list->tiles + 8 * (ptrdiff_t)list->listed[at];
        const double *x = list->x + 8 * list->blocks[list->listed[at]];
        if (at + 3 < list->count) {
            const char *later = (const char *)(list->tiles + 64 * (ptrdiff_t)list->listed[at + 3]);
            _Pragma("GCC unroll 4") for (int line = 0; line < 4; line++)
                __builtin_prefetch(later + 64 * line);
        }
        quad low = {0}, high = {0};
        _Pragma("GCC unroll 8") for (int j = 0; j < 8; j++) {
            low += NUDGED(tile[j] << 32) * x[j];
            high += NUDGED(tile[j] & 0xffffffff00000000) * x[j];
        }
        low_sums += low * list->factors[at];
        high_sums += high * list->factors[at];
    }
    for (int k = 0; k < 4; k++) {
        sums[2 * k + odd] += high_sums[k];
        sums[2 * k + !odd] += low_sums[k];
    }
}

INLINE void add_products(const TileList *list, double *sums) {
    if (list->nudge) add_tiles(list, sums, 1);
    else add_tiles(list, sums, 0);
}

static void add_portably(const TileList *list, double *sums) { add_products(list, sums); }

static ptrdiff_t list_portably(const double *x, ptrdiff_t n, double low, double high, int *listed) {
    ptrdiff_t count = 0;
    for (int t = 0; t < n; t++) {
        listed[count] = t;
        count += (x[t] > low) & (x[t] <= high);
    }
    return count;
}

#ifdef __x86_64__
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,fma"))) static

AVX2 void add_by_avx2(const TileList *list, double *sums) { add_products(list, sums); }

AVX2 ptrdiff_t list_by_avx2(const double *x, ptrdiff_t n, double low, double high, int *listed) {
    ptrdiff_t count = 0;
    for (int first = 0; first < n; first += 64) {
        uint64_t bits = 0;
        for (int t = 0; t < 64 && first + t < n; t += 4) {
            const quad four = _mm256_loadu_pd(x + first + t);
            bits |= (uint64_t)_mm256_movemask_pd((quad)((four > low) & (four <= high))) << t;
        }
        for (; bits; bits &= bits - 1) listed[count++] = first + __builtin_ctzll(bits);
    }
    return count;
}
#endif

static ProductOps product_ops_for(const char *path) {
#ifdef __x86_64__
    if (strcmp(path, "portable")) return (ProductOps){add_by_avx2, list_by_avx2};
#endif
    return (ProductOps){add_portably, list_portably};
}
