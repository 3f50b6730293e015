#include "ancestral.h"

#include "vmath.h"

#define VECTORS (FM_BATCH / FM_WIDTH)

/* States and strides are below 2^32, which allows the quick multiplication. */
#if FM_WIDTH == 8
FM_INLINE vi times(vi x, int64_t by) { return (vi)_mm512_mul_epu32((__m512i)x, _mm512_set1_epi64(by)); }
FM_INLINE vd gather(const double *table, vi at) { return _mm512_i64gather_pd((__m512i)at, table, 8); }
#elif FM_WIDTH == 4
FM_INLINE vi times(vi x, int64_t by) { return (vi)_mm256_mul_epu32((__m256i)x, _mm256_set1_epi64x(by)); }
FM_INLINE vd gather(const double *table, vi at) { return (vd){table[at[0]], table[at[1]], table[at[2]], table[at[3]]}; }
#else
FM_INLINE vi times(vi x, int64_t by) { return (vi){x[0] * by, x[1] * by}; }
FM_INLINE vd gather(const double *table, vi at) { return (vd){table[at[0]], table[at[1]]}; }
#endif

FM_INLINE void locate(const fm_address *address, const int64_t *states, vi *at) {
    for (int i = 0; i < VECTORS; i++) at[i] = (vi){0};
    for (int64_t k = 0; k < address->count; k++) {
        const vi *row = (const vi *)(states + address->variables[k] * FM_BATCH);
        for (int i = 0; i < VECTORS; i++) at[i] += times(row[i], address->strides[k]);
    }
}

FM_INLINE void fetch(const double *table, int64_t span, const vi *at, vd *out) {
#if FM_WIDTH == 8
    /* Permuting a small table, sixteen entries at a time, is several times faster than a gather. */
    if (span <= 128) {
        for (int i = 0; i < VECTORS; i++) out[i] = v_splat(0);
        for (int64_t first = 0; first < span; first += 16) {
            unsigned present = (1u << (span - first < 16 ? span - first : 16)) - 1;
            vd low = _mm512_maskz_loadu_pd((vm)present, table + first);
            vd high = _mm512_maskz_loadu_pd((vm)(present >> 8), table + first + 8);
            for (int i = 0; i < VECTORS; i++) {
                vm here = _mm512_cmpge_epi64_mask((__m512i)at[i], _mm512_set1_epi64(first));
                out[i] = v_select(here, _mm512_permutex2var_pd(low, (__m512i)at[i], high), out[i]);
            }
        }
        return;
    }
#endif
    (void)span;
    for (int i = 0; i < VECTORS; i++) out[i] = gather(table, at[i]);
}

/* A search without branches. */
static void draw(const fm_address *parents, const double *below, int64_t size, const double *uniforms,
                 const int64_t *states, int64_t *drawn) {
    vi rows[VECTORS], probes[VECTORS], *found = (vi *)drawn;
    vd levels[VECTORS];
    locate(parents, states, rows);
#if FM_WIDTH == 4
    if (size <= 4) { /* one load for a whole row beats a gather for each step */
        const __m256i present = (__m256i)v_first(size);
        const double *table = below + parents->offset;
        int64_t at[FM_BATCH];
        memcpy(at, rows, sizeof at);
#pragma GCC unroll 4
        for (int i = 0; i < FM_BATCH; i++) {
            vm reached = v_le(_mm256_maskload_pd(table + at[i], present), v_splat(uniforms[i]));
            drawn[i] = __builtin_popcount(v_any(reached)) + size - 5;
        }
        return;
    }
#endif
    for (int i = 0; i < VECTORS; i++) found[i] = (vi){0};
    for (int64_t half; (half = size / 2); size -= half) {
        for (int i = 0; i < VECTORS; i++) probes[i] = rows[i] + found[i] + half;
        fetch(below + parents->offset, parents->span, probes, levels);
        for (int i = 0; i < VECTORS; i++) {
            vm reached = v_le(levels[i], v_load(uniforms + i * FM_WIDTH));
            found[i] = (vi)v_select(reached, (vd)(found[i] + half), (vd)found[i]);
        }
    }
}

static void score(const fm_address *address, const double *log_tables, const int64_t *states, double *log_weights) {
    vi at[VECTORS];
    vd entries[VECTORS];
    locate(address, states, at);
    fetch(log_tables + address->offset, address->span, at, entries);
    for (int i = 0; i < VECTORS; i++)
        v_store(log_weights + i * FM_WIDTH, v_load(log_weights + i * FM_WIDTH) + entries[i]);
}

static void exponentiate(double *values, double shift) {
    for (int i = 0; i < FM_BATCH; i += FM_WIDTH) v_store(values + i, v_exp(v_load(values + i) - shift));
}

static void narrow(int8_t *restrict out, const int64_t *restrict states, int64_t count) {
    for (int64_t i = 0; i < count; i++) out[i] = (int8_t)states[i];
}

#define FEW_STATES 8

static void tally(const int64_t *states, int64_t size, const double *weights, double *sums) {
    for (int64_t state = 0; state < size && size <= FEW_STATES; state++) {
        vd total = {0}, squares = {0};
        for (int i = 0; i < VECTORS; i++) {
            vd weight = v_load(weights + i * FM_WIDTH);
            weight = (vd)((vi)weight & (((const vi *)states)[i] == state));
            total += weight;
            squares = v_fma(weight, weight, squares);
        }
        double square_sum = v_sum(squares);
        sums[3 * state] += v_sum(total), sums[3 * state + 1] += square_sum, sums[3 * state + 2] += square_sum;
    }
    for (int i = 0; i < FM_BATCH && size > FEW_STATES; i++) {
        double *row = sums + 3 * states[i];
        row[0] += weights[i], row[1] += weights[i] * weights[i], row[2] += weights[i] * weights[i];
    }
}

const fm_ancestral_kernels FM_TABLE(fm_ancestral) = {draw, score, exponentiate, narrow, tally};
