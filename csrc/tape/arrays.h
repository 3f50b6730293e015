/* Tape instructions that reduce or scan arrays, or fill them with random numbers. */
#include "tape/tape.h"
#include "base/vmath.h"

#define UNUSED __attribute__((unused))
#define RUN_OP(name) \
    void run_##name(const fm_instruction *in, UNUSED fm_stream *stream, UNUSED const fm_host *host)
#define ARRAY_OP(name) FM_OUTLINE RUN_OP(name)
#define INLINE_OP(name) FM_INLINE RUN_OP(name)

FM_INLINE vd operand(const double *from, int is_array, ptrdiff_t i) {
    return is_array ? v_load(from + i) : v_splat(*from);
}

/* For recurrences, which wait for each result: half the latency of v_tanh. Near zero it is the
 * eighth convergent of Lambert's continued fraction, as a correction to x. */
FM_INLINE double s_tanh(double x) {
    if (fabs(x) > 0.625) return copysign(1 - 2 / (exp(2 * s_minimum(fabs(x), 40)) + 1), x);
    const double z = x * x, square = z * z;
    const double above = s_fma(square, z + 594, s_fma(z, 45045, 675675));
    const double below = s_fma(square, s_fma(z, z + 630, 51975), s_fma(z, 945945, 2027025));
    return x == 0 ? x : s_fma(-x * z, above / below, x);
}

FM_INLINE void finish_reduction(const fm_instruction *in, double total) {
    *in->out = in->flags & FM_ACCUMULATE ? *in->out + total : total;
}

FM_INLINE void copy_exactly(double *out, const double *from, ptrdiff_t n) {
    ptrdiff_t i = 0;
    for (; i + FM_WIDTH <= n; i += FM_WIDTH) v_store(out + i, v_load(from + i));
    if (i < n) v_store_first(out + i, v_load(from + i), n - i);
}

/* out += factor * row, touching nothing past the n elements of out. */
FM_INLINE void add_multiple(double *out, double factor, const double *row, ptrdiff_t n) {
    ptrdiff_t i = 0;
    for (; i + FM_WIDTH <= n; i += FM_WIDTH)
        v_store(out + i, v_fma(v_splat(factor), v_load(row + i), v_load(out + i)));
    if (i < n) v_store_first(out + i, v_fma(v_splat(factor), v_load(row + i), v_load(out + i)), n - i);
}

/* A copy into the middle of an array, where the padding of `copy` would do harm. */
INLINE_OP(move) { copy_exactly(in->out, in->a, in->n); }

/* Small models are full of these, so they cost no call. */
INLINE_OP(sum) { finish_reduction(in, fm_sum(in->a, in->n)); }

INLINE_OP(dot) { finish_reduction(in, fm_dot(in->a, in->b, in->n)); }

/* In each lane, the sum of the logarithms of `count` vectors that lie `step` apart; of the last one,
 * only `filled` lanes count. It takes one logarithm of a product, and adds the exponents up apart. */
FM_INLINE vd sum_of_logs(const double *a, ptrdiff_t step, ptrdiff_t count, ptrdiff_t filled) {
    vd product = v_splat(1), exponents = {0}, others = {0}, exponent;
    for (ptrdiff_t k = 1; k <= count; k++, a += step) {
        vd x = v_load(a);
        if (filled < FM_WIDTH && k == count) x = v_select(v_first(filled), x, v_splat(1));
        vm unusual = ~v_positive_normal(x);
        if (__builtin_expect(v_any(unusual), 0)) {
            others += v_keep(unusual, v_log_anywhere(x));
            x = v_select(unusual, v_splat(1), x);
        }
        product *= v_split(x, &exponent);
        exponents += exponent;
        if (k % 512 == 0) {
            product = v_split(product, &exponent);
            exponents += exponent;
        }
    }
    return v_log_normal(product, exponents, v_splat(0)) + others;
}

ARRAY_OP(sum_log) {
    ptrdiff_t count = (in->n + FM_WIDTH - 1) / FM_WIDTH, filled = in->n - (count - 1) * FM_WIDTH;
    finish_reduction(in, v_sum(sum_of_logs(in->a, FM_WIDTH, count, filled)));
}

/* out = the sum of the rows of a, or of their products with those of b. Eight columns at a time. */
FM_INLINE void add_up_rows(double *out, const double *a, const double *b, ptrdiff_t rows,
                           ptrdiff_t width) {
    for (ptrdiff_t column = 0; column < width; column += 8) {
        vd total[8 / FM_WIDTH] = {{0}};
        for (ptrdiff_t at = column; at < rows * width; at += width)
            for (int k = 0; k < 8 / FM_WIDTH; k++) {
                vd x = v_load(a + at + k * FM_WIDTH);
                total[k] = b ? v_fma(x, v_load(b + at + k * FM_WIDTH), total[k]) : total[k] + x;
            }
        for (int k = 0; k < 8 / FM_WIDTH; k++) v_store(out + column + k * FM_WIDTH, total[k]);
    }
}

