/* Tape instructions on row-major matrices. With dims[0] set, the work goes to BLAS or LAPACK,
 * which read the same memory as the transpose. A failed factorisation gives NaN. */

static void fill_with(double *out, double value, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = value;
}

/* Two rows and four vectors of a product, which share their loads of b. */
FM_INLINE void multiply_tile(double *out, const double *b, ptrdiff_t columns, const double *a,
                             ptrdiff_t down, ptrdiff_t along, ptrdiff_t inner) {
    vd total[2][4] = {{{0}}};
    for (ptrdiff_t r = 0; r < inner; r++)
        for (int k = 0; k < 4; k++) {
            vd x = v_load(b + r * columns + k * FM_WIDTH);
            for (int i = 0; i < 2; i++) total[i][k] = v_fma(v_splat(a[r * along + i * down]), x, total[i][k]);
        }
    for (int i = 0; i < 2; i++)
        for (int k = 0; k < 4; k++) v_store(out + i * columns + k * FM_WIDTH, total[i][k]);
}

/* (n, dims[1]) times (dims[1], dims[2]); dims[3] and dims[4] say that a or b is stored transposed. */
ARRAY_OP(matmul) {
    ptrdiff_t rows = in->n, inner = in->dims[1], columns = in->dims[2];
    int a_flipped = (int)in->dims[3], b_flipped = (int)in->dims[4];
    if (in->dims[0]) {
        int m = (int)rows, k = (int)inner, n = (int)columns;
        double one = 1, zero = 0;
        host->gemm(b_flipped ? "T" : "N", a_flipped ? "T" : "N", &n, &m, &k, &one, (double *)in->b,
                   b_flipped ? &k : &n, (double *)in->a, a_flipped ? &m : &k, &zero, in->out, &n);
    } else if (a_flipped && columns == 1) {
        fm_combine_rows(in->out, in->a, rows, in->b, 1, inner, rows);
    } else if (!a_flipped && (b_flipped || columns == 1)) {
        for (ptrdiff_t i = 0; i < rows; i++)
            for (ptrdiff_t j = 0; j < columns; j++)
                in->out[i * columns + j] = fm_dot(in->a + i * inner, in->b + j * inner, inner);
    } else { /* the graph never flips both */
        const ptrdiff_t down = a_flipped ? 1 : inner, along = a_flipped ? rows : 1;
        const ptrdiff_t wide = columns / (4 * FM_WIDTH) * (4 * FM_WIDTH);
        for (ptrdiff_t i = 0; i < rows; i++) {
            /* The end of a row spills into the next, and so is written before that one's start. */
            const ptrdiff_t paired = (i | 1) < rows ? wide : 0;
            double *out = in->out + i * columns;
            fm_combine_rows(out + paired, in->b + paired, columns, in->a + i * down, along, inner,
                            columns - paired);
            for (ptrdiff_t j = 0; j < paired && i % 2 == 0; j += 4 * FM_WIDTH)
                multiply_tile(out + j, in->b + j, columns, in->a + i * down, down, along, inner);
        }
    }
}

/* A constant (n, dims[0]) matrix a times the vector b. The matrix is packed in panels of FM_PANEL
 * rows, each column after column, so both this product and the next read it in order. */
ARRAY_OP(panel_product) {
    ptrdiff_t columns = in->dims[0];
    for (ptrdiff_t row = 0; row < in->n; row += FM_PANEL) {
        ptrdiff_t height = in->n - row < FM_PANEL ? in->n - row : FM_PANEL;
        fm_combine_rows(in->out + row, in->a + row * columns, FM_PANEL, in->b, 1, columns, height);
    }
}

FM_INLINE void panel_columns(const fm_instruction *in, ptrdiff_t first, int count) {
    ptrdiff_t n = in->n, row = 0;
    const double *panel = in->a + first * FM_PANEL;
    vd total[8] = {{0}};
    for (; row + FM_PANEL <= n; row += FM_PANEL, panel += in->dims[0] * FM_PANEL)
        for (int i = 0; i < FM_PANEL; i += FM_WIDTH) {
            vd weight = v_load(in->b + row + i);
            for (int k = 0; k < count; k++)
                total[k] = v_fma(weight, v_load(panel + k * FM_PANEL + i), total[k]);
        }
    for (; row < n; row += FM_WIDTH, panel += FM_WIDTH) {
        vd weight = v_keep(v_first(n - row < FM_WIDTH ? n - row : FM_WIDTH), v_load(in->b + row));
        for (int k = 0; k < count; k++) total[k] = v_fma(weight, v_load(panel + k * FM_PANEL), total[k]);
    }
    for (int k = 0; k < count; k++)
        in->out[first + k] = v_sum(total[k]) + (in->flags & FM_ACCUMULATE ? in->out[first + k] : 0);
}

/* The transpose of the packed matrix a times the vector b of n elements. */
ARRAY_OP(panel_transposed) {
    ptrdiff_t columns = in->dims[0], first = 0;
    for (; first + 8 <= columns; first += 8) panel_columns(in, first, 8);
    if (columns & 4) panel_columns(in, first, 4), first += 4;
    if (columns & 2) panel_columns(in, first, 2), first += 2;
    if (columns & 1) panel_columns(in, first, 1);
}

