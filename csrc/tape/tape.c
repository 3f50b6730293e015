/* The tape executor: one jump per instruction, whole vectors inside each. */
#include "tape/tape.h"
#include "tape/opcodes.h"

#include "tape/arrays.h"
#include "tape/bodies.h"
#include "tape/functions.h"
#include "tape/indexing.h"
#include "tape/normal_quantile.h"
#include "tape/ufunc_loop.h"
#include "tape/register_forwarding.h"
#include "tape/linalg.h"
#include "linear/matrices.h"
#include "linear/signals.h"
#include "linear/spectral.h"
#include "tape/x86.h"
#include "tape/lanes.h"
#include "random/variates.h"

static int run(fm_instruction *in, fm_stream *stream, const fm_host *host);

/* out = whether a guard excludes all n lanes, whose truth values are a. If so, the run ends. */
INLINE_OP(guard) {
    int all = 1;
    for (ptrdiff_t i = 0; i < in->n && all; i++) all = in->a[i] != 0;
    *in->out = all;
}

#include "tape/blocks.h"
#include "tape/loops.h"
#include "tape/solver.h"

static int run(fm_instruction *in, fm_stream *stream, const fm_host *host) {
#define TWO_LABELS(name, ...) &&op_##name, &&op_##name##_000,
#define ONE_LABEL(name, ...) &&op_##name,
#define ROW_LABEL(name, ...) &&op_##name##_rows,
#define FORWARDED_LABEL(a, b, c, name) &&op_##name##_##a##b##c,
#define FORWARDED_LABELS(name, arity, ...) FORMS_##arity(FORWARDED_LABEL, name)
    static const void *const labels[] = {
        &&op_end, &&op_blocked,
        FM_VECTOR_OPS(TWO_LABELS) FM_SCALAR_OPS(ONE_LABEL) FM_ARRAY_OPS(ONE_LABEL)
        FM_ARITHMETIC_OPS(ROW_LABEL) &&op_chain, &&op_native, FM_VECTOR_OPS(FORWARDED_LABELS)};
/* Dropping what is held spares saving it across calls. */
#define NEXT(result) last = (result), before = 0; goto *labels[(++in)->op];

    double last = 0, before = 0;
    goto *labels[in->op];

#define VECTOR_CASE(name, arity, on_vectors, on_scalars)                       \
    op_##name : {                                                              \
        const double *pa = in->a, *pb = in->b, *pc = in->c;                    \
        double *out = in->out;                                                 \
        const int flags = in->flags;                                           \
        const ptrdiff_t n = in->n;                                             \
        ptrdiff_t i = 0;                                                       \
        do {                                                                   \
            vd a = operand(pa, flags & 1, i);                                  \
            UNUSED vd b = arity > 1 ? operand(pb, flags & 2, i) : a;           \
            UNUSED vd c = arity > 2 ? operand(pc, flags & 4, i) : a;           \
            v_store(out + i, on_vectors);                                      \
        } while ((i += FM_WIDTH) < n);                                         \
        NEXT(0)                                                                \
    }
    FM_VECTOR_OPS(VECTOR_CASE)

#define FROM(source, x) (source == 1 ? last : source == 2 ? before : *in->x)
#define FORWARDED_CASE(from_a, from_b, from_c, name, arity, on_vectors, on_scalars)               \
    op_##name##_##from_a##from_b##from_c : {                                                    \
        double a = FROM(from_a, a);                                                             \
        UNUSED double b = arity > 1 ? FROM(from_b, b) : a, c = arity > 2 ? FROM(from_c, c) : a; \
        before = last, *in->out = last = on_scalars;                                            \
        goto *labels[(++in)->op];                                                               \
    }
#define FORWARDED_CASES(name, arity, ...) FORMS_##arity(FORWARDED_CASE, name, arity, __VA_ARGS__)
    FM_VECTOR_OPS(FORWARDED_CASES)

#define SCALAR_CASE(name, arity, on_scalars)                                   \
    op_##name : if (run_wide(FM_OP_##name, in)) { NEXT(0) }                    \
    for (ptrdiff_t i = 0; i < in->n; i++) {                                    \
        double a = in->a[in->flags & 1 ? i : 0];                               \
        UNUSED double b = arity > 1 ? in->b[in->flags & 2 ? i : 0] : a;        \
        in->out[i] = on_scalars;                                               \
    }                                                                          \
    NEXT(0)
    FM_SCALAR_OPS(SCALAR_CASE)

#define ARRAY_CASE(name, ...)                                             \
    op_##name : run_##name(in, stream, host);                             \
    if (FM_OP_##name == FM_OP_guard && *in->out != 0) return FM_EXCLUDED; \
    NEXT(holds_result(FM_OP_##name) ? *in->out : 0)
    FM_ARRAY_OPS(ARRAY_CASE)
#define ROW_CASE(name, ...) ARRAY_CASE(name##_rows, 0)
    FM_ARITHMETIC_OPS(ROW_CASE)

op_chain:
    run_chain(in);
    in += in->dims[0] - 1;
    NEXT(0)
op_native:
    ((void (FM_CODE_CALL *)(void))in->a)();
    in += in->n - 1;
    NEXT(0)
op_blocked:
    run_blocked(in, stream, host);
    in += in->dims[0] + 1;
    NEXT(0)
op_end:
    return FM_FINISHED;
}

static void prepare(fm_program *program, int may_translate) {
    if (may_translate) translate(program);
    for (fm_instruction *in = program->code; in; in = fm_next_body(in)) forward_registers(in);
}

const fm_tape_kernels FM_TABLE(fm_tape) = {prepare, release, run};
