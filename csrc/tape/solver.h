/* The instruction that runs a solver of csrc/solvers/ on a body; a part of tape/tape.c. */
#include "solvers/solvers.h"
#include "tape/bodies.h"

#define CALLS_PER_POLL 8 /* at most about so many go straight to machine code for each one here */

fm_solver FM_TABLE(fm_solve);
fm_lane_solver FM_TABLE(fm_solve_in_lanes);

typedef struct {
    fm_instruction *code;
    fm_stream *stream;
    const fm_host *host;
    int64_t work;
} body_call;

static int call_body(void *context) {
    const body_call *call = context;
    run(call->code, call->stream, call->host);
    return fm_interrupted(call->host, call->work);
}

static fm_callback callback_of(fm_instruction *body, body_call *call) {
    fm_callback f = {.call = call_body, .context = call};
    const fm_instruction *code = call->code = fm_body_code(body);
    if (code->op == OP_native && code[code->n].op == FM_OP_end)
        f.machine_code = (void (FM_CODE_CALL *)(void))code->a, call->work *= CALLS_PER_POLL;
    for (int k = 0; k < FM_SOLVER_INPUTS; k++) f.in[k] = fm_body_input(body, k);
    for (int k = 0; k < FM_SOLVER_OUTPUTS; k++) f.out[k] = fm_body_output(body, k);
    return f;
}

/* Solves n problems in each of dims[0] lanes, with the settings b and the scratch c.
 *
 * Each has dims[1] numbers in a: whether it is wanted at all, and then its arguments. It has dims[2]
 * in out: whether the solver gave up, and then its results, or else NaN. The scratch has dims[3]
 * doubles, and a call takes about dims[4] nanoseconds. If dims[5] is not zero, the second body has so
 * many lanes, and ODEs are first tried in those. The fields of an `fm_problem` follow. */
ARRAY_OP(solver) {
    const ptrdiff_t lanes = in->dims[0], given = in->dims[1], found = in->dims[2], together = in->dims[5];
    body_call call = {NULL, stream, host, in->dims[4]}, lane_call = call;
    const fm_callback f = callback_of(fm_body(in, 0), &call);
    const fm_problem problem = fm_problem_at(in->dims + FM_SOLVER_DIMS);
    double *work = (double *)in->c, *own_results = work + in->dims[3] - found,
           *own_arguments = own_results - given;
    for (ptrdiff_t k = 0; k < in->n; k++)
        for (ptrdiff_t lane = 0; lane < lanes; lane++) {
            const double *from = in->a + k * given * lanes + lane,
                         *arguments = lanes > 1 ? own_arguments : from;
            double *to = in->out + k * found * lanes + lane, *results = lanes > 1 ? own_results : to;
            if (together && lane % together == 0) {
                lane_call.work = in->dims[4];
                const fm_callback in_lanes = callback_of(fm_body(in, 1), &lane_call);
                FM_TABLE(fm_solve_in_lanes)(&problem, &in_lanes, together, lanes, from, in->b, work, to);
            }
            if (together && *to == 0) continue;
            if (*from == 0) {
                for (ptrdiff_t i = 0; i < found; i++) to[i * lanes] = 0;
                continue;
            }
            for (ptrdiff_t i = 0; lanes > 1 && i < given; i++) own_arguments[i] = from[i * lanes];
            *results = FM_TABLE(fm_solve)(&problem, &f, arguments + 1, in->b, work, results + 1);
            if (*results != 0) fill_with(results + 1, NAN, found - 1);
            for (ptrdiff_t i = 0; lanes > 1 && i < found; i++) to[i * lanes] = results[i];
        }
}