/* The lower factor of the (n, n) matrix a, of which only the lower triangle is read. */
ARRAY_OP(cholesky) {
    ptrdiff_t n = in->n;
    double *lower = in->out;
    int failed = 0;
    copy_exactly(lower, in->a, n * n);
    if (in->dims[0]) {
        int size = (int)n;
        host->potrf("U", &size, lower, &size, &failed);
    } else {
        for (ptrdiff_t j = 0; j < n && !failed; j++) {
            double *row = lower + j * n, pivot = row[j] - fm_dot(row, row, j);
            failed = !(pivot > 0);
            double inverse = 1 / (row[j] = sqrt(pivot));
            for (double *below = row + n; below < lower + n * n; below += n)
                below[j] = (below[j] - fm_dot(below, row, j)) * inverse;
        }
    }
    for (ptrdiff_t i = 0; i < n; i++) fill_with(lower + i * n + i + 1, 0, n - i - 1);
    if (failed) fill_with(lower, NAN, n * n);
}

/* Overwrites the (n, columns) matrix x with T^-1 x. T is a triangle of `matrix`, or its transpose. */
static void substitute(const double *matrix, double *x, ptrdiff_t n, ptrdiff_t columns, int upper,
                       int transposed, int unit, const fm_host *host) {
    if (host) {
        int rows = (int)n, width = (int)columns;
        double one = 1;
        host->trsm("R", upper ? "L" : "U", transposed ? "T" : "N", unit ? "U" : "N", &width, &rows,
                   &one, (double *)matrix, &rows, x, &width);
        return;
    }
    ptrdiff_t down = transposed ? 1 : n, across = transposed ? n : 1;
    int backwards = upper != transposed;
    for (ptrdiff_t done = 0; done < n; done++) {
        ptrdiff_t i = backwards ? n - 1 - done : done, first = backwards ? i + 1 : 0;
        const double *factors = matrix + i * down + first * across, *solved = x + first * columns;
        double inverse = unit ? 1 : 1 / matrix[i * (n + 1)];
        if (columns == 1) {
            double rest = x[i];
            for (ptrdiff_t k = 0; k < done; k++) rest = s_fma(-factors[k * across], solved[k], rest);
            x[i] = rest * inverse;
            continue;
        }
        for (ptrdiff_t j = 0; j < columns; j += FM_WIDTH) {
            vd rest = v_load(x + i * columns + j);
            for (ptrdiff_t k = 0; k < done; k++)
                rest = v_fma(v_splat(-factors[k * across]), v_load(solved + k * columns + j), rest);
            v_store_first(x + i * columns + j, rest * inverse,
                          columns - j < FM_WIDTH ? columns - j : FM_WIDTH);
        }
    }
}

/* Solves with the lower triangle of a, or its transpose if dims[2], for the (n, dims[1]) matrix b. */
ARRAY_OP(solve_lower) {
    copy_exactly(in->out, in->b, in->n * in->dims[1]);
    substitute(in->a, in->out, in->n, in->dims[1], 0, (int)in->dims[2], 0, in->dims[0] ? host : NULL);
}

static void swap_rows(double *x, ptrdiff_t columns, ptrdiff_t i, ptrdiff_t j) {
    for (ptrdiff_t k = 0; k < columns && i != j; k++) {
        double kept = x[i * columns + k];
        x[i * columns + k] = x[j * columns + k];
        x[j * columns + k] = kept;
    }
}

static void transpose_in_place(double *x, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = 0; j < i; j++) swap_rows(x, 1, i * n + j, j * n + i);
}

/* LU factors of a with partial pivoting, in the scratch operand c. Returns the 1-based pivots. */
static const int *factorise(const fm_instruction *in, const fm_host *host) {
    ptrdiff_t n = in->n;
    double *lu = (double *)in->c;
    int *pivots = (int *)(lu + n * n + FM_GENERATORS);
    copy_exactly(lu, in->a, n * n);
    if (in->dims[0]) {
        int size = (int)n, singular;
        transpose_in_place(lu, n);
        host->getrf(&size, &size, lu, &size, pivots, &singular);
        transpose_in_place(lu, n);
        return pivots;
    }
    for (ptrdiff_t j = 0; j < n; j++) {
        ptrdiff_t best = j;
        for (ptrdiff_t i = j + 1; i < n; i++)
            if (fabs(lu[i * n + j]) > fabs(lu[best * n + j])) best = i;
        pivots[j] = (int)best + 1;
        swap_rows(lu, n, j, best);
        for (ptrdiff_t i = j + 1; i < n && lu[j * n + j] != 0; i++)
            add_multiple(lu + i * n + j + 1, -(lu[i * n + j] /= lu[j * n + j]), lu + j * n + j + 1,
                         n - j - 1);
    }
    return pivots;
}

/* Solves with the (n, n) matrix a for the (n, dims[1]) matrix b. */
ARRAY_OP(solve) {
    ptrdiff_t n = in->n, columns = in->dims[1];
    const int *pivots = factorise(in, host);
    copy_exactly(in->out, in->b, n * columns);
    for (ptrdiff_t i = 0; i < n; i++) swap_rows(in->out, columns, i, pivots[i] - 1);
    substitute(in->c, in->out, n, columns, 0, 0, 1, in->dims[0] ? host : NULL);
    substitute(in->c, in->out, n, columns, 1, 0, 0, in->dims[0] ? host : NULL);
    for (ptrdiff_t i = 0; i < n; i++)
        if (in->c[i * (n + 1)] == 0) fill_with(in->out, NAN, n * columns);
}

/* The sign of the determinant of a, and the logarithm of its size. */
ARRAY_OP(slogdet) {
    const int *pivots = factorise(in, host);
    double sign = 1, log_size = 0;
    for (ptrdiff_t i = 0; i < in->n; i++) {
        double pivot = in->c[i * (in->n + 1)];
        sign *= pivot == 0 ? 0 : (pivot < 0) != (pivots[i] != i + 1) ? -1 : 1;
        log_size += log(fabs(pivot));
    }
    in->out[0] = sign;
    in->out[1] = log_size;
}
