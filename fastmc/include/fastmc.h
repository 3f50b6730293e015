/* The C interface of fastmc, for C, C++ and Cython extensions. There is nothing to link.
 *
 * Call fastmc_import() once in every file that uses it, with the GIL. An extension built against
 * this header works with every later fastmc: the table below only ever grows at its end.
 */
#ifndef FASTMC_H
#define FASTMC_H

#include <Python.h>
#include <stddef.h>
#include <stdint.h>

#define FASTMC_API_VERSION 1

#ifdef __cplusplus
extern "C" {
#endif

/* Writes the log density at x and its n derivatives. Returns 0, a positive number to reject this
 * point, or a negative one to abort. Several threads may call it at once, without the GIL. */
typedef int (*fastmc_density)(size_t n, const double *x, double *grad, double *logp, void *data);

enum { FASTMC_SYSTEMATIC, FASTMC_STRATIFIED, FASTMC_MULTINOMIAL, FASTMC_RESIDUAL };

typedef struct {
    int version;
    PyObject *(*wrap_density)(fastmc_density, void *, PyObject *);
    int (*resample)(int64_t *, size_t, const double *, size_t, int, int, uint64_t);
    int (*leapfrog)(fastmc_density, void *, size_t, double *, double *, const double *, double,
                    size_t, double *);
} fastmc_api;

static const fastmc_api *fastmc_table;

/* Returns 0, or -1 with a Python exception set. */
static inline int fastmc_import(void) {
    PyObject *module = PyImport_ImportModule("fastmc._capi");
    PyObject *capsule = module ? PyObject_GetAttrString(module, "TABLE") : NULL;
    const fastmc_api *table =
        capsule ? (const fastmc_api *)PyCapsule_GetPointer(capsule, "fastmc._capi.TABLE") : NULL;
    Py_XDECREF(capsule);
    Py_XDECREF(module);
    if (!table) return -1;
    if (table->version < FASTMC_API_VERSION) {
        PyErr_SetString(PyExc_ImportError, "this extension was built for a newer fastmc");
        return -1;
    }
    fastmc_table = table;
    return 0;
}

static inline int fastmc_is_missing(void) {
    if (fastmc_table) return 0;
    PyGILState_STATE state = PyGILState_Ensure();
    PyErr_SetString(PyExc_RuntimeError, "call fastmc_import() first");
    PyGILState_Release(state);
    return 1;
}

/* A new object that fastmc takes as `log_prob`. It keeps `owner`, which may be None, alive for the
 * sake of `data`. Needs the GIL. */
static inline PyObject *fastmc_wrap_density(fastmc_density density, void *data, PyObject *owner) {
    return fastmc_is_missing() ? NULL : fastmc_table->wrap_density(density, data, owner);
}

/* The next two run without the GIL. They take it only to return -1 with a Python exception set,
 * and in a long resampling to see Ctrl-C. */

/* Writes `size` sorted indices into `count` weights, which are logarithms if `are_logs`. */
static inline int fastmc_resample(int64_t *indices, size_t size, const double *weights,
                                  size_t count, int method, int are_logs, uint64_t seed) {
    if (fastmc_is_missing()) return -1;
    return fastmc_table->resample(indices, size, weights, count, method, are_logs, seed);
}

/* Moves `position` and `momentum` by `steps` leapfrog steps, and writes the log density at the end.
 * `inverse_mass` is a diagonal, or NULL for ones. Returns 0; or 1, with nothing written, if the
 * trajectory met a point that is rejected or has no finite energy. */
static inline int fastmc_leapfrog(fastmc_density density, void *data, size_t n, double *position,
                                  double *momentum, const double *inverse_mass, double step_size,
                                  size_t steps, double *logp) {
    if (fastmc_is_missing()) return -1;
    return fastmc_table->leapfrog(density, data, n, position, momentum, inverse_mass, step_size,
                                  steps, logp);
}

#ifdef __cplusplus
}
#endif

#endif
