/* Sweeps over Ising graphs, with one replica in each lane. */
#include "spins_lattice.h"

#define PARTS (FM_REPLICAS / FM_WIDTH)

#if FM_WIDTH == 8
FM_INLINE vm lanes_up(unsigned spins, int part) { return (void)part, (vm)spins; }
FM_INLINE unsigned spins_of(vm up) { return up; }
FM_INLINE vd add_where(vm up, vd total, double x) { return _mm512_mask_add_pd(total, up, total, v_splat(x)); }
#else
#if FM_WIDTH == 4
#define MASK(i) {-((i) & 1), -((i) >> 1 & 1), -((i) >> 2 & 1), -((i) >> 3)}
static const vm masks[] = {MASK(0), MASK(1), MASK(2),  MASK(3),  MASK(4),  MASK(5),  MASK(6),  MASK(7),
                           MASK(8), MASK(9), MASK(10), MASK(11), MASK(12), MASK(13), MASK(14), MASK(15)};
FM_INLINE unsigned spins_of(vm up) { return (unsigned)_mm256_movemask_pd((vd)up); }
#else
static const vm masks[] = {{0, 0}, {-1, 0}, {0, -1}, {-1, -1}};
FM_INLINE unsigned spins_of(vm up) { return (unsigned)((up[0] & 1) | (up[1] & 2)); }
#endif
FM_INLINE vm lanes_up(unsigned spins, int part) { return masks[spins >> part * FM_WIDTH & ((1 << FM_WIDTH) - 1)]; }
FM_INLINE vd add_where(vm up, vd total, double x) { return total + (vd)(up & (vi)v_splat(x)); }
#endif

FM_INLINE void find_log_odds(const fm_spin_graph *graph, const uint8_t *spins, ptrdiff_t site, vd *odds) {
    vd even[PARTS], odd[PARTS];
    for (int part = 0; part < PARTS; part++) even[part] = v_splat(graph->bias[site]), odd[part] = v_splat(0);
    for (int64_t at = graph->starts[site]; at < graph->starts[site + 1]; at += 2) {
        unsigned one = spins[graph->neighbours[at]], other = spins[graph->neighbours[at + 1]];
        for (int part = 0; part < PARTS; part++) {
            even[part] = add_where(lanes_up(one, part), even[part], graph->gains[at]);
            odd[part] = add_where(lanes_up(other, part), odd[part], graph->gains[at + 1]);
        }
    }
    for (int part = 0; part < PARTS; part++) odds[part] = even[part] + odd[part];
}

static void sweep_runs(const fm_spin_graph *graph, uint8_t *spins, double *tally, double beta,
                       ptrdiff_t first, ptrdiff_t last, fm_stream *stream, double *changes) {
    double uniforms[FM_LONGEST_RUN * FM_REPLICAS] __attribute__((aligned(64)));
    vd odds[FM_LONGEST_RUN][PARTS], change[PARTS] = {{0}};
    for (ptrdiff_t run = first; run < last; run++) {
        const ptrdiff_t start = graph->run_starts[run], count = graph->run_starts[run + 1] - start;
        stream->fill->uniform(stream, uniforms, count * FM_REPLICAS);
        for (ptrdiff_t i = 0; i < count; i++) find_log_odds(graph, spins, start + i, odds[i]);
        for (ptrdiff_t i = 0; i < count; i++) {
            unsigned before = spins[start + i], after = 0;
            for (int part = 0; part < PARTS; part++) {
                ptrdiff_t lane = i * FM_REPLICAS + part * FM_WIDTH;
                vd gap = odds[i][part], inverse_chance = 1 + v_exp(-beta * gap);
                vm up = v_lt(v_load(uniforms + lane) * inverse_chance, v_splat(1));
                change[part] += v_keep(up, gap) - v_keep(lanes_up(before, part), gap);
                after |= spins_of(up) << part * FM_WIDTH;
                if (tally) {
                    double *sums = tally + start * FM_REPLICAS + lane;
                    v_store(sums, v_load(sums) + 1 / inverse_chance);
                }
            }
            spins[start + i] = (uint8_t)after;
        }
    }
    for (int part = 0; part < PARTS; part++) v_store(changes + part * FM_WIDTH, change[part]);
}

const fm_spin_kernels FM_TABLE(fm_spins) = {sweep_layers, sweep_runs};
