/* What it takes to run a tape. The operations are in tape/opcodes.h, which few files include. */
#ifndef FM_TAPE_H
#define FM_TAPE_H

#include "random/stream.h"

/* Bits 0 to 2 of `flags` say that a, b or c is an array, not one number for every element. */
#define FM_ACCUMULATE 8 /* a reduction adds to its output: in all blocks but the first */
#define FM_HAS_ROWS 16  /* of a, in tape/lanes.h; the next two bits are for b and c */
#define FM_PANEL 32     /* rows in one panel of a packed constant matrix */

typedef struct {
    int32_t op, flags;
    ptrdiff_t n;
    double *out;
    const double *a, *b, *c;
    const int64_t *dims;  /* sizes beyond n */
    const int64_t *index; /* positions, for gather and scatter */
} fm_instruction;

/* What instructions call outside the tape. The Fortran routines are null where a tape needs none. */
typedef struct {
    void (*gemm)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                 double *, double *, int *);
    void (*trsm)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *,
                 int *);
    void (*potrf)(char *, int *, double *, int *, int *);
    void (*getrf)(int *, int *, double *, int *, int *, int *);
    /* Complex arrays are declared as pairs of doubles. */
    void (*syevd)(char *, char *, int *, double *, int *, double *, double *, int *, int *, int *, int *);
    void (*heevd)(char *, char *, int *, double *, int *, double *, double *, int *, double *, int *,
                  int *, int *, int *);
    void (*syevr)(char *, char *, char *, int *, double *, int *, double *, double *, int *, int *,
                  double *, int *, double *, double *, int *, int *, double *, int *, int *, int *, int *);
    void (*heevr)(char *, char *, char *, int *, double *, int *, double *, double *, int *, int *,
                  double *, int *, double *, double *, int *, int *, double *, int *, double *, int *,
                  int *, int *, int *);
    void (*geev)(char *, char *, int *, double *, int *, double *, double *, double *, int *, double *,
                 int *, double *, int *, int *);
    void (*gesdd)(char *, int *, int *, double *, int *, double *, double *, int *, double *, int *,
                  double *, int *, int *, int *);
    int (*poll)(void);  /* looks for Ctrl-C, and for a failure on another thread */
    int64_t *countdown; /* work until the next poll */
    /* For tape/blocks.h: the runtime's loop, its threads, and for each of them so many doubles. */
    void (*parallel_for)(void (*)(void *, int64_t, int), void *, int64_t, int);
    int threads;
    double *scratch;
    ptrdiff_t scratch_size;
} fm_host;

#define FM_WORK_BETWEEN_POLLS 1000000

/* Every pass of a loop of unknown length reports its `work` here, in rough nanoseconds. Once the
 * answer is yes, it stays so, and the instruction must give up as it does at its own cap. */
static inline int fm_interrupted(const fm_host *host, int64_t work) {
    if ((*host->countdown -= work) >= 0) return 0;
    if (host->poll()) return 1;
    *host->countdown = FM_WORK_BETWEEN_POLLS;
    return 0;
}

/* What `run` returns. After FM_EXCLUDED, the outputs are stale. */
enum { FM_FINISHED, FM_EXCLUDED };

/* Valid code, with the memory and the constants that it points into. */
typedef struct {
    fm_instruction *code;
    const double *memory, *constants;
    ptrdiff_t memory_size, constant_count;
    void *native; /* machine code, or null */
    size_t native_size;
} fm_program;

typedef struct {
    /* Rewrites the code, once, into faster instructions that only `run` knows. */
    void (*prepare)(fm_program *, int may_translate);
    void (*release)(fm_program *);
    int (*run)(fm_instruction *code, fm_stream *stream, const fm_host *host);
} fm_tape_kernels;

FM_DECLARE_TABLES(fm_tape_kernels, fm_tape);

#endif
