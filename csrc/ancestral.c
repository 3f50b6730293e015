#include "ancestral.h"

#include "vmath.h"

#define VECTORS (FM_BATCH / FM_WIDTH)

/* States and strides are below 2^32, which allows the quick multiplication. */
#if FM_WIDTH == 8
FM_INLINE vi times(vi x, int64_t by) { return (vi)_mm512_mul_epu32((__m512i)x, _mm512_set1_epi64(by)); }
FM_INLINE vd gather(const double *table, vi at) { return _mm512_i64gather_pd((__m512i)at, table, 8); }
#elif FM_WIDTH == 4
FM_INLINE vi times(vi x, int64_t by) { return (vi)_mm256_mul_epu32((__m256i)x, _mm256_set1_epi64x(by)); }
FM_INLINE vd gather(const double *table, vi at) { return _mm256_i64gather_pd(table, (__m256i)at, 8); }
#else
FM_INLINE vi times(vi x, int64_t by) { return (vi){x[0] * by, x[1] * by}; }
FM_INLINE vd gather(const double *table, vi at) { return (vd){table[at[0]], table[at[1]]}; }
#endif

FM_INLINE void locate(const fm_address *address, const int64_t *states, vi *at) {
    for (int i = 0; i < VECTORS; i++) at[i] = (vi){0} + address->offset;
    for (int64_t k = 0; k < address->count; k++) {
        const vi *row = (const vi *)(states + address->variables[k] * FM_BATCH);
        for (int i = 0; i < VECTORS; i++) at[i] += times(row[i], address->strides[k]);
    }
}

/* A binary search without branches. */
static void draw(const fm_address *parents, const double *below, int64_t size, const double *uniforms,
                 const int64_t *states, int64_t *drawn) {
    vi rows[VECTORS], *found = (vi *)drawn;
    locate(parents, states, rows);
    for (int i = 0; i < VECTORS; i++) found[i] = (vi){0};
    for (int64_t half; (half = size / 2); size -= half)
        for (int i = 0; i < VECTORS; i++) {
            vi probe = found[i] + half;
            vm reached = v_le(gather(below, rows[i] + probe), v_load(uniforms + i * FM_WIDTH));
            found[i] = (vi)v_select(reached, (vd)probe, (vd)found[i]);
        }
}

static void score(const fm_address *address, const double *log_tables, const int64_t *states, double *log_weights) {
    vi at[VECTORS];
    locate(address, states, at);
    for (int i = 0; i < VECTORS; i++)
        v_store(log_weights + i * FM_WIDTH, v_load(log_weights + i * FM_WIDTH) + gather(log_tables, at[i]));
}

static void exponentiate(double *values, double shift) {
    for (int i = 0; i < FM_BATCH; i += FM_WIDTH) v_store(values + i, v_exp(v_load(values + i) - shift));
}

const fm_ancestral_kernels FM_TABLE(fm_ancestral) = {draw, score, exponentiate};
