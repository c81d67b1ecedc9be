/* Algebraic loops, by Newton's method with a line search. It starts from the last solution. */
#include "instance.h"

#define MAX_ITERATIONS 100
#define SMALL_STEP 1e-9     /* relative; the error after such a step is far smaller */
#define SMALL_RESIDUAL 1e-9 /* relative to the size of an equation's terms */

static double distance(Instance *m, int n) {
    double squares = 0;
    for (int i = 0; i < n; i++) squares += (m->results[i] * m->newton.weight[i]) * (m->results[i] * m->newton.weight[i]);
    return sqrt(squares);
}

/* The Jacobian and the residuals in m->results, with columns and rows scaled. */
static void load(Instance *m, const Loop *loop) {
    int n = loop->size;
    double *a = memset(m->newton.matrix, 0, sizeof *a * n * n), *weight = memset(m->newton.weight, 0, sizeof *a * n);
    for (int j = 0; j < n; j++) m->newton.scale[j] = fabs(m->state.values[loop->slots[j]]) + loop->nominals[j];
    for (int e = 0; e < loop->n_entries; e++) {
        int entry = loop->entries[e];
        a[entry] = isfinite(m->results[n + e]) ? m->results[n + e] * m->newton.scale[entry % n] : 0;
        weight[entry / n] += fabs(a[entry]);
    }
    for (int i = 0; i < n; i++) {
        weight[i] = weight[i] > 0 ? 1 / weight[i] : 1;
        m->newton.right[i] = -m->results[i] * weight[i];
    }
    for (int e = 0; e < loop->n_entries; e++) a[loop->entries[e]] *= weight[loop->entries[e] / n];
}

/* Gaussian elimination with row pivots. An unknown that the equations leave open stays as it is.
 * Returns the largest residual that no step can remove. */
static double find_step(Instance *m, int n) {
    double *a = m->newton.matrix, *b = m->newton.right, *step = m->newton.step, left_over = 0;
    int rank = 0;
    for (int j = 0; j < n; j++) {
        int best = rank;
        for (int i = rank + 1; i < n; i++)
            if (fabs(a[i * n + j]) > fabs(a[best * n + j])) best = i;
        step[j] = 0;
        if (!(fabs(a[best * n + j]) > 1e-20)) continue;
        for (int k = j; k <= n && best != rank; k++) {
            double *p = k < n ? a + rank * n + k : b + rank, *q = k < n ? a + best * n + k : b + best, swap = *p;
            *p = *q, *q = swap;
        }
        for (int i = rank + 1; i < n; i++) {
            if (a[i * n + j] == 0) continue;
            double factor = a[i * n + j] / a[rank * n + j];
            for (int k = j + 1; k < n; k++) a[i * n + k] -= factor * a[rank * n + k];
            b[i] -= factor * b[rank];
        }
        m->newton.pivot[rank++] = j;
    }
    for (int i = rank; i < n; i++) left_over = fmax(left_over, fabs(b[i]));
    while (rank--) {
        int j = m->newton.pivot[rank];
        for (int k = j + 1; k < n; k++) b[rank] -= a[rank * n + k] * step[k];
        step[j] = b[rank] / a[rank * n + j];
    }
    return left_over;
}

static void move(Instance *m, const Loop *loop, double share) {
    for (int j = 0; j < loop->size; j++)
        m->state.values[loop->slots[j]] = m->newton.last[j] + share * m->newton.step[j] * m->newton.scale[j];
}

static int solve(Instance *m, const Loop *loop, double time, const double *x) {
    int n = loop->size, nudges = 0;
    double *values = m->state.values;
    for (int j = 0; j < n; j++) m->newton.first[j] = values[loop->slots[j]];
    evaluate(m, loop->compute, time, x, m->results);
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        for (int j = 0; j < n; j++) m->newton.last[j] = values[loop->slots[j]];
        load(m, loop);
        double residual = distance(m, n), left_over = find_step(m, n), largest = 0, share = 1;
        for (int j = 0; j < n; j++) largest = fmax(largest, fabs(m->newton.step[j]));
        if (!isfinite(residual) || (largest <= SMALL_STEP && left_over > SMALL_RESIDUAL)) {
            /* A guess such as 0 may lie where the equations have no slope or no value. */
            if (++nudges > 3) break;
            for (int j = 0; j < n; j++) values[loop->slots[j]] += 0.1 * m->newton.scale[j] * nudges / (1 + 0.1 * (j % 7));
            evaluate(m, loop->compute, time, x, m->results);
            continue;
        }
        for (; share > 1e-14; share /= 2) {
            move(m, loop, share);
            if (largest <= SMALL_STEP) return 1;
            evaluate(m, loop->compute, time, x, m->results);
            if (distance(m, n) < residual) break;
            if (residual < 1e-3 * SMALL_RESIDUAL) share = 0; /* it is down to rounding */
        }
        if (share > 1e-14) continue;
        move(m, loop, 0);
        if (residual < SMALL_RESIDUAL) return 1;
        break;
    }
    for (int j = 0; j < n; j++) values[loop->slots[j]] = m->newton.first[j];
    return 0;
}

int solve_loops(Instance *m, const Loop *loops, int count, double time, const double *x) {
    int is_solved = 1;
    for (int i = 0; i < count; i++)
        if (!solve(m, loops + i, time, x) && is_solved) is_solved = 0, m->unsolved = loops + i;
    return is_solved;
}

fmi2Status fail_to_solve(Instance *m) {
    return fail(m, "The equations for %s have no solution near their last values, at t = %.9g s. "
                   "Check them, or give those variables start values.", m->unsolved->label, m->state.time);
}
