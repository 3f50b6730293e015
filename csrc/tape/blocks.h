/* Work on long arrays, one block at a time and on several threads; a part of tape/tape.c.
 *
 * `blocked` runs the next dims[0] instructions, which close with `end`, on each of n blocks of their
 * arrays in turn. Over lanes, a block is one row or one lane. For each instruction, six more dims give
 * how far out, a, b, c and index move per pass, and by how much the last pass is shorter. Moving the
 * pointers here keeps all offsets out of the other instructions.
 *
 * If its flags are not zero, the passes form that many parts, which threads may share. Its memory at
 * `out` then holds, in this order:
 *
 *     index[0] doubles            the results of all its reductions
 *     index[1] doubles            the arrays that only ever hold one block
 *     index[0] for each part      that part's own reductions
 *
 * A part runs a copy of the instructions, which points to its own reductions and to the blocks of
 * its thread. The parts are added up in order, so the bits do not depend on who ran them.
 */
#ifndef FM_TAPE_BLOCKS_H
#define FM_TAPE_BLOCKS_H

/* Moves the instructions on by so many passes, and takes `shorten` times the shortfall off them. */
FM_INLINE void move_on(fm_instruction *body, const int64_t *dims, ptrdiff_t passes, ptrdiff_t shorten,
                       int accumulates) {
    const int64_t *moves = dims + 1;
    for (fm_instruction *in = body, *end = body + dims[0]; in < end; in++, moves += 6) {
        in->out += passes * moves[0];
        in->a += passes * moves[1];
        in->b += passes * moves[2];
        in->c += passes * moves[3];
        in->index += passes * moves[4];
        in->n -= shorten * moves[5];
        /* An output that moves on is never accumulated into. */
        in->flags = (in->flags & ~FM_ACCUMULATE) | (accumulates && !moves[0] ? FM_ACCUMULATE : 0);
    }
}

typedef struct {
    const fm_instruction *head;
    const fm_host *host;
} shared_blocks;

FM_INLINE double *part_sums(const fm_instruction *head, ptrdiff_t part) {
    return head->out + head->index[1] + (part + 1) * head->index[0];
}

FM_INLINE double *relocated(const double *address, const fm_instruction *head, double *sums, double *blocks) {
    const uintptr_t offset = ((uintptr_t)address - (uintptr_t)head->out) / sizeof(double);
    const uintptr_t sums_end = (uintptr_t)head->index[0], blocks_end = sums_end + (uintptr_t)head->index[1];
    return offset < sums_end ? sums + offset : offset < blocks_end ? blocks + (offset - sums_end) : (double *)address;
}

#define MOST_STREAMS 16
#define BEYOND_CACHE (4 << 20) /* bytes in all passes, from which the next block is fetched ahead */
#define CACHE_LINE 64

/* The distinct arrays that the passes read through. */
typedef struct {
    uintptr_t next[MOST_STREAMS];  /* where each one's next block starts */
    ptrdiff_t bytes[MOST_STREAMS]; /* of a block */
    int count;
} streams;

static ptrdiff_t find_streams(streams *found, const fm_instruction *body, const int64_t *dims, ptrdiff_t pass) {
    ptrdiff_t total = found->count = 0;
    for (ptrdiff_t k = 0; k < dims[0]; k++) {
        const void *read[4] = {body[k].a, body[k].b, body[k].c, body[k].index};
        for (int i = 0; i < 4 && found->count < MOST_STREAMS; i++) {
            const ptrdiff_t bytes = 8 * dims[2 + 6 * k + i];
            const uintptr_t next = (uintptr_t)read[i] + (uintptr_t)((pass + 1) * bytes);
            int is_new = bytes > 0 && bytes <= BEYOND_CACHE / 16;
            for (int s = 0; s < found->count; s++) is_new &= found->next[s] != next;
            if (is_new) found->next[found->count] = next, total += found->bytes[found->count++] = bytes;
        }
    }
    return total;
}

/* Runs one pass. The instructions that read data do little else, and would wait for memory while it
 * lies idle during the others. So a share of the next block is requested before each instruction. */
static void run_fetching_ahead(fm_instruction *body, ptrdiff_t count, streams *ahead, const fm_host *host) {
    uintptr_t requested[MOST_STREAMS], share[MOST_STREAMS];
    for (int s = 0; s < ahead->count; s++) {
        share[s] = (uintptr_t)((int)(ahead->bytes[s] / CACHE_LINE) / (int)count + 1) * CACHE_LINE;
        requested[s] = ahead->next[s];
        ahead->next[s] += (uintptr_t)ahead->bytes[s];
    }
    for (ptrdiff_t k = 0, end; k < count; k = end) {
        end = k + (body[k].op == OP_chain ? body[k].dims[0] : 1);
        for (int s = 0; s < ahead->count; s++) {
            uintptr_t line = requested[s], until = line + (uintptr_t)(end - k) * share[s];
            if (until > ahead->next[s]) until = ahead->next[s];
#pragma GCC unroll 4
            for (; line < until; line += CACHE_LINE) __builtin_prefetch((const void *)line, 0, 2);
            requested[s] = line;
        }
        const int32_t op = body[end].op;
        body[end].op = FM_OP_end;
        run(body + k, NULL, host);
        body[end].op = op;
    }
}

static void run_part(void *argument, int64_t part, int worker) {
    const shared_blocks *shared = argument;
    const fm_instruction *head = shared->head;
    const ptrdiff_t first = part * head->n / head->flags, end = (part + 1) * head->n / head->flags;
    double *sums = part_sums(head, part), *blocks = shared->host->scratch + worker * shared->host->scratch_size;
    fm_instruction *body = (fm_instruction *)(blocks + head->index[1]);
    for (ptrdiff_t k = 0; k <= head->dims[0]; k++) {
        body[k] = head[1 + k];
        body[k].out = relocated(body[k].out, head, sums, blocks);
        body[k].a = relocated(body[k].a, head, sums, blocks);
        body[k].b = relocated(body[k].b, head, sums, blocks);
        body[k].c = relocated(body[k].c, head, sums, blocks);
    }
    streams ahead;
    const int is_far = find_streams(&ahead, body, head->dims, first) > BEYOND_CACHE / head->n;
    for (ptrdiff_t pass = first; pass < end; pass++) {
        move_on(body, head->dims, pass == first ? first : 1, pass + 1 == head->n, pass > first);
        if (is_far)
            run_fetching_ahead(body, head->dims[0], &ahead, shared->host);
        else
            run(body, NULL, shared->host);
    }
}

FM_OUTLINE void run_in_parts(const fm_instruction *head, const fm_host *host) {
    shared_blocks shared = {head, host};
    host->parallel_for(run_part, &shared, head->flags, host->threads);
    copy_exactly(head->out, part_sums(head, 0), head->index[0]);
    for (ptrdiff_t part = 1; part < head->flags; part++)
        add_multiple(head->out, 1, part_sums(head, part), head->index[0]);
}

FM_OUTLINE void run_blocked(fm_instruction *head, fm_stream *stream, const fm_host *host) {
    if (head->flags) {
        run_in_parts(head, host);
        return;
    }
    for (ptrdiff_t pass = 1; pass <= head->n; pass++) {
        run(head + 1, stream, host);
        const int last = pass == head->n; /* after which all goes back to the start */
        move_on(head + 1, head->dims, last ? 1 - head->n : 1, last ? -1 : pass + 1 == head->n, !last);
    }
}

#endif
