/* Vectors of WIDTH doubles, with exp and log. Needs GCC or Clang. */

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef unsigned long long bits __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define PARTS (BLOCK / WIDTH)
#define UNROLL _Pragma("GCC unroll 8")
#define EACH_PART(p) UNROLL for (int p = 0; p < PARTS; p++)
#define AT(pointer) (*(vec *)(pointer))
#define PART(pointer, p) AT((pointer) + (p) * WIDTH)

#define LN2 0.6931471805599453
#define ROUNDER (0x1.8p52 + 1023.0) /* adding it leaves a biased exponent in the low bits */

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec keep(bits mask, vec x) { return (vec)(mask & (bits)x); }
INLINE vec choose(bits mask, vec a, vec b) { return (vec)((mask & (bits)a) | (~mask & (bits)b)); }
INLINE bits above(vec a, vec b) { return (bits)(a > b); }
INLINE vec vabs(vec x) { return (vec)((bits)x & 0x7fffffffffffffffULL); }

#ifndef VMAX
#define VMAX(a, b) choose(above(a, b), a, b)
#define VMIN(a, b) choose(above(b, a), a, b)
#define ANY(mask) (((mask)[0] | (mask)[1]) != 0)
#define VSQRT(x) ((vec){sqrt((x)[0]), sqrt((x)[1])})
#endif
/* Both give b if either is NaN. */
INLINE vec vmax(vec a, vec b) { return VMAX(a, b); }
INLINE vec vmin(vec a, vec b) { return VMIN(a, b); }
INLINE int any(bits mask) { return ANY(mask); }
INLINE vec vsqrt(vec x) { return VSQRT(x); }

/* Swaps the lanes that are `step` apart, for a constant power of 2. */
INLINE vec exchanged(vec x, const int step) {
    vec other;
    UNROLL for (int lane = 0; lane < WIDTH; lane++) other[lane] = x[lane ^ step];
    return other;
}

INLINE double lane_sum(vec x) {
    double sum = x[0];
    UNROLL for (int lane = 1; lane < WIDTH; lane++) sum += x[lane];
    return sum;
}

INLINE double lane_max(vec x) {
    double top = x[0];
    UNROLL for (int lane = 1; lane < WIDTH; lane++) top = x[lane] > top ? x[lane] : top;
    return top;
}

INLINE vec block_max(const double *x) {
    vec top = AT(x);
    UNROLL for (int p = 1; p < PARTS; p++) top = vmax(top, PART(x, p));
    return top;
}

/* A polynomial is one long chain of dependent operations, which leaves the core mostly idle. So
 * exp and log work on `count` <= CHAINS vectors at once, a step at a time. */
#define CHAINS 4
#define EACH(c) UNROLL for (int c = 0; c < count; c++)

/* Leaves exp(x) as (x * r + 1) * scale, where the scale is a power of 2, or 0 at the floor. */
INLINE void exp_factors(vec *x, vec *r, vec *scale, const int count, double floor) {
    static const double terms[] = {2.7620201591031547e-07, 2.7557268276905696e-06,
                                   2.4801521057868204e-05, 0.00019841269863171557,
                                   0.0013888888917367081,  0.008333333333330039,
                                   0.041666666666623824,   0.16666666666666669,
                                   0.5000000000000001,     1.0};
    EACH(c) scale[c] = x[c] * 1.4426950408889634 + ROUNDER;
    EACH(c) {
        const vec n = scale[c] - ROUNDER;
        const bits kept = above(x[c], splat(floor));
        r[c] = keep(kept, (x[c] - n * 6.93147180369123816490e-01) - n * 1.90821492927058770002e-10);
        scale[c] = keep(kept, (vec)((bits)scale[c] << 52));
    }
    EACH(c) x[c] = splat(2.5100472505694996e-08);
    _Pragma("GCC unroll 10") for (int t = 0; t < 10; t++) EACH(c) x[c] = x[c] * r[c] + terms[t];
}

/* The same as (x + 1) * scale, from which expm1 follows without cancellation. */
INLINE void exp_parts(vec *x, vec *scale, const int count, double floor) {
    vec r[CHAINS];
    exp_factors(x, r, scale, count, floor);
    EACH(c) x[c] *= r[c];
}

/* exp(x) for x < 709, and 0 unless x > floor >= -707. A Chebyshev fit, good to 2 ulp. */
INLINE void exp_each(vec *x, const int count, double floor) {
    vec scale[CHAINS], r[CHAINS];
    exp_factors(x, r, scale, count, floor);
    EACH(c) x[c] = (x[c] * r[c] + 1.0) * scale[c];
}

INLINE vec vexp(vec x, double floor) {
    exp_each(&x, 1, floor);
    return x;
}

/* Splits a normal x into 2^exponent times a mantissa in [sqrt(1/2), sqrt(2)). */
INLINE vec mantissa(vec x, vec *exponent) {
    bits biased = ((bits)x + 0x00095f619980c433ULL) >> 52;
    *exponent = (vec)(biased | 0x4330000000000000ULL) - (0x1p52 + 1023.0);
    return (vec)((bits)x - ((biased - 1023) << 52));
}

/* (atanh(s) / s - 1) / s^2, given z = s^2 <= ATANH_REACH. */
#define ATANH_REACH 0.02945
INLINE vec atanh_tail(vec z) {
    vec z2 = z * z;
    vec even = (0.07308518774395825 * z2 + 0.09091445278347801) * z2 + 0.14285714313047945;
    vec odd = (0.0766583701508393 * z2 + 0.1111110555757208) * z2 + 0.1999999999994962;
    return (even * z + odd) * z + 0.3333333333333335;
}

/* ln(x) for a normal x, and -inf for 0. */
INLINE void log_each(vec *x, const int count) {
    vec exponent[CHAINS], s[CHAINS], tail[CHAINS];
    EACH(c) {
        const vec m = mantissa(x[c], &exponent[c]);
        exponent[c] = choose(above(x[c], splat(0.0)), exponent[c], splat(-INFINITY));
        s[c] = (m - 1.0) / (m + 1.0);
    }
    EACH(c) tail[c] = atanh_tail(s[c] * s[c]);
    EACH(c) x[c] = exponent[c] * LN2 + (s[c] + s[c]) * (s[c] * s[c] * tail[c] + 1.0);
}

INLINE vec vlog(vec x) {
    log_each(&x, 1);
    return x;
}
