#include "base/vectors.h"

#include "base/simd.h"

#define EACH_VECTOR(i, padded) for (ptrdiff_t i = 0, end = (padded); i < end; i += FM_WIDTH)

/* One pass over the vectors. It adds `used` directions from the `first` on to `out`, with their
 * `weights`, and replaces those by the weights gain[k] v_k' x of the `next` directions after them. */
FM_INLINE void stretch_pass(const fm_metric *metric, ptrdiff_t first, int used, int next, vd *weights,
                            const double *x, double *out) {
    const ptrdiff_t padded = metric->padded;
    const double *rows = metric->rows + first * padded, *later = rows + used * padded;
    const double *from = first ? out : x;
    vd dots[4];
    for (int k = 0; k < next; k++) dots[k] = v_splat(0);
    EACH_VECTOR(i, metric->size) {
        for (int k = 0; k < next; k++) dots[k] = v_fma(v_load(x + i), v_load(later + k * padded + i), dots[k]);
        vd total = v_load(from + i);
        for (int k = 0; k < used; k++) total = v_fma(weights[k], v_load(rows + k * padded + i), total);
        if (used) v_store(out + i, total);
    }
    for (int k = 0; k < next; k++) weights[k] = v_splat(metric->gain[first + used + k] * v_sum(dots[k]));
}

FM_INLINE void stretch_along(const fm_metric *metric, ptrdiff_t first, int count, const double *x, double *out) {
    vd weights[4];
    stretch_pass(metric, first, 0, count, weights, x, out);
    stretch_pass(metric, first, count, 0, weights, x, out);
}

/* out = (I + sum of gain[k] v_k v_k') x, for a rank of one or more. Many long directions do not fit
 * in the first cache. So four are used again while they are there, and the next four arrive meanwhile. */
static void stretch(const fm_metric *metric, const double *x, double *out) {
    ptrdiff_t k = 0;
    if (metric->rank >= 4) {
        vd weights[4];
        stretch_pass(metric, 0, 0, 4, weights, x, out);
        for (; k + 8 <= metric->rank; k += 4) stretch_pass(metric, k, 4, 4, weights, x, out);
        stretch_pass(metric, k, 4, 0, weights, x, out), k += 4;
    }
    if (metric->rank & 2) stretch_along(metric, k, 2, x, out), k += 2;
    if (metric->rank & 1) stretch_along(metric, k, 1, x, out);
}

/* `count` elements of A x from the `first` on, for a triangular A. */
FM_INLINE void rows_times(const fm_metric *metric, ptrdiff_t first, int count, const double *x, double *out) {
    const ptrdiff_t padded = metric->padded;
    const double *rows = metric->rows + first * padded;
    vd totals[8];
    for (int k = 0; k < count; k++) totals[k] = v_splat(0);
    EACH_VECTOR(i, first + count)
        for (int k = 0; k < count; k++) totals[k] = v_fma(v_load(x + i), v_load(rows + k * padded + i), totals[k]);
    for (int k = 0; k < count; k++) out[first + k] = v_sum(totals[k]);
}

/* Adds the share of the same rows in A' x. */
FM_INLINE void add_rows(const fm_metric *metric, ptrdiff_t first, int count, const double *x, double *out) {
    const ptrdiff_t padded = metric->padded;
    const double *rows = metric->rows + first * padded;
    vd weights[8];
    for (int k = 0; k < count; k++) weights[k] = v_splat(x[first + k]);
    EACH_VECTOR(i, first + count) {
        vd total = v_load(out + i);
        for (int k = 0; k < count; k++) total = v_fma(weights[k], v_load(rows + k * padded + i), total);
        v_store(out + i, total);
    }
}

static void triangle_times(const fm_metric *metric, const double *x, double *out) {
    ptrdiff_t row = 0;
    v_store(out + fm_last_vector(metric->size), v_splat(0));
    for (; row + 8 <= metric->size; row += 8) rows_times(metric, row, 8, x, out);
    for (; row < metric->size; row++) rows_times(metric, row, 1, x, out);
}

