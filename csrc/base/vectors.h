/* Vector arithmetic for the samplers. Arrays are padded with zeros to a multiple of eight. */
#ifndef FM_VECTORS_H
#define FM_VECTORS_H

#include <stddef.h>

#include "base/isa.h"

enum { FM_DIAGONAL, FM_LOW_RANK, FM_DENSE, FM_TRIANGULAR };

/* A factor A of the inverse mass matrix A A'. Momenta are whitened, so their law is N(0, I).
 * Diagonal: A = diag(scale). Low rank: A = diag(scale) (I + sum of gain[k] v_k v_k'), with the v_k
 * in the rows of `rows`. Dense: `rows` holds A and `columns` its transpose. Triangular: `rows` holds a
 * lower triangular A, which is a quarter of the memory to read. */
typedef struct {
    int kind;
    ptrdiff_t size, padded, rank;
    double *scale, *gain, *rows, *columns, *scratch; /* scratch holds 3 * padded */
} fm_metric;

/* A point in phase space. `force` is the whitened gradient, A' gradient. */
typedef struct {
    double *position, *momentum, *gradient, *force;
    double log_density, energy;
} fm_phase;

/* Consecutive leapfrog points: the momenta at both ends and the sum of all momenta. */
typedef struct {
    const double *first, *last, *total;
} fm_span;

typedef struct {
    /* The leapfrog step up to the gradient: half a kick and a whole drift. `to` may be `from`. The
     * new position also goes to `point`, where the density reads it. */
    void (*drift)(const fm_metric *, double step, const fm_phase *from, fm_phase *to, double *point);
    /* The rest of it: takes the gradient from `slope`, which needs no zero padding and may be the
     * phase's own, sets force and energy, and applies half a kick. */
    void (*kick)(const fm_metric *, double step, fm_phase *at, const double *slope);
    /* Writes the momentum sum of two adjacent spans. True if they turn back, alone or across the join. */
    int (*join)(const fm_span *older, const fm_span *newer, double *total, ptrdiff_t n);
    /* out = the sum of `count` rows times their weights; with a base, out = base + factor * that. */
    void (*combine)(double *out, const double *base, double factor, const double *rows,
                    const double *weights, ptrdiff_t count, ptrdiff_t padded);
    /* Needs no zero padding, but may read a vector past the ends. */
    double (*dot)(const double *a, const double *b, ptrdiff_t n);
    /* Copies n elements, and zeros the rest of the last vector. */
    void (*copy)(double *out, const double *from, ptrdiff_t n);
    void (*add_scaled)(double *out, double factor, const double *row, ptrdiff_t padded);
    /* out = base + factor * scale * noise, for n elements; zeros the rest of the last vector. */
    void (*perturb)(double *out, const double *base, double factor, const double *scale,
                    const double *noise, ptrdiff_t n);
    /* (a, b) = (cosine a - sine b, sine a + cosine b) */
    void (*rotate)(double *a, double *b, double cosine, double sine, ptrdiff_t padded);
    /* Of a (rows, columns) matrix. It needs no padding, and touches none. */
    void (*transpose)(double *out, ptrdiff_t out_stride, const double *from, ptrdiff_t stride,
                      ptrdiff_t rows, ptrdiff_t columns);
    /* Adds d, e, d^2, e^2 and d e to five rows of sums, for d = x - x_origin, e = g - g_origin. */
    void (*add_moments)(double *sums, const double *x, const double *x_origin, const double *g,
                        const double *g_origin, ptrdiff_t padded);
} fm_vector_kernels;

FM_DECLARE_TABLES(fm_vector_kernels, fm_vectors);

#endif
