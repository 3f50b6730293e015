/* The matrix exponential and banded systems; a part of tape/tape.c. A failure gives NaN. */

#define PADE_REACH 5.37 /* the norm up to which the approximant of degree 13 is exact to rounding */

static void square_product(double *out, const double *a, const double *b, const fm_instruction *in,
                           const fm_host *host) {
    const int64_t dims[] = {in->dims[0], in->n, in->n, 0, 0};
    run_matmul(&(fm_instruction){.n = in->n, .out = out, .a = a, .b = b, .dims = dims}, NULL, host);
}

/* The even polynomial with the coefficients k[0], k[2], ..., k[12], from the powers 2, 4 and 6. */
static void even_polynomial(double *out, double *spare, const double *k, double *const powers[3],
                            const fm_instruction *in, const fm_host *host) {
    const double *x = powers[0], *y = powers[1], *z = powers[2];
    const ptrdiff_t n = in->n;
    for (ptrdiff_t i = 0; i < n * n; i++) spare[i] = k[8] * x[i] + k[10] * y[i] + k[12] * z[i];
    square_product(out, z, spare, in, host);
    for (ptrdiff_t i = 0; i < n * n; i++) out[i] += k[2] * x[i] + k[4] * y[i] + k[6] * z[i];
    for (ptrdiff_t i = 0; i < n; i++) out[i * (n + 1)] += k[0];
}

/* Of the (n, n) matrix a, by scaling and squaring (Higham 2005). */
ARRAY_OP(expm) {
    const ptrdiff_t n = in->n, size = n * n, step = size + FM_GENERATORS;
    double *a = (double *)in->c, *powers[] = {a + step, a + 2 * step, a + 3 * step};
    double *odd = a + 4 * step, *even = a + 5 * step, *spare = a + 6 * step, norm = 0, k[14] = {1};
    for (int j = 1; j < 14; j++) k[j] = k[j - 1] * ((14.0 - j) / (j * (27.0 - j)));
    for (ptrdiff_t i = 0; i < n; i++) {
        double row = 0;
        for (ptrdiff_t j = 0; j < n; j++) row += fabs(in->a[i * n + j]);
        norm = s_maximum(norm, row);
    }
    if (!(norm < INFINITY)) {
        fill_with(in->out, NAN, size);
        return;
    }
    int squarings = 0;
    double factor = 1;
    for (; norm * factor > PADE_REACH; factor /= 2) squarings++;
    for (ptrdiff_t i = 0; i < size; i++) a[i] = in->a[i] * factor;
    square_product(powers[0], a, a, in, host);
    square_product(powers[1], powers[0], powers[0], in, host);
    square_product(powers[2], powers[1], powers[0], in, host);
    even_polynomial(even, spare, k + 1, powers, in, host);
    square_product(odd, a, even, in, host);
    even_polynomial(even, spare, k, powers, in, host);
    for (ptrdiff_t i = 0; i < size; i++) {
        const double u = odd[i], v = even[i];
        even[i] = v - u, odd[i] = v + u;
    }
    const int64_t dims[] = {in->dims[0], n};
    run_solve(&(fm_instruction){.n = n, .out = a, .a = even, .b = odd, .c = spare, .dims = dims}, NULL, host);
    for (double *old; squarings--; a = odd, odd = old) square_product(odd, old = a, a, in, host);
    copy_exactly(in->out, a, size);
}

/* Solves for the (n, dims[0]) matrix b. Row i of a has the dims[1] entries of that row of the matrix
 * from column i - dims[2] on. With dims[3] the matrix must be positive definite.
 *
 * Elimination moves each row left as it goes, so that its first entry is always the one to remove,
 * and what a swap fills in has room at its end. */
ARRAY_OP(solve_banded) {
    const ptrdiff_t n = in->n, columns = in->dims[0], width = in->dims[1], below = in->dims[2];
    const int is_definite = in->dims[3] != 0;
    double *band = (double *)in->c, *x = in->out;
    copy_exactly(band, in->a, n * width);
    copy_exactly(x, in->b, n * columns);
    for (ptrdiff_t i = 0; i < below && i < n; i++)
        for (ptrdiff_t j = 0, by = below - i; j < width; j++)
            band[i * width + j] = j + by < width ? band[i * width + j + by] : 0;
    for (ptrdiff_t k = 0; k < n; k++) {
        const ptrdiff_t end = k + below < n ? k + below + 1 : n;
        ptrdiff_t best = k;
        for (ptrdiff_t i = k + 1; i < end && !is_definite; i++)
            if (fabs(band[i * width]) > fabs(band[best * width])) best = i;
        swap_rows(band, width, k, best);
        swap_rows(x, columns, k, best);
        double *top = band + k * width;
        if (!((is_definite ? *top : fabs(*top)) > 0)) {
            fill_with(x, NAN, n * columns);
            return;
        }
        *top = 1 / *top;
        for (ptrdiff_t i = k + 1; i < end; i++) {
            double *row = band + i * width, factor = -*row * *top;
            for (ptrdiff_t j = 1; j < width; j++) row[j - 1] = s_fma(factor, top[j], row[j]);
            row[width - 1] = 0;
            for (ptrdiff_t j = 0; j < columns; j++) x[i * columns + j] += factor * x[k * columns + j];
        }
    }
    for (ptrdiff_t k = n - 1; k >= 0; k--)
        for (ptrdiff_t j = 0; j < columns; j++) {
            double rest = x[k * columns + j];
            for (ptrdiff_t i = (width < n - k ? width : n - k) - 1; i > 0; i--)
                rest = s_fma(-band[k * width + i], x[(k + i) * columns + j], rest);
            x[k * columns + j] = rest * band[k * width];
        }
}
