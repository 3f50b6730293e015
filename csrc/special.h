/* Scalar functions that libm lacks, or offers only with other conventions than NumPy's. */
#ifndef FM_SPECIAL_H
#define FM_SPECIAL_H

#include <math.h>

#define FM_HALF_LOG_2PI 0.91893853320467274178

/* lgamma itself writes to a global. */
double lgamma_r(double, int *);

static inline double fm_gammaln(double x) {
    int sign;
    return x == -INFINITY ? x : lgamma_r(x, &sign);
}

static inline double fm_digamma(double x) {
    double total = 0;
    if (x <= 0) {
        if (x == floor(x)) return NAN;
        total = -M_PI / tan(M_PI * (x - floor(x)));
        x = 1 - x;
    }
    for (; x < 10; x += 1) total -= 1 / x;
    double z = 1 / (x * x);
    double series = 1. / 240 - z * (1. / 132 - z * (691. / 32760 - z / 12));
    series = z * (1. / 12 - z * (1. / 120 - z * (1. / 252 - z * series)));
    return total + log(x) - 0.5 / x - series;
}

static inline double fm_log_ndtr(double x) {
    if (x > 0) return log1p(-0.5 * erfc(x * M_SQRT1_2));
    if (!(x < -30)) return log(0.5 * erfc(-x * M_SQRT1_2));
    double z = 1 / (x * x), series = 0; /* erfc underflows here, so expand Mills' ratio */
    for (int k = 15; k >= 1; k -= 2) series = -k * z * (1 + series);
    return -0.5 * x * x - log(-x) - FM_HALF_LOG_2PI + log1p(series);
}

/* The remainder with the sign of the divisor, as in Python. */
static inline double fm_remainder(double a, double b) {
    double rest = fmod(a, b);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

#endif
