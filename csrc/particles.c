/* Nothing here prefetches: past the end of an array, each try would cost a walk of the page table. */
#include "particles.h"

#include "vmath.h"

/* Runs the statements for i = 0, FM_WIDTH, ..., with the number of valid lanes in `filled`. */
#define EACH_PART(n, ...)                                                        \
    do {                                                                         \
        ptrdiff_t i = 0;                                                         \
        for (const ptrdiff_t filled = FM_WIDTH; i + filled <= (n); i += filled) { \
            __VA_ARGS__                                                          \
        }                                                                        \
        const ptrdiff_t filled = (n) - i;                                        \
        if (filled > 0) {                                                        \
            __VA_ARGS__                                                          \
        }                                                                        \
    } while (0)

FM_INLINE vd load_part(const double *from, ptrdiff_t filled, double rest) {
    if (filled == FM_WIDTH) return v_load(from);
#if FM_WIDTH == 8
    return _mm512_mask_loadu_pd(v_splat(rest), v_first(filled), from);
#else
    vd x = v_splat(rest);
    for (ptrdiff_t lane = 0; lane < filled; lane++) x[lane] = from[lane];
    return x;
#endif
}

FM_INLINE void store_part(double *to, vd x, ptrdiff_t filled) {
    if (filled == FM_WIDTH)
        v_store(to, x);
    else
        v_store_first(to, x, filled);
}

/* EACH_SHIFT applies X to the vector moved up by 1, 2, 4, ... lanes, with zeros coming in. */
#if FM_WIDTH == 8
#define MOVED(x, by) (vd) _mm512_alignr_epi64((__m512i)(x), _mm512_setzero_si512(), 8 - (by))
#define EACH_SHIFT(X, x) (x = X(x, MOVED(x, 1)), x = X(x, MOVED(x, 2)), x = X(x, MOVED(x, 4)))
FM_INLINE vd last_lane(vd x) { return _mm512_permutexvar_pd(_mm512_set1_epi64(7), x); }
FM_INLINE int count_true(vm m) { return __builtin_popcount(m); }
#else
#if FM_WIDTH == 4
#define EACH_SHIFT(X, x)                                                       \
    (x = X(x, _mm256_blend_pd(_mm256_permute4x64_pd(x, 0x90), v_splat(0), 1)), \
     x = X(x, _mm256_permute2f128_pd(x, x, 0x08)))
FM_INLINE int count_true(vm m) { return __builtin_popcount(v_any(m)); }
#else
#define EACH_SHIFT(X, x) (x = X(x, ((vd){0, x[0]})))
FM_INLINE int count_true(vm m) { return (int)-(m[0] + m[1]); }
#endif
FM_INLINE vd last_lane(vd x) { return v_splat(x[FM_WIDTH - 1]); }
#endif

FM_INLINE vd plus(vd a, vd b) { return a + b; }
FM_INLINE vd plus_integer(vd a, vd b) { return (vd)((vu)a + (vu)b); }
FM_INLINE int exponent_above(double x) { return 64 - __builtin_clzll((uint64_t)x); }

FM_INLINE double largest_lane(vd x) {
    double top = x[0];
    for (int lane = 1; lane < FM_WIDTH; lane++) top = x[lane] > top ? x[lane] : top;
    return top;
}

static double total(const double *weights, ptrdiff_t n) {
    vd sum = {0}, other = {0};
    vm negative = {0};
    EACH_PART(n, vd w = load_part(weights + i, filled, 0), next = other + w;
              negative |= v_lt(w, v_splat(0)); other = sum; sum = next;);
    return v_any(negative) ? NAN : v_sum(sum + other);
}

static double peak(const double *logs, ptrdiff_t n) {
    vd top = v_splat(-INFINITY);
    vm undefined = {0};
    EACH_PART(n, vd x = load_part(logs + i, filled, -INFINITY); undefined |= v_ne(x, x);
              top = v_larger(top, x););
    return v_any(undefined) ? NAN : largest_lane(top);
}

