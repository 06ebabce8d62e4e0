/* The update of marching.pyx, for eight sources at once and in float32. */

#include <math.h>
#include <string.h>

typedef struct {
    int left, right; /* the face's other vertices */
    double to_left, to_right, cosine, sine;
} Corner;

typedef struct {
    float *lanes;      /* [vertex][source], in units of 1 / scale */
    const int *places; /* PASSED marks a vertex that has left the queue */
    int *improved;     /* where a call lists the vertices to queue, */
    float *nearest;    /* and their least distances */
    float reach;       /* a longer distance stays infinite */
    double scale;
} Lanes;

enum { PASSED = -2 };

typedef int (*PassOn)(const Lanes *, int vertex, const Corner *first, const Corner *last);
typedef float floats __attribute__((vector_size(32), aligned(4), may_alias));
typedef int flags __attribute__((vector_size(32)));

#define INLINE static inline __attribute__((always_inline))
#define CHOOSE(mask, a, b) ((floats)(((mask) & (flags)(a)) | (~(mask) & (flags)(b))))
#define ROOTS(x) _Pragma("omp simd") for (int k = 0; k < 8; k++) ((float *)&x)[k] = sqrtf(x[k])
#define SWAPPED(x, s) \
    ((__typeof__(x)){x[0 ^ s], x[1 ^ s], x[2 ^ s], x[3 ^ s], x[4 ^ s], x[5 ^ s], x[6 ^ s], x[7 ^ s]})

INLINE int update(const Lanes *all, int count, int vertex, int end, double to_end, int target,
                  double to_target, const Corner *corner) {
    floats *lanes = (floats *)all->lanes;
    const floats near = lanes[vertex], old = lanes[target];
    const float length = (float)(all->scale * to_target), edge = (float)(all->scale * to_end);
    floats found = near + length;
    if (all->places[end] == PASSED) {
        const float x = length * (float)corner->cosine, y = length * (float)corner->sine;
        const floats far = lanes[end];
        const floats along = (near - far) * (near + far) * (0.5f / edge) + 0.5f * edge;
        floats depth = (near - along) * (near + along);
        depth = CHOOSE(depth > 0, depth, (floats){0});
        ROOTS(depth);
        const floats crossing = along * y + x * depth;
        floats through = (x - along) * (x - along) + (y + depth) * (y + depth);
        ROOTS(through);
        /* Across a tiny edge, rounding would decide the direction. */
        const flags is_valid = (crossing > 0) & (crossing < edge * (y + depth)) &
                               (through < found) & (near < 1e4f * edge);
        found = CHOOSE(is_valid, through, found);
    }
    const float gain = all->places[target] == PASSED ? 0.999f : 1.0f;
    flags is_better = (found < gain * old) & (found <= all->reach);
    floats least = lanes[target] = CHOOSE(is_better, found, old);
#define FOLD(s)                                                          \
    is_better |= SWAPPED(is_better, s);                                  \
    least = CHOOSE(SWAPPED(least, s) < least, SWAPPED(least, s), least);
    FOLD(4) FOLD(2) FOLD(1)
    all->improved[count] = target;
    all->nearest[count] = least[0];
    return count - is_better[0];
}

/* Updates the neighbours of a vertex. Returns how many times one of them was improved. */
INLINE int pass_on(const Lanes *lanes, int vertex, const Corner *c, const Corner *last) {
    const Lanes all = *lanes;
    int count = 0;
    for (; c < last; c++) {
        count = update(&all, count, vertex, c->left, c->to_left, c->right, c->to_right, c);
        count = update(&all, count, vertex, c->right, c->to_right, c->left, c->to_left, c);
    }
    return count;
}

static int pass_portably(const Lanes *all, int vertex, const Corner *first, const Corner *last) {
    return pass_on(all, vertex, first, last);
}

#ifdef __x86_64__
__attribute__((target("avx2,fma"))) static int pass_by_avx2(
    const Lanes *all, int vertex, const Corner *first, const Corner *last) {
    return pass_on(all, vertex, first, last);
}
#endif

static PassOn pass_on_for(const char *path) {
#ifdef __x86_64__
    if (strcmp(path, "portable")) return pass_by_avx2;
#endif
    return pass_portably;
}
