/* The models of workloads.py with hand-written gradients, for the peers that take a pointer. */
#include <math.h>
#include <stddef.h>
#include <string.h>

int eight_schools(size_t n, const double *x, double *grad, double *logp, const double *data) {
    double mu = x[0], tau = exp(x[1]), squares = 0, by_mu = 0, by_tau = 0;
    for (size_t j = 0; j + 2 < n; j++) {
        double z = x[j + 2], misfit = (data[j] - mu - tau * z) * data[8 + j];
        double pull = misfit * data[8 + j];
        squares += z * z + misfit * misfit;
        by_mu += pull;
        by_tau += pull * z;
        grad[j + 2] = pull * tau - z;
    }
    double ratio = tau * tau / 25;
    grad[0] = by_mu - mu / 25;
    grad[1] = 1 + by_tau * tau - 2 * ratio / (1 + ratio);
    *logp = x[1] - mu * mu / 50 - log1p(ratio) - 0.5 * squares;
    return 0;
}

int normal(size_t n, const double *restrict x, double *restrict grad, double *logp,
           const double *restrict precision) {
    double total = 0;
    for (size_t i = 0; i < n; i++) total += x[i] * (grad[i] = -x[i] * precision[i]);
    *logp = 0.5 * total;
    return 0;
}

#define ROWS 1000

int logistic(size_t n, const double *x, double *grad, double *logp, const double *data) {
    const double *y = data, *columns = data + ROWS;
    double eta[ROWS] = {0}, total = 0;
    for (size_t k = 0; k < n; k++)
        for (int i = 0; i < ROWS; i++) eta[i] += x[k] * columns[k * ROWS + i];
    for (int i = 0; i < ROWS; i++) {
        double decay = exp(-fabs(eta[i]));
        total += y[i] * eta[i] - fmax(eta[i], 0) - log(1 + decay);
        eta[i] = y[i] - (eta[i] > 0 ? 1 : decay) / (1 + decay);
    }
    for (size_t k = 0; k < n; k++) {
        double slope = -x[k];
        for (int i = 0; i < ROWS; i++) slope += eta[i] * columns[k * ROWS + i];
        grad[k] = slope;
        total -= 0.5 * x[k] * x[k];
    }
    *logp = total;
    return 0;
}

int keep_all(size_t n, size_t kept, const double *x, double *out, const double *data) {
    memcpy(out, x, n * sizeof(double));
    return 0;
}