static void exponentiate(double *out, const double *logs, double top, ptrdiff_t n) {
    if (top == -INFINITY) top = 0;
    /* Weights this small count for nothing, and their squares would be slow subnormals. */
    EACH_PART(n, vd x = load_part(logs + i, filled, -INFINITY) - top;
              vm counts = v_lt(v_splat(-300), x);
              v_store(out + i, v_keep(counts, v_exp_moderate(v_larger(v_splat(-300), x)))););
}

static void positions(double *out, const double *weights, ptrdiff_t n, double scale, double origin,
                      double bound) {
    const vd rounder = v_splat((double)((int64_t)1 << exponent_above(bound + 1)));
    vd before = (origin + rounder) - rounder;
    EACH_PART(n, vd w = v_fma(load_part(weights + i, filled, 0), v_splat(scale), rounder) - rounder;
              vd running = w; EACH_SHIFT(plus, running);
              v_store(out + i, before + (running - w)); before += last_lane(running););
}

static void split(double *wholes, double *fractions, const double *weights, ptrdiff_t n,
                  double scale) {
    /* A count that rounding left just short of a whole number is that number. */
    EACH_PART(n, vd x = load_part(weights + i, filled, 0) * scale;
              vd whole = v_floor(x * (1 + 0x1p-42)); v_store(wholes + i, whole);
              v_store(fractions + i, v_larger(v_splat(0), x - whole)););
}

/* Volatile, or GCC would spell each product out in dozens of shifts and additions. */
static const volatile uint64_t mixers[3] = {0x9e3779b97f4a7c15ull, 0xbf58476d1ce4e5b9ull,
                                            0x94d049bb133111ebull};

/* The top bits of fm_stratum_uniform. */
FM_INLINE vu stratum_points(uint64_t seed, vu k, int bits) {
    vu x = seed + k * mixers[0];
    x = (x ^ (x >> 30)) * mixers[1];
    x = (x ^ (x >> 27)) * mixers[2];
    return (x ^ (x >> 31)) >> (64 - bits);
}

/* As `positions`, but in fixed point, where rounding down to a stratum is a shift. */
static void count_strata(int64_t *out, const double *weights, ptrdiff_t n, double scale, double edge,
                         double u, uint64_t seed, int64_t first, int64_t most) {
    const int exponent = exponent_above((double)most + 3), bits = 52 - exponent;
    const int64_t stratum = (int64_t)edge, one = (int64_t)1 << bits;
    const vd rounder = v_splat((double)((int64_t)1 << exponent));
    vi before = (vi){0} + (int64_t)((edge - (double)stratum) * (double)one);
    /* A position, plus this, less its stratum's point, has the points below it as its whole part. The
     * margin keeps that positive, whatever the rounding. */
    const int64_t margin = 4, lift = (stratum - first + margin) * one + one - 1;
    const int64_t offset = (int64_t)(u * (double)one);
    EACH_PART(
        n, vi w = (vi)v_fma(load_part(weights + i, filled, 0), v_splat(scale), rounder) - (vi)rounder;
        vd running = (vd)w; EACH_SHIFT(plus_integer, running);
        vi place = before + ((vi)running - w), count; before += (vi)last_lane(running);
        if (u < 0) {
            vu k = ((vu)place >> bits) + (uint64_t)stratum;
            count = place + lift - (vi)stratum_points(seed, k, bits);
        } else count = place + (lift - offset);
        count = (vi)((vu)count >> bits) - margin; memcpy(out + i, &count, sizeof count););
    for (ptrdiff_t i = 0; i < n && out[i] < 0; i++) out[i] = 0;
    for (ptrdiff_t i = n - 1; i >= 0 && out[i] > most; i--) out[i] = most;
}