/* From the last row up, since `triangle_times` has left that end in the cache. */
static void triangle_transposed_times(const fm_metric *metric, const double *x, double *out) {
    ptrdiff_t row = metric->size;
    memset(out, 0, (size_t)metric->padded * sizeof(double));
    while (row % 8) add_rows(metric, --row, 1, x, out);
    while (row) add_rows(metric, row -= 8, 8, x, out);
}

FM_INLINE void copy(double *out, const double *from, ptrdiff_t n) {
    const ptrdiff_t last = fm_last_vector(n);
    EACH_VECTOR(i, last) v_store(out + i, v_load(from + i));
    v_store(out + last, v_keep(v_first(n - last), v_load(from + last)));
}

/* The diagonal metric has loops of its own, which need no call and so no stack frame. */
FM_OUTLINE void drift_correlated(const fm_metric *metric, double step, const fm_phase *from,
                                 fm_phase *to, double *point) {
    const double *scale = metric->scale, *start = from->position;
    const double *force = from->force, *old_momentum = from->momentum;
    double *position = to->position, *momentum = to->momentum, *velocity = metric->scratch;
    const int has_scale = metric->kind != FM_LOW_RANK; /* within its matrix */
    vd whole = v_splat(step), half = v_splat(0.5 * step);
    EACH_VECTOR(i, metric->size)
        v_store(momentum + i, v_fma(half, v_load(force + i), v_load(old_momentum + i)));
    if (metric->kind == FM_TRIANGULAR)
        triangle_times(metric, momentum, velocity);
    else if (metric->kind == FM_DENSE)
        fm_combine_rows(velocity, metric->columns, metric->padded, momentum, 1, metric->size,
                        metric->size);
    else
        stretch(metric, momentum, velocity);
    EACH_VECTOR(i, metric->size) {
        vd factor = has_scale ? whole : whole * v_load(scale + i);
        vd moved = v_fma(factor, v_load(velocity + i), v_load(start + i));
        v_store(point + i, moved);
        v_store(position + i, moved);
    }
}

static void drift(const fm_metric *metric, double step, const fm_phase *from, fm_phase *to,
                  double *point) {
    if (metric->kind != FM_DIAGONAL) {
        drift_correlated(metric, step, from, to, point);
        return;
    }
    const double *scale = metric->scale, *start = from->position;
    const double *force = from->force, *old_momentum = from->momentum;
    double *position = to->position, *momentum = to->momentum;
    vd whole = v_splat(step), half = v_splat(0.5 * step);
    EACH_VECTOR(i, metric->size) {
        vd kicked = v_fma(half, v_load(force + i), v_load(old_momentum + i));
        vd moved = v_fma(whole * v_load(scale + i), kicked, v_load(start + i));
        v_store(point + i, moved);
        v_store(position + i, moved);
        v_store(momentum + i, kicked);
    }
}

/* Applies half a kick to one vector of the momentum, and adds its squares up. */
FM_INLINE vd push(double *momentum, vd half, vd force, vd squares) {
    vd kicked = v_fma(half, force, v_load(momentum));
    v_store(momentum, kicked);
    return v_fma(kicked, kicked, squares);
}

FM_OUTLINE void kick_correlated(const fm_metric *metric, double step, fm_phase *at,
                                const double *slope) {
    double *gradient = at->gradient, *force = at->force, *momentum = at->momentum;
    copy(gradient, slope, metric->size);
    if (metric->kind == FM_TRIANGULAR) {
        triangle_transposed_times(metric, gradient, force);
    } else if (metric->kind == FM_DENSE) {
        fm_combine_rows(force, metric->rows, metric->padded, slope, 1, metric->size, metric->size);
    } else {
        const double *scale = metric->scale;
        double *scaled = metric->scratch;
        EACH_VECTOR(i, metric->size) v_store(scaled + i, v_load(scale + i) * v_load(gradient + i));
        stretch(metric, scaled, force);
    }
    /* A slope that is not finite spreads to the padding, which no new momentum would overwrite. */
    const ptrdiff_t last = fm_last_vector(metric->size);
    v_store(force + last, v_keep(v_first(metric->size - last), v_load(force + last)));
    vd half = v_splat(0.5 * step), squares = {0};
    EACH_VECTOR(i, metric->size) squares = push(momentum + i, half, v_load(force + i), squares);
    at->energy = 0.5 * v_sum(squares) - at->log_density;
}

