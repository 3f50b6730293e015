/* Eigenvalues and singular values; a part of tape/tape.c. The signs and the order of the results are
 * LAPACK's, so each matrix reaches the driver that NumPy or SciPy calls, by columns as theirs does.
 * A failure gives NaN. An entry that is not finite is one, and never reaches LAPACK. */

#define JACOBI_ORDER 6      /* up to which rotations beat LAPACK */
#define JACOBI_SWEEPS 30
#define JACOBI_RANGE 1e100  /* of the largest entry and its inverse, so that squares are safe */
#define JACOBI_GAP 1e-5     /* closer eigenvalues leave their vectors to LAPACK's conventions */

/* Copies a (rows, columns) matrix into column order, and says whether it is finite. */
static int by_columns(double *to, ptrdiff_t to_step, const double *from, ptrdiff_t from_step,
                      ptrdiff_t rows, ptrdiff_t columns) {
    int is_finite = 1;
    for (ptrdiff_t i = 0; i < rows; i++)
        for (ptrdiff_t j = 0; j < columns; j++) {
            const double x = from[(i * columns + j) * from_step];
            is_finite &= fabs(to[(j * rows + i) * to_step] = x) < INFINITY;
        }
    return is_finite;
}

static void eigh_by_lapack(const fm_instruction *in, const fm_host *host, ptrdiff_t lane) {
    const ptrdiff_t order = in->n, size = order * order, parts = in->dims[1], lanes = in->dims[2];
    const int has_vectors = in->dims[3] > 1, is_robust = in->dims[5] != 0;
    int n = (int)order, room = (int)(2 * size + 80 * order + 16), half = room / 2, found, zero = 0;
    int integer_room = 10 * n + 8, failed = 0;
    double *matrix = (double *)in->c, *z = matrix + 2 * size, *work = z + 2 * size;
    double *real_work = work + room, *values = real_work + room, nothing = 0;
    int *support = (int *)(values + order), *integers = support + 2 * order;
    char *job = has_vectors ? "V" : "N", *triangle = in->dims[4] ? "U" : "L";
    for (ptrdiff_t part = 0; part < parts; part++)
        failed |= !by_columns(matrix + part, parts, in->a + part * size * lanes + lane, lanes, n, n);
    if (!failed && is_robust && parts == 1)
        host->syevr(job, "A", triangle, &n, matrix, &n, &nothing, &nothing, &zero, &zero, &nothing,
                    &found, values, z, &n, support, work, &room, integers, &integer_room, &failed);
    else if (!failed && is_robust)
        host->heevr(job, "A", triangle, &n, matrix, &n, &nothing, &nothing, &zero, &zero, &nothing,
                    &found, values, z, &n, support, work, &half, real_work, &room, integers,
                    &integer_room, &failed);
    else if (!failed && parts == 1)
        host->syevd(job, triangle, &n, z = matrix, &n, values, work, &room, integers, &integer_room,
                    &failed);
    else if (!failed)
        host->heevd(job, triangle, &n, z = matrix, &n, values, work, &half, real_work, &room, integers,
                    &integer_room, &failed);
    double *out = in->out + lane;
    for (ptrdiff_t i = 0; i < order; i++) out[i * lanes] = failed ? NAN : values[i];
    for (ptrdiff_t part = 0; has_vectors && part < parts; part++)
        by_columns(out + (order + part * size) * lanes, lanes, z + part, parts, n, n);
}

FM_INLINE void rotate(vd *x, vd *y, vd cosine, vd sine) {
    const vd old = *x;
    *x = cosine * old - sine * *y, *y = sine * old + cosine * *y;
}

FM_INLINE void swap_where(vm swaps, vd *x, vd *y) {
    const vd old = *x;
    *x = v_select(swaps, *y, old), *y = v_select(swaps, old, *y);
}

/* Jacobi's method on one vector of lanes. A lane that has converged is rotated by exactly nothing,
 * so it does not depend on its neighbours. The result is not zero in the lanes that it leaves open. */