/* Marks each parent's first offspring, and takes a running maximum; in 16 bits, eight at a time. */
static void expand(int64_t *out, ptrdiff_t count, const int64_t *starts, ptrdiff_t n, int64_t origin,
                   int64_t label) {
    int16_t marks[FM_MOST_EXPANDED] __attribute__((aligned(64)));
    ptrdiff_t i = 0;
    memset(marks, 0, (size_t)count * sizeof *marks);
#pragma GCC unroll 8
    for (ptrdiff_t k = 0; k < n; k++) marks[starts[k] - origin] = (int16_t)(k + 1);
#if defined(__x86_64__)
    for (__m128i before = _mm_setzero_si128(); i + 8 <= count; i += 8) {
        __m128i x = _mm_load_si128((const __m128i *)(marks + i));
        x = _mm_max_epi16(x, _mm_slli_si128(x, 2));
        x = _mm_max_epi16(x, _mm_slli_si128(x, 4));
        x = _mm_max_epi16(x, _mm_slli_si128(x, 8));
        _mm_store_si128((__m128i *)(marks + i), _mm_max_epi16(x, before));
        before = _mm_max_epi16(before, _mm_shuffle_epi32(_mm_shufflehi_epi16(x, 0xff), 0xff));
    }
#endif
    for (i = i ? i : 1; i < count; i++) marks[i] = marks[i] > marks[i - 1] ? marks[i] : marks[i - 1];
    i = 0;
#if FM_WIDTH > 2
    for (; i + 4 <= count; i += 4) {
        __m256i wide = _mm256_cvtepi16_epi64(_mm_loadl_epi64((const __m128i *)(marks + i)));
        _mm256_storeu_si256((__m256i *)(out + i), _mm256_add_epi64(wide, _mm256_set1_epi64x(label)));
    }
#endif
    for (; i < count; i++) out[i] = label + marks[i];
}

#if FM_WIDTH == 8
/* Eight positions at once search among the next sixteen points, which are held in registers. */
static void count_points(int64_t *out, const double *places, ptrdiff_t n, double *points,
                         ptrdiff_t m, int64_t *guide) {
    (void)guide;
    v_store(points + m, v_splat(INFINITY));
    v_store(points + m + 8, v_splat(INFINITY));
    for (ptrdiff_t i = 0, below = 0, more; i < n; i += 8) {
        const vd place = v_load(places + i), last = v_splat(places[i + 7]);
        __m512i count = _mm512_set1_epi64(below);
        do {
            const vd low = v_load(points + below), high = v_load(points + below + 8);
            __m512i found = _mm512_setzero_si512();
            for (int round = 0; round < 5; round++) {
                const int step = round < 4 ? 8 >> round : 1;
                vd point = _mm512_permutex2var_pd(low, found + (step - 1), high);
                found = _mm512_mask_add_epi64(found, v_lt(point, place), found, _mm512_set1_epi64(step));
            }
            count += found;
            below += more = count_true(v_lt(low, last)) + count_true(v_lt(high, last));
        } while (more == 16);
        _mm512_storeu_si512(out + i, count);
    }
}
#else
/* Of values below 2^31. */
FM_INLINE void running_maximum(int64_t *values, ptrdiff_t n) {
    ptrdiff_t i = 0;
#if FM_WIDTH == 4
#define LARGER(a, b) (vd) _mm256_max_epi32((__m256i)(a), (__m256i)(b))
    for (vd before = {0}, x; i + FM_WIDTH <= n; i += FM_WIDTH) {
        memcpy(&x, values + i, sizeof x);
        EACH_SHIFT(LARGER, x);
        vd result = LARGER(x, before);
        memcpy(values + i, &result, sizeof result);
        before = LARGER(before, last_lane(x));
    }
#endif
    for (int64_t top = i ? values[i - 1] : 0; i < n; i++)
        values[i] = top = values[i] > top ? values[i] : top;
}

/* A merge would wait on each comparison. With a table of the points below each whole number, the
 * positions are independent of each other. */
