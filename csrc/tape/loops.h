/* The instruction that runs a body step after step; a part of tape/tape.c.
 *
 * Its body has no ports. It opens with rows that say what to move at step t:
 *
 *     read_row     before the step, row t of the dims[0] rows at a goes to out
 *     write_row    after it, the n doubles at a go to the rows at out, of which there is one more
 *                  than steps, since they also hold the value that the loop starts from
 */
#include "base/executable.h"
#include "tape/bodies.h"

#define STEPS_BETWEEN_POLLS 1024

enum { LOOP_FIXED, LOOP_WHILE, LOOP_COUNTED };

/* A whole loop as machine code. It reads from row `read`, and writes from row `written`. */
typedef void FM_CODE_CALL native_loop(ptrdiff_t read, ptrdiff_t written, ptrdiff_t direction,
                                      ptrdiff_t count);

ARRAY_OP(read_row) { (void)in; }
ARRAY_OP(write_row) { (void)in; }

FM_INLINE void copy_row(double *out, const double *from, ptrdiff_t n) {
    if (n == 1) *out = *from;
    else copy_exactly(out, from, n);
}

FM_INLINE int any_holds(const double *flags, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++)
        if (flags[i] != 0) return 1;
    return 0;
}

/* Runs n steps; or, by dims[2], at most n while any of the dims[1] numbers at a is not zero; or as
 * many as a says. They go backwards if dims[3], and each takes about dims[4] nanoseconds. The number
 * of steps goes to all dims[0] lanes of out. */
ARRAY_OP(loop) {
    fm_instruction *body = fm_body(in, 0), *reads = body + 1, *writes = reads, *code;
    while (writes->op == FM_OP_read_row) writes++;
    for (code = writes; code->op == FM_OP_write_row;) code++;
    const int64_t kind = in->dims[2], reverse = in->dims[3] != 0, work = in->dims[4];
    ptrdiff_t steps = in->n, done = 0;
    if (kind == LOOP_COUNTED && !(*in->a >= (double)steps)) steps = *in->a > 0 ? (ptrdiff_t)*in->a : 0;
    const ptrdiff_t direction = reverse ? -1 : 1, start = reverse ? steps : 0;
    for (const fm_instruction *row = writes; row < code; row++)
        copy_row(row->out + start * row->n, row->a, row->n);

    while (done < steps && (kind != LOOP_WHILE || any_holds(in->a, in->dims[1]))) {
        const ptrdiff_t written = start + (done + 1) * direction, read = written - !reverse;
        ptrdiff_t count = 1;
        if (body->op == OP_native) {
            if (kind != LOOP_WHILE)
                count = steps - done < STEPS_BETWEEN_POLLS ? steps - done : STEPS_BETWEEN_POLLS;
            ((native_loop *)body->a)(read, written, direction, count);
        } else {
            for (const fm_instruction *row = reads; row < writes; row++)
                copy_row(row->out, row->a + read * row->n, row->n);
            run(code, stream, host);
            for (const fm_instruction *row = writes; row < code; row++)
                copy_row(row->out + written * row->n, row->a, row->n);
        }
        done += count;
        if (fm_interrupted(host, count * work)) break;
    }
    for (ptrdiff_t lane = 0; lane < in->dims[0]; lane++) in->out[lane] = (double)done;
}
