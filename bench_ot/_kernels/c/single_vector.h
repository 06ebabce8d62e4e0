/* Vectors of 2 * WIDTH floats, with exp. */

typedef float fvec __attribute__((vector_size(8 * WIDTH), aligned(4), may_alias));
typedef unsigned fbits __attribute__((vector_size(8 * WIDTH), aligned(4), may_alias));
typedef float fhalf __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));

#define FWIDTH (2 * WIDTH)
#define FAT(pointer) (*(fvec *)(pointer))
#define FPART(pointer, p) FAT((pointer) + (p) * FWIDTH)

INLINE fvec fsplat(float x) { return x - (fvec){0}; }
INLINE fvec fkeep(fbits mask, fvec x) { return (fvec)(mask & (fbits)x); }
INLINE fbits fabove(fvec a, fvec b) { return (fbits)(a > b); }

#ifndef FMAX
#define FMAX(a, b) ((fvec)((fabove(a, b) & (fbits)(a)) | (~fabove(a, b) & (fbits)(b))))
#define FANY(mask) any((bits)(mask))
#define WIDEN(x) __builtin_convertvector(x, vec)
#endif
INLINE fvec fvmax(fvec a, fvec b) { return FMAX(a, b); }
INLINE int fany(fbits mask) { return FANY(mask); }
INLINE vec widened(const float *x) { return WIDEN(*(const fhalf *)x); }
INLINE void store_narrowed(float *out, vec x) { *(fhalf *)out = __builtin_convertvector(x, fhalf); }

/* exp(x) for x < 88, and 0 unless x > floor >= -87. It is good to 2 ulp. */
INLINE void fexp_each(fvec *x, const int count, float floor) {
    static const float terms[] = {0.00836871099f, 0.041668389f, 0.166665211f, 0.49999994f,
                                  1.0f, 1.0f};
    const float rounder = 0x1.8p23f + 127.0f;
    fvec scale[CHAINS], r[CHAINS];
    EACH(c) scale[c] = x[c] * 1.44269504f + rounder;
    EACH(c) {
        const fvec n = scale[c] - rounder;
        const fbits kept = fabove(x[c], fsplat(floor));
        r[c] = fkeep(kept, (x[c] - n * 0.693359375f) + n * 2.12194440e-4f);
        scale[c] = fkeep(kept, (fvec)((fbits)scale[c] << 23));
    }
    EACH(c) x[c] = fsplat(0.00138146104f);
    UNROLL for (int t = 0; t < 6; t++) EACH(c) x[c] = x[c] * r[c] + terms[t];
    EACH(c) x[c] *= scale[c];
}