/* Reduces the middle axis of a, whose shape is (n, dims[0], dims[1]). */
FM_INLINE void reduce_middle(const fm_instruction *in, int largest) {
    ptrdiff_t count = in->dims[0], inner = in->dims[1];
    for (ptrdiff_t outer = 0; outer < in->n; outer++) {
        const double *a = in->a + outer * count * inner;
        if (!largest && inner && inner % 8 == 0) {
            add_up_rows(in->out + outer * inner, a, NULL, count, inner);
        } else if (inner > 1) {
            for (ptrdiff_t i = 0; i < inner; i += FM_WIDTH) {
                vd total = v_load(a + i);
                for (ptrdiff_t k = 1; k < count; k++) {
                    vd x = v_load(a + k * inner + i);
                    total = largest ? v_maximum(total, x) : total + x;
                }
                v_store(in->out + outer * inner + i, total);
            }
        } else if (!largest && count >= FM_WIDTH) {
            in->out[outer] = fm_sum(a, count);
        } else {
            double total = a[0];
            ptrdiff_t k = 1;
            if (largest && count >= 4 * FM_WIDTH) {
                vd top = v_load(a + count - FM_WIDTH);
                for (k = 0; k + FM_WIDTH <= count; k += FM_WIDTH) top = v_maximum(top, v_load(a + k));
                for (int lane = 0; lane < FM_WIDTH; lane++) total = s_maximum(total, top[lane]);
            }
            for (; k < count; k++) total = largest ? s_maximum(total, a[k]) : total + a[k];
            in->out[outer] = total;
        }
    }
}

ARRAY_OP(reduce_sum) { reduce_middle(in, 0); }

ARRAY_OP(reduce_max) { reduce_middle(in, 1); }

/* Running sums along the middle axis of shape (n, dims[0], dims[1]); backwards if dims[2]. */
ARRAY_OP(cumsum) {
    ptrdiff_t count = in->dims[0], inner = in->dims[1], step = in->dims[2] ? -inner : inner;
    for (ptrdiff_t outer = 0; outer < in->n; outer++) {
        ptrdiff_t at = (outer * count + (in->dims[2] ? count - 1 : 0)) * inner;
        if (inner == 1) {
            double total = 0;
            for (ptrdiff_t k = 0; k < count; k++, at += step) in->out[at] = total += in->a[at];
            continue;
        }
        for (ptrdiff_t k = 0; k < count; k++, at += step) {
            copy_exactly(in->out + at, in->a + at, inner);
            if (k) add_multiple(in->out + at, 1, in->out + at - step, inner);
        }
    }
}

/* Goes on from the first element, in that direction. With one moderate factor for all, two steps
 * are taken at once, which halves the time spent waiting for the last result. */
FM_INLINE void recur_along(double *out, const double *a, ptrdiff_t a_step, const double *b,
                           ptrdiff_t step, ptrdiff_t n) {
    double y = *out = *b;
    ptrdiff_t i = 1;
    if (!a_step && fabs(*a) <= 2 && fabs(*a) > 1e-3)
        for (const double factor = *a, square = factor * factor; i + 1 < n; i += 2) {
            const double first = b[i * step], second = b[(i + 1) * step];
            out[i * step] = s_fma(factor, y, first);
            out[(i + 1) * step] = y = s_fma(square, y, s_fma(factor, first, second));
        }
    for (; i < n; i++) {
        double factor = a[(i - (step < 0)) * a_step];
        /* An adjoint that is exactly zero stays so, even where the factor is not finite. */
        if (step < 0 && __builtin_expect(!(fabs(factor) < INFINITY), 0) && y == 0) factor = 0;
        out[i * step] = y = s_fma(factor, y, b[i * step]);
    }
}

/* out[i] = a[i] out[i - 1] + b[i], or its transpose if dims[1]. a holds dims[0] numbers: n or 1. */
ARRAY_OP(recur) {
    const ptrdiff_t n = in->n, last = n > 1 ? n - 1 : 0, stride = in->dims[0] > 1;
    if (in->dims[1])
        recur_along(in->out + last, in->a + last * stride, -stride, in->b + last, -1, n);
    else
        recur_along(in->out, in->a, stride, in->b, 1, n);
}

#define DRAW_OP(law)                                                               \
    ARRAY_OP(draw_##law) {                                                         \
        if (in->n >= 16)                                                           \
            stream->fill->law(stream, in->out, in->n);                             \
        else                                                                       \
            for (ptrdiff_t i = 0; i < in->n; i++) in->out[i] = fm_##law(stream);   \
    }
DRAW_OP(uniform)
DRAW_OP(normal)
DRAW_OP(exponential)