FM_INLINE vd eigh_by_rotations(const fm_instruction *in, ptrdiff_t lane, const int n) {
    const ptrdiff_t lanes = in->dims[2], count = lanes - lane < FM_WIDTH ? lanes - lane : FM_WIDTH;
    const int has_vectors = in->dims[3] > 1;
    const vd one = v_splat(1), zero = {0};
    vd a[JACOBI_ORDER][JACOBI_ORDER], v[JACOBI_ORDER][JACOBI_ORDER], scale = zero, open = zero;
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) {
            a[i][j] = v_keep(v_first(count), v_load(in->a + (i * n + j) * lanes + lane));
            v[i][j] = i == j ? one : zero, scale += v_abs(a[i][j]);
        }
    const vm in_range = v_lt(scale, v_splat(JACOBI_RANGE)) & v_lt(v_splat(1 / JACOBI_RANGE), scale);
    for (int sweep = 0; sweep < JACOBI_SWEEPS; sweep++) {
        open = zero;
        for (int p = 0; p < n; p++)
            for (int q = p + 1; q < n; q++) {
                const vd off = a[p][q], gap = a[q][q] - a[p][p];
                const vm turns = in_range & v_lt(v_abs(a[p][p] * a[q][q]) * 1e-32 + 1e-290, off * off);
                if (!v_any(turns)) continue;
                const vd radius = v_sqrt(gap * gap + 4 * off * off), run = v_abs(gap) + radius;
                const vd rise = v_flip_sign(2 * off, (vu)gap), length = v_sqrt(2 * radius * run);
                const vd cosine = v_select(turns, run / length, one), sine = v_keep(turns, rise / length);
                const vd shift = v_keep(turns, rise / run * off);
                a[p][p] -= shift, a[q][q] += shift, a[p][q] = a[q][p] = v_select(turns, zero, off);
                for (int k = 0; k < n; k++) {
                    if (has_vectors) rotate(&v[k][p], &v[k][q], cosine, sine);
                    if (k == p || k == q) continue;
                    rotate(&a[k][p], &a[k][q], cosine, sine);
                    a[p][k] = a[k][p], a[q][k] = a[k][q];
                }
                open += v_truth(turns);
            }
        if (!v_any(v_ne(open, zero))) break;
    }
    for (int p = 0; p < n; p++) {
        for (int q = p + 1; q < n; q++) {
            const vm swaps = v_lt(a[q][q], a[p][p]);
            swap_where(swaps, &a[p][p], &a[q][q]);
            for (int k = 0; has_vectors && k < n; k++) swap_where(swaps, &v[k][p], &v[k][q]);
        }
        if (p && has_vectors) open += v_truth(v_lt(a[p][p] - a[p - 1][p - 1], scale * JACOBI_GAP));
        v_store_first(in->out + p * lanes + lane, a[p][p], count);
        for (int k = 0; has_vectors && k < n; k++)
            v_store_first(in->out + (n + k * n + p) * lanes + lane, v[k][p], count);
    }
    return v_select(in_range, open, one);
}

/* The ascending eigenvalues of the Hermitian (n, n) matrix a, and then its vectors as columns if
 * dims[3] is 2. A matrix has dims[1] real parts, one after the other, and dims[2] lanes. dims[4] asks for
 * the upper triangle, dims[5] for the driver "evr", and dims[6] says that any signs will do. */
ARRAY_OP(eigh) {
    const ptrdiff_t n = in->n, lanes = in->dims[2];
    const int may_rotate = n <= JACOBI_ORDER && in->dims[1] == 1 && (in->dims[6] || in->dims[3] <= 1);
    for (ptrdiff_t lane = 0; lane < lanes; lane += FM_WIDTH) {
        const vd open = !may_rotate ? v_splat(1)
                        : n == 3    ? eigh_by_rotations(in, lane, 3) /* unrolled */
                                    : eigh_by_rotations(in, lane, (int)n);
        for (ptrdiff_t k = 0; k < FM_WIDTH && lane + k < lanes; k++)
            if (open[k] != 0) eigh_by_lapack(in, host, lane + k);
    }
}

/* The real and then the imaginary parts of the eigenvalues of the (n, n) matrix a, and its right
 * vectors as columns. A conjugate pair has the real and imaginary part of its first vector. */
ARRAY_OP(eig) {
    const ptrdiff_t size = in->n * in->n;
    int n = (int)in->n, room = 80 * n;
    double *matrix = (double *)in->c, *vectors = matrix + size, *work = vectors + size;
    int failed = !by_columns(matrix, 1, in->a, 1, n, n);
    if (!failed)
        host->geev("N", "V", &n, matrix, &n, in->out, in->out + n, vectors, &n, vectors, &n, work, &room,
                   &failed);
    by_columns(in->out + 2 * n, 1, vectors, 1, n, n);
    if (failed) fill_with(in->out, NAN, 2 * n + size);
}

/* The singular values of the (n, dims[1]) matrix a; then dims[2] - 1 left vectors as columns, and
 * dims[3] - 1 right ones as rows. These are none, as many as there are values, or all. */
ARRAY_OP(svd) {
    int m = (int)in->n, n = (int)in->dims[1], left = (int)in->dims[2] - 1, right = (int)in->dims[3] - 1;
    const ptrdiff_t rows = m, columns = n, count = m < n ? m : n;
    int room = (int)FM_SVD_WORK(rows, columns), height = right ? right : 1;
    double *matrix = (double *)in->c, *u = matrix + rows * columns, *vt = u + rows * left;
    double *work = vt + right * columns;
    int failed = !by_columns(matrix, 1, in->a, 1, m, n);
    if (!failed)
        host->gesdd(!left ? "N" : left == right ? "S" : "A", &m, &n, matrix, &m, in->out, u, &m, vt,
                    &height, work, &room, (int *)(work + room), &failed);
    by_columns(in->out + count, 1, u, 1, left, m);
    by_columns(in->out + count + rows * left, 1, vt, 1, n, right);
    if (failed) fill_with(in->out, NAN, count + rows * left + right * columns);
}
