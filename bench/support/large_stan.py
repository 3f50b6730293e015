"""The large posteriors as Stan programs, and a process that samples one with stanli.

Each program has the density and the parameters of its model in `cases/posteriors.py`. Run as a
script, this file needs only NumPy and stanli, so it can use another Python than the benchmark's.
"""

import json
import sys

import numpy as np
from capped import timed

RADON = """
data { int N; int J; array[N] int county_idx; vector[N] log_uppm, floor_measure, log_radon; }
parameters { vector[J] alpha; vector[2] beta; real mu_alpha; real<lower=0> sigma_alpha, sigma_y; }
model {
  sigma_alpha ~ std_normal(); sigma_y ~ std_normal();
  mu_alpha ~ normal(0, 10); beta ~ normal(0, 10); alpha ~ normal(mu_alpha, sigma_alpha);
  log_radon ~ normal_id_glm(append_col(log_uppm, floor_measure), alpha[county_idx], beta, sigma_y);
}"""
ELECTION = """
data {
  int N, n_age, n_edu, n_age_edu, n_state, n_region_full;
  array[N] int age, edu, age_edu, state, region_full, y;
  vector[N] black, female, v_prev_full;
}
transformed data {
  matrix[N, 5] X;
  X[:, 1] = rep_vector(1, N); X[:, 2] = black; X[:, 3] = female; X[:, 4] = v_prev_full;
  X[:, 5] = female .* black;
}
parameters {
  vector[n_age] a; vector[n_edu] b; vector[n_age_edu] c; vector[n_state] d;
  vector[n_region_full] e; vector[5] beta; vector<lower=0, upper=100>[5] sigma;
}
model {
  beta ~ normal(0, 100); a ~ normal(0, sigma[1]); b ~ normal(0, sigma[2]); c ~ normal(0, sigma[3]);
  d ~ normal(0, sigma[4]); e ~ normal(0, sigma[5]);
  y ~ bernoulli_logit_glm(X, a[age] + b[edu] + c[age_edu] + d[state] + e[region_full], beta);
}"""
IRT = """
data { int I, J; array[I, J] int y; }
parameters {
  real<lower=0> sigma_theta; vector[J] theta; real<lower=0> sigma_a; vector<lower=0>[I] a;
  real mu_b; real<lower=0> sigma_b; vector[I] b;
}
model {
  sigma_theta ~ cauchy(0, 2); sigma_a ~ cauchy(0, 2); sigma_b ~ cauchy(0, 2); mu_b ~ normal(0, 5);
  theta ~ normal(0, sigma_theta); a ~ lognormal(0, sigma_a); b ~ normal(mu_b, sigma_b);
  for (i in 1:I) y[i] ~ bernoulli_logit(a[i] * (theta - b[i]));
}"""
GLMM = """
data { int n; array[n] int C; vector[n] year; }
transformed data { matrix[n, 3] X = append_col(year, append_col(year .^ 2, year .^ 3)); }
parameters {
  real<lower=-20, upper=20> alpha; vector<lower=-10, upper=10>[3] beta; vector[n] eps;
  real<lower=0, upper=5> sigma;
}
model { eps ~ normal(0, sigma); C ~ poisson_log_glm(X, alpha + eps, beta); }"""
BYM2 = """
data {
  int N, N_edges; array[N_edges] int node1, node2; array[N] int y; vector[N] E;
  real scaling_factor;
}
transformed data { vector[N] log_E = log(E); }
parameters { real beta0; real<lower=0> sigma; real<lower=0, upper=1> rho; vector[N] theta, phi; }
model {
  y ~ poisson_log(log_E + beta0 + sigma * sqrt(1 - rho) * theta
                  + sigma * sqrt(rho / scaling_factor) * phi);
  target += -0.5 * dot_self(phi[node1] - phi[node2]);
  sum(phi) ~ normal(0, 0.001 * N);
  theta ~ std_normal(); beta0 ~ std_normal(); sigma ~ std_normal(); rho ~ beta(0.5, 0.5);
}"""
LDA = """
data { int V, M, N; array[N] int w, doc; }
parameters { array[M] simplex[2] theta; array[2] simplex[V] phi; }
model {
  vector[M] first, second;
  for (m in 1:M) { first[m] = theta[m, 1]; second[m] = theta[m, 2]; }
  target += sum(log(first[doc] .* phi[1][w] + second[doc] .* phi[2][w]));
}"""
ACCEL_GP = """
data {
  int N, NBgp_1, NBgp_sigma_1; vector[N] Y;
  matrix[N, NBgp_1] Xgp_1; matrix[NBgp_1, 1] slambda_1;
  matrix[N, NBgp_sigma_1] Xgp_sigma_1; matrix[NBgp_sigma_1, 1] slambda_sigma_1;
}
transformed data {
  vector[NBgp_1] w2 = square(slambda_1[:, 1]);
  vector[NBgp_sigma_1] ws2 = square(slambda_sigma_1[:, 1]);
}
parameters {
  real Intercept; real<lower=0> sd1, length1; vector[NBgp_1] z1;
  real Intercept_sigma; real<lower=0> sd2, length2; vector[NBgp_sigma_1] z2;
}
model {
  vector[NBgp_1] root1 = sd1 * sqrt(sqrt(2 * pi()) * length1) * exp(-0.25 * length1^2 * w2);
  vector[NBgp_sigma_1] root2 = sd2 * sqrt(sqrt(2 * pi()) * length2) * exp(-0.25 * length2^2 * ws2);
  Intercept ~ student_t(3, -13, 36); Intercept_sigma ~ student_t(3, 0, 10);
  sd1 ~ student_t(3, 0, 36); length1 ~ inv_gamma(1.124909, 0.0177); z1 ~ std_normal();
  sd2 ~ student_t(3, 0, 36); length2 ~ inv_gamma(1.124909, 0.0177); z2 ~ std_normal();
  Y ~ normal(Intercept + Xgp_1 * (root1 .* z1), exp(Intercept_sigma + Xgp_sigma_1 * (root2 .* z2)));
}"""
HORSESHOE = """
data {
  int n, d; array[n] int y; matrix[n, d] x;
  real scale_icept, scale_global, nu_global, nu_local, slab_scale, slab_df;
}
parameters {
  real beta0; vector[d] z; real<lower=0> tau; vector<lower=0>[d] lam; real<lower=0> caux;
}
model {
  real c2 = slab_scale^2 * caux;
  vector[d] lam2 = square(lam);
  z ~ std_normal(); lam ~ student_t(nu_local, 0, 1); beta0 ~ normal(0, scale_icept);
  tau ~ student_t(nu_global, 0, 2 * scale_global); caux ~ inv_gamma(slab_df / 2, slab_df / 2);
  y ~ bernoulli_logit_glm(x, beta0, tau * z .* sqrt(c2 * lam2 ./ (c2 + tau^2 * lam2)));
}"""
PROGRAMS = {
    "radon": RADON,
    "election": ELECTION,
    "irt": IRT,
    "glmm": GLMM,
    "bym2": BYM2,
    "lda": LDA,
    "accel_gp": ACCEL_GP,
    "horseshoe": HORSESHOE,
}


def main(name, data_file, result_file, settings, cap):
    """Saves the seconds from the program's text to the draws, and the draws of its parameters."""
    import stanli

    with open(data_file) as file:
        data = json.load(file)

    def sample():
        model = stanli.Model(stan_code=PROGRAMS[name], data=data)
        return model.sample(**json.loads(settings), init_radius=1, refresh=0)

    seconds, fit = timed(sample, float(cap))
    columns = [fit.draws(x).reshape(fit.n_chains, fit.n_draws, -1) for x in fit.variables]
    np.savez(result_file, seconds=seconds, draws=np.concatenate(columns, 2))


if __name__ == "__main__":
    main(*sys.argv[1:])
