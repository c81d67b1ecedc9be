/* The Co-Simulation solver: the Rosenbrock method RODAS4 (Hairer and Wanner, Solving Ordinary Differential
 * Equations II), of order 4, L-stable, with error control, the exact Jacobian and a sparse LU factorisation.
 * It keeps no history, so the jump of an input at each communication point costs no restart. */
#include <float.h>
#include <string.h>

#include "instance.h"

#define GAMMA 0.25
#define MAX_STEPS 10000000

static const double A[STAGES][STAGES] = {
    {0},
    {1.544},
    {0.9466785280815826, 0.2557011698983284},
    {3.314825187068521, 2.896124015972201, 0.9986419139977817},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1},
};
static const double C[STAGES][STAGES] = {
    {0},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054},
};
static const double STAGE_TIME[STAGES] = {0, 0.386, 0.21, 0.63, 1, 1};
static const double STAGE_DRIFT[STAGES] = {0.25, -0.1043, 0.1035, -0.0362, 0, 0};

static void linearise(Instance *m) {
    State *s = &m->state;
    evaluate(m, model_derivatives, s->time, s->values, m->slope, 0);
    evaluate(m, model_jacobian, s->time, s->values, m->jacobian, m->drift);
    /* sqrt(x) has no slope at 0, yet a tank may start empty. Error control covers the one inexact step. */
    for (int e = 0; e < N_NONZEROS; e++)
        if (!isfinite(m->jacobian[e])) m->jacobian[e] = 0;
    for (int i = 0; i < N_STATES; i++)
        if (!isfinite(m->drift[i])) m->drift[i] = 0;
}

/* LU of I / (GAMMA h) - J, with the diagonal inverted. It does not pivot: a bad pivot fails the error test,
 * and a shorter step makes the diagonal dominant. */
static void factorise(Instance *m, double h) {
    double *lu = m->lu, *row = m->row;
    for (int i = 0; i < N_STATES; i++) {
        for (int e = ROW_START[i]; e < ROW_START[i + 1]; e++) row[COLUMN[e]] = -m->jacobian[e];
        row[i] += 1 / (GAMMA * h);
        for (int e = ROW_START[i]; e < DIAGONAL[i]; e++) {
            int j = COLUMN[e];
            double factor = row[j] *= lu[DIAGONAL[j]];
            for (int f = DIAGONAL[j] + 1; f < ROW_START[j + 1]; f++) row[COLUMN[f]] -= factor * lu[f];
        }
        row[i] = 1 / row[i];
        for (int e = ROW_START[i]; e < ROW_START[i + 1]; e++) lu[e] = row[COLUMN[e]];
    }
}

static void solve_in_place(Instance *m, double *b) {
    double *lu = m->lu, *y = m->row;
    for (int i = 0; i < N_STATES; i++) {
        double sum = b[ORDER[i]];
        for (int e = ROW_START[i]; e < DIAGONAL[i]; e++) sum -= lu[e] * y[COLUMN[e]];
        y[i] = sum;
    }
    for (int i = N_STATES - 1; i >= 0; i--) {
        double sum = y[i];
        for (int e = DIAGONAL[i] + 1; e < ROW_START[i + 1]; e++) sum -= lu[e] * y[COLUMN[e]];
        b[ORDER[i]] = y[i] = sum * lu[DIAGONAL[i]];
    }
}

/* Leaves the states after a step of h in m->trial, and returns the error in units of the tolerance. */
static double try_step(Instance *m, double h) {
    State *s = &m->state;
    const double *x = s->values;
    factorise(m, h);
    for (int stage = 0; stage < STAGES; stage++) {
        double *k = m->k[stage];
        memcpy(m->trial, x, N_STATES * sizeof *x);
        for (int j = 0; j < stage; j++)
            for (int i = 0; i < N_STATES; i++) m->trial[i] += A[stage][j] * m->k[j][i];
        if (stage == 0)
            memcpy(k, m->slope, N_STATES * sizeof *k);
        else
            evaluate(m, model_derivatives, s->time + STAGE_TIME[stage] * h, m->trial, k, 0);
        for (int i = 0; i < N_STATES; i++) k[i] += h * STAGE_DRIFT[stage] * m->drift[i];
        for (int j = 0; j < stage; j++) {
            double weight = C[stage][j] / h;
            for (int i = 0; i < N_STATES; i++) k[i] += weight * m->k[j][i];
        }
        solve_in_place(m, k);
    }
    /* The last stage is the gap between the solutions of order 3 and 4. */
    double squares = 0;
    for (int i = 0; i < N_STATES; i++) {
        double gap = m->k[STAGES - 1][i], error = gap / (s->tolerance * (NOMINALS[i] + fabs(x[i])));
        m->trial[i] += gap;
        squares += error * error;
    }
    return sqrt(squares / N_STATES);
}

fmi2Status integrate(Instance *m, double end) {
    State *s = &m->state;
    if (N_STATES == 0 || end == s->time) {
        s->time = end;
        return check_assertions(m);
    }
    if (s->step == 0) s->step = s->first_step = 1e-6 * (end - s->time);
    if (s->inputs_changed) s->step = fmin(s->step, s->first_step);

    for (int count = 0; s->time < end; count++) {
        if (count == MAX_STEPS) return fail(m, "The solver is stuck at t = %.9g s after %d steps.", s->time, count);
        linearise(m);
        double left = end - s->time, h, error, growth;
        do {
            h = left / ceil(left / s->step); /* equal steps to the end, with no sliver left over */
            if (!(h > 4 * DBL_EPSILON * fabs(s->time) && h > 1e-30) && h < left)
                return fail(m, "The solution is not finite, or grows without bound, at t = %.9g s.", s->time);
            error = try_step(m, h);
            growth = isfinite(error) ? fmin(6, fmax(0.1, 0.9 / sqrt(sqrt(error)))) : 0.1;
            s->step = h * growth;
        } while (!(error <= 1));
        if (s->inputs_changed) s->first_step = s->step;
        s->inputs_changed = 0;
        memcpy(s->values, m->trial, N_STATES * sizeof *m->trial);
        s->time = h == left ? end : s->time + h;
        if (check_assertions(m) != fmi2OK) return fmi2Error;
    }
    return fmi2OK;
}