static void kick(const fm_metric *metric, double step, fm_phase *at, const double *slope) {
    if (metric->kind != FM_DIAGONAL) {
        kick_correlated(metric, step, at, slope);
        return;
    }
    const double *scale = metric->scale;
    double *gradient = at->gradient, *force = at->force, *momentum = at->momentum;
    const ptrdiff_t n = metric->size, last = fm_last_vector(n);
    vd half = v_splat(0.5 * step), squares = {0};
    /* Backwards, so that the one vector with a mask comes before the loop. */
    vd part = v_keep(v_first(n - last), v_load(slope + last));
    for (ptrdiff_t i = last;; part = v_load(slope + i)) {
        vd whitened = v_load(scale + i) * part;
        v_store(gradient + i, part);
        v_store(force + i, whitened);
        squares = push(momentum + i, half, whitened, squares);
        if ((i -= FM_WIDTH) < 0) break;
    }
    at->energy = 0.5 * v_sum(squares) - at->log_density;
}

/* For two or six vectors. The wide forms add several up at once, by transposing. */
FM_INLINE int any_sum_not_positive(const vd *x, int count) {
#if FM_WIDTH == 8
    vd pairs[3];
    for (int k = 0; k < count / 2; k++)
        pairs[k] = _mm512_unpacklo_pd(x[2 * k], x[2 * k + 1]) + _mm512_unpackhi_pd(x[2 * k], x[2 * k + 1]);
#define FOLD(a, b) (vd)(_mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xdd))
    vd first = FOLD(pairs[0], pairs[count > 2]), second = count > 2 ? FOLD(pairs[2], pairs[2]) : first;
    return v_any(v_le(FOLD(first, second), v_splat(0)));
#elif FM_WIDTH == 4
    __m128d least = _mm_set1_pd(1);
#pragma GCC unroll 3
    for (int k = 0; k < count; k += 2) {
        vd pair = _mm256_unpacklo_pd(x[k], x[k + 1]) + _mm256_unpackhi_pd(x[k], x[k + 1]);
        least = _mm_min_pd(_mm256_castpd256_pd128(pair) + _mm256_extractf128_pd(pair, 1), least);
    }
    return _mm_movemask_pd(_mm_cmple_pd(least, _mm_setzero_pd())) != 0;
#else
    int found = 0;
    for (int k = 0; k < count; k++) found |= v_sum(x[k]) <= 0;
    return found;
#endif
}

static int join(const fm_span *older, const fm_span *newer, double *total, ptrdiff_t n) {
    const fm_span a = *older, b = *newer;
    vd dots[6]; /* an initialiser would become `rep stos`, which costs more than the rest */
    dots[0] = dots[1] = dots[2] = dots[3] = dots[4] = dots[5] = v_splat(0);
    if (a.first == a.last) { /* two single points, for which the three checks coincide */
        EACH_VECTOR(i, n) {
            vd first = v_load(a.first + i), last = v_load(b.first + i), sum = first + last;
            v_store(total + i, sum);
            dots[0] = v_fma(sum, first, dots[0]);
            dots[1] = v_fma(sum, last, dots[1]);
        }
        return any_sum_not_positive(dots, 2);
    }
    EACH_VECTOR(i, n) {
        vd a_first = v_load(a.first + i), a_last = v_load(a.last + i), a_total = v_load(a.total + i);
        vd b_first = v_load(b.first + i), b_last = v_load(b.last + i), b_total = v_load(b.total + i);
        vd sum = a_total + b_total, a_and_next = a_total + b_first, b_and_previous = b_total + a_last;
        v_store(total + i, sum);
        dots[0] = v_fma(sum, a_first, dots[0]);
        dots[1] = v_fma(sum, b_last, dots[1]);
        dots[2] = v_fma(a_and_next, a_first, dots[2]);
        dots[3] = v_fma(a_and_next, b_first, dots[3]);
        dots[4] = v_fma(b_and_previous, a_last, dots[4]);
        dots[5] = v_fma(b_and_previous, b_last, dots[5]);
    }
    return any_sum_not_positive(dots, 6);
}