static void count_points(int64_t *out, const double *places, ptrdiff_t n, double *points,
                         ptrdiff_t m, int64_t *guide) {
    memset(guide, 0, (size_t)(m + 2) * sizeof *guide);
#pragma GCC unroll 4
    for (ptrdiff_t j = 0; j < m; j++) guide[(int64_t)points[j] + 1] = j + 1;
    running_maximum(guide, m + 2);
    v_store(points + m, v_splat(INFINITY));
    for (ptrdiff_t i = 0; i < n; i++) {
        int64_t below = guide[(int64_t)places[i]], more;
        do below += more = count_true(v_lt(v_load(points + below), v_splat(places[i])));
        while (__builtin_expect(more == FM_WIDTH, 0));
        out[i] = below;
    }
}
#endif

static void gather(double *out, const double *from, const int64_t *indices, ptrdiff_t n) {
    ptrdiff_t i = 0;
#if FM_WIDTH == 8
    /* Ancestors are sorted, so eight of them mostly lie within two vectors. */
    for (; i + 8 <= n; i += 8) {
        int64_t first = indices[i], span = indices[i + 7] - first;
        __m512i offsets = _mm512_sub_epi64(_mm512_loadu_si512(indices + i), _mm512_set1_epi64(first));
        if (span < 16) {
            unsigned needed = (2u << span) - 1;
            vd low = _mm512_maskz_loadu_pd((vm)needed, from + first);
            vd high = _mm512_maskz_loadu_pd((vm)(needed >> 8), from + first + 8);
            v_store(out + i, _mm512_permutex2var_pd(low, offsets, high));
        } else {
            for (int lane = 0; lane < 8; lane++) out[i + lane] = from[indices[i + lane]];
        }
    }
#endif
    for (; i < n; i++) out[i] = from[indices[i]];
}

static double reweigh(double *out, const double *previous, double shift, const double *gains,
                      ptrdiff_t n, int *undefined) {
    const vd never = v_splat(-INFINITY);
    vd top = never;
    vm lost = {0};
    EACH_PART(n, vd old = previous ? load_part(previous + i, filled, 0) + shift : v_splat(shift);
              vd sum = old + load_part(gains + i, filled, -INFINITY);
              vm defined = v_lt(sum, v_splat(INFINITY)); lost |= ~defined & v_lt(never, old);
              sum = v_select(defined, sum, never); top = v_larger(top, sum);
              store_part(out + i, sum, filled););
    *undefined = v_any(lost);
    return largest_lane(top);
}

static void powers(double *out, const double *weights, ptrdiff_t n) {
    vd sum = {0}, squares = {0};
    EACH_PART(n, vd w = load_part(weights + i, filled, 0); sum += w;
              squares = v_fma(w, w, squares););
    out[0] = v_sum(sum);
    out[1] = v_sum(squares);
}

/* A particle of weight zero may hold NaN. Two sums take turns, to hide the latency of each. */
static void moments(double *out, const double *weights, double mass, const double *values,
                    ptrdiff_t n) {
    vd sum = {0}, other = {0};
    EACH_PART(n, vd w = load_part(weights + i, filled, 0);
              vd x = v_keep(v_lt(v_splat(0), w), load_part(values + i, filled, 0));
              vd next = v_fma(w, x, other); other = sum; sum = next;);
    const double mean = mass > 0 ? v_sum(sum + other) / mass : 0;
    sum = other = v_splat(0);
    EACH_PART(n, vd w = load_part(weights + i, filled, 0);
              vd x = v_keep(v_lt(v_splat(0), w), load_part(values + i, filled, 0) - mean);
              vd next = v_fma(w * x, x, other); other = sum; sum = next;);
    out[0] = mean;
    out[1] = v_sum(sum + other);
}

const fm_particle_kernels FM_TABLE(fm_particles) = {
    total,        peak,   exponentiate, positions, split,  count_strata,
    count_points, expand, gather,       reweigh,   powers, moments};
