/* Vector fills of a stream. The bits and uniforms are the same on every instruction set. */
#include "stream.h"
#include "vmath.h"

#define PARTS (FM_GENERATORS / FM_WIDTH)
#define STRETCH 256 /* values that go through all passes together */

typedef struct {
    vu word[4][PARTS];
} generators;

FM_INLINE vu rotate(vu x, int by) { return (x << by) | (x >> (64 - by)); }

FM_INLINE vu next_bits(generators *g, int part) {
    vu *s0 = &g->word[0][part], *s1 = &g->word[1][part];
    vu *s2 = &g->word[2][part], *s3 = &g->word[3][part];
    vu result = rotate(*s0 + *s3, 23) + *s0, shifted = *s1 << 17;
    *s2 ^= *s0;
    *s3 ^= *s1;
    *s1 ^= *s2;
    *s0 ^= *s3;
    *s2 ^= shifted;
    *s3 = rotate(*s3, 45);
    return result;
}

/* The midpoint of one of 2^52 equal cells of (0, 1), from the top bits. */
FM_INLINE vd open_unit(vu bits) { return (vd)((bits >> 12) | 0x3ff0000000000000ull) - (1 - 0x1p-53); }

FM_INLINE vd minus_log_uniform(vu bits) {
    return -v_log_normal(open_unit(bits), v_splat(0), v_splat(0));
}

FM_INLINE void put(void *out, ptrdiff_t at, vd x) { memcpy((char *)out + 8 * at, &x, sizeof x); }

/* Each law below writes n values, a whole number of its groups. Long formulas run in passes of
 * their own, where the CPU can overlap several vectors and the generators need no registers. */
FM_INLINE void bits_groups(generators *g, void *out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i += FM_GENERATORS)
        for (int part = 0; part < PARTS; part++) put(out, i + part * FM_WIDTH, (vd)next_bits(g, part));
}

FM_INLINE void uniform_groups(generators *g, double *out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i += FM_GENERATORS)
        for (int part = 0; part < PARTS; part++)
            v_store(out + i + part * FM_WIDTH, open_unit(next_bits(g, part)));
}

FM_INLINE void exponential_groups(generators *g, double *out, ptrdiff_t n) {
    bits_groups(g, out, n);
    for (ptrdiff_t i = 0; i < n; i += FM_WIDTH) v_store(out + i, minus_log_uniform((vu)v_load(out + i)));
}

#define EACH_PAIR(radius, angle)                                                   \
    for (double *group = out; group < out + n; group += 2 * FM_GENERATORS)         \
        for (double *radius = group, *angle = group + FM_GENERATORS;               \
             radius < group + FM_GENERATORS; radius += FM_WIDTH, angle += FM_WIDTH)

/* Box-Muller. The angle is drawn in one quarter turn, and two spare bits reflect it round the circle. */
FM_INLINE void normal_groups(generators *g, double *out, ptrdiff_t n) {
    bits_groups(g, out, n);
    EACH_PAIR(first, second) v_store(first, 2 * minus_log_uniform((vu)v_load(first)));
    EACH_PAIR(first, second) {
        vd radius = v_sqrt(v_load(first)), sine, cosine;
        vu bits = (vu)v_load(second);
        v_sincos_small(v_line(open_unit(bits), M_PI_2, -M_PI_4), v_splat(-0.0), &sine, &cosine);
        cosine = v_flip_sign(cosine, bits << 52);
        vm swap = v_low_bit(bits >> 10);
        v_store(first, radius * v_select(swap, sine, cosine));
        v_store(second, radius * v_select(swap, cosine, sine));
    }
}

#define DEFINE_FILL(law, type, group)                                       \
    static void fill_##law(fm_stream *stream, type *out, ptrdiff_t n) {     \
        generators g;                                                       \
        memcpy(&g, stream->state, sizeof g);                                \
        const ptrdiff_t whole = n / (group) * (group);                      \
        for (ptrdiff_t i = 0; i < whole; i += STRETCH)                      \
            law##_groups(&g, out + i, whole - i < STRETCH ? whole - i : STRETCH); \
        if (whole < n) {                                                    \
            type last[group];                                               \
            law##_groups(&g, last, group);                                  \
            memcpy(out + whole, last, (size_t)(n - whole) * sizeof(type));  \
        }                                                                   \
        memcpy(stream->state, &g, sizeof g);                                \
    }
DEFINE_FILL(bits, uint64_t, FM_GENERATORS)
DEFINE_FILL(uniform, double, FM_GENERATORS)
DEFINE_FILL(exponential, double, FM_GENERATORS)
DEFINE_FILL(normal, double, 2 * FM_GENERATORS)

const fm_random_kernels FM_TABLE(fm_random) = {fill_bits, fill_uniform, fill_normal, fill_exponential};