static void combine(double *out, const double *base, double factor, const double *rows,
                    const double *weights, ptrdiff_t count, ptrdiff_t padded) {
    fm_combine_rows(out, rows, padded, weights, 1, count, padded);
    if (base) EACH_VECTOR(i, padded) v_store(out + i, v_fma(v_splat(factor), v_load(out + i), v_load(base + i)));
}

static double dot(const double *a, const double *b, ptrdiff_t n) { return fm_dot(a, b, n); }

static void perturb(double *out, const double *base, double factor, const double *scale,
                    const double *noise, ptrdiff_t n) {
    const ptrdiff_t last = fm_last_vector(n);
#define MOVED(i) v_fma(factor * v_load(scale + i), v_load(noise + i), v_load(base + i))
    EACH_VECTOR(i, last) v_store(out + i, MOVED(i));
    v_store(out + last, v_keep(v_first(n - last), MOVED(last)));
}

static void add_scaled(double *out, double factor, const double *row, ptrdiff_t padded) {
    EACH_VECTOR(i, padded) v_store(out + i, v_fma(v_splat(factor), v_load(row + i), v_load(out + i)));
}

static void rotate(double *a, double *b, double cosine, double sine, ptrdiff_t padded) {
    EACH_VECTOR(i, padded) {
        vd x = v_load(a + i), y = v_load(b + i);
        v_store(a + i, v_fma(v_splat(cosine), x, -sine * y));
        v_store(b + i, v_fma(v_splat(cosine), y, sine * x));
    }
}

/* In tiles of two by two, along the longer side. */
FM_INLINE void transpose_along(double *out, ptrdiff_t out_stride, const double *from, ptrdiff_t stride,
                               ptrdiff_t count, int is_tall) {
    typedef double pair __attribute__((vector_size(16), aligned(8)));
    for (; count >= 2; count -= 2, from += is_tall ? 2 * stride : 2, out += is_tall ? 2 : 2 * out_stride) {
        const pair upper = *(const pair *)from, lower = *(const pair *)(from + stride);
        *(pair *)out = (pair){upper[0], lower[0]};
        *(pair *)(out + out_stride) = (pair){upper[1], lower[1]};
    }
}

static void transpose(double *out, ptrdiff_t out_stride, const double *from, ptrdiff_t stride,
                      ptrdiff_t rows, ptrdiff_t columns) {
    if ((rows == 1 && out_stride == 1) || (columns == 1 && stride == 1)) {
        memcpy(out, from, (size_t)(rows * columns) * sizeof(double));
        return;
    }
    if (rows > columns)
        for (ptrdiff_t j = 0; j + 1 < columns; j += 2)
            transpose_along(out + j * out_stride, out_stride, from + j, stride, rows, 1);
    else
        for (ptrdiff_t i = 0; i + 1 < rows; i += 2)
            transpose_along(out + i, out_stride, from + i * stride, stride, columns, 0);
    if (rows % 2)
#pragma GCC unroll 4
        for (ptrdiff_t j = 0; j < columns; j++) out[j * out_stride + rows - 1] = from[(rows - 1) * stride + j];
    if (columns % 2)
#pragma GCC unroll 4
        for (ptrdiff_t i = 0; i < rows; i++) out[(columns - 1) * out_stride + i] = from[i * stride + columns - 1];
}

static void add_moments(double *sums, const double *x, const double *x_origin, const double *g,
                        const double *g_origin, ptrdiff_t padded) {
    EACH_VECTOR(i, padded) {
        vd d = v_load(x + i) - v_load(x_origin + i), e = v_load(g + i) - v_load(g_origin + i);
        vd terms[5] = {d, e, d * d, e * e, d * e};
        for (int k = 0; k < 5; k++) v_store(sums + k * padded + i, v_load(sums + k * padded + i) + terms[k]);
    }
}

const fm_vector_kernels FM_TABLE(fm_vectors) = {
    drift, kick, join, combine, dot, copy, add_scaled, perturb, rotate, transpose, add_moments};
