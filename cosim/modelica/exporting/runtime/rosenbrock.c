/* The Co-Simulation solver: the Rosenbrock method RODAS4 (Hairer and Wanner, Solving Ordinary Differential
 * Equations II), of order 4, L-stable, with error control, the exact Jacobian and a sparse LU factorisation.
 * It keeps no history, so an event, or the jump of an input at each communication point, costs no restart. */
#include <float.h>

#include "instance.h"

#define GAMMA 0.25
#define MAX_STEPS 10000000
#define MAX_HASTY_EVENTS 10000 /* in a row, each in less than this share of the communication step: */
#define HASTY 1e-5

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

static void find_slope(Instance *m, double time, const double *x, double *slope) {
    if (prepare(m, time, x))
        evaluate(m, model_derivatives, time, x, slope);
    else
        for (int i = 0; i < N_STATES; i++) slope[i] = NAN;
}

/* States of one colour share no derivative, so they move together. */
static void take_differences(Instance *m, double h) {
    State *s = &m->state;
    double *moved = m->k[0], later = s->time + fmax(1e-6 * h, 1e-12 * fabs(s->time));
    for (int colour = 1; colour <= N_COLOURS; colour++) {
        for (int j = 0; j < N_STATES; j++)
            m->trial[j] = s->values[j] + (STATE_COLOUR[j] == colour) * 1e-8 * (fabs(s->values[j]) + 0.1 * NOMINALS[j]);
        find_slope(m, s->time, m->trial, moved);
        for (int row = 0; row < N_STATES; row++)
            for (int e = ROW_START[row]; e < ROW_START[row + 1]; e++) {
                int i = ORDER[row], j = ORDER[COLUMN[e]];
                if (ENTRY_COLOUR[e] == colour) m->jacobian[e] = (moved[i] - m->slope[i]) / (m->trial[j] - s->values[j]);
            }
    }
    find_slope(m, later, s->values, moved);
    for (int i = 0; i < N_STATES; i++) m->jacobian[N_NONZEROS + i] = (moved[i] - m->slope[i]) / (later - s->time);
}

static void linearise(Instance *m, double h) {
    State *s = &m->state;
    find_slope(m, s->time, s->values, m->slope);
    if (N_SWITCHES) evaluate_now(m, model_margins, m->before);
    if (HAS_JACOBIAN)
        evaluate_now(m, model_jacobian, m->jacobian);
    else
        take_differences(m, h);
    /* sqrt(x) has no slope at 0, yet a tank may start empty. Error control covers the one inexact step. */
    for (int e = 0; e < N_NONZEROS + N_STATES; e++)
        if (!isfinite(m->jacobian[e])) m->jacobian[e] = 0;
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
            find_slope(m, s->time + STAGE_TIME[stage] * h, m->trial, k);
        for (int i = 0; i < N_STATES; i++) k[i] += h * STAGE_DRIFT[stage] * m->jacobian[N_NONZEROS + i];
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
    return N_STATES ? sqrt(squares / N_STATES) : 0;
}

/* Returns the first condition that no longer holds at these states, or -1. */
static int find_margins(Instance *m, double h, const double *x, double *margins) {
    prepare(m, m->state.time + h, x);
    evaluate(m, model_margins, m->state.time + h, x, margins);
    for (int i = 0; i < N_SWITCHES; i++)
        if (margins[i] <= 0) return i;
    return -1;
}

/* A margin may dip below zero and be back at the end of the step. Returns the share of the step up to such a dip, or 1. */
static double share_before_dip(Instance *m, double h) {
    double *middle = m->k[0], share = 1;
    for (int i = 0; i < N_STATES; i++) middle[i] = 0.75 * m->state.values[i] + 0.25 * (m->trial[i] + h * m->slope[i]);
    find_margins(m, h / 2, middle, m->between);
    for (int i = 0; i < N_SWITCHES; i++) {
        double bend = 2 * (m->before[i] + m->after[i]) - 4 * m->between[i], rise = m->after[i] - m->before[i] - bend;
        double lowest = -rise / (2 * bend);
        if (bend > 0 && lowest > 0.05 && lowest < share && m->before[i] + rise * lowest / 2 < 0) share = lowest;
    }
    return share;
}

/* Shortens a step in which a condition changed to the first instant after that, by the Illinois method. */
static double locate_event(Instance *m, double h, int *condition) {
    double low = 0, high = h, precision = instant(fabs(m->state.time) + h);
    for (int count = 0, last_side = 0; high - low > precision; count++) {
        double share = 1;
        for (int i = 0; i < N_SWITCHES; i++)
            if (m->after[i] <= 0) share = fmin(share, m->before[i] / (m->before[i] - m->after[i]));
        if (count % 4 == 3 || !(share > 0 && share < 1)) share = 0.5;
        double guess = fmin(fmax(low + share * (high - low), low + precision / 2), high - precision / 2);
        try_step(m, guess);
        int changed = find_margins(m, guess, m->trial, m->between), side = changed < 0 ? -1 : 1;
        if (changed < 0) low = guess;
        else high = guess, *condition = changed;
        for (int i = 0; i < N_SWITCHES; i++) {
            (changed < 0 ? m->before : m->after)[i] = m->between[i];
            if (side == last_side) (changed < 0 ? m->after : m->before)[i] /= 2;
        }
        last_side = side;
    }
    try_step(m, high);
    return high;
}

fmi2Status integrate(Instance *m, double end) {
    State *s = &m->state;
    double span = end - s->time, cautious = fmax(1e-6 * span, instant(s->time)), last_event = s->time;
    if (follow_changes(m) != fmi2OK || finish_event(m) != fmi2OK) return fmi2Error;
    if (span == 0 || (N_STATES == 0 && !HAS_EVENTS)) {
        s->time = end;
        return complete_step(m);
    }
    if (s->step == 0) s->step = s->first_step = cautious;

    for (int count = 0, hasty = 0; s->time < end && !s->terminated; count++) {
        if (count == MAX_STEPS) return fail(m, "The solver is stuck at t = %.9g s after %d steps.", s->time, count);
        if (s->inputs_changed) s->step = fmin(s->step, s->first_step);
        if (N_DELAYS) s->step = fmin(s->step, fmin(span / 3, shortest_delay(m)));
        double stop = s->next_event < end - instant(end) / 2 ? s->next_event : end, left = stop - s->time, h, error, growth;
        linearise(m, fmin(s->step, left));
        do {
            h = left / ceil(left / s->step); /* equal steps to the end, with no sliver left over */
            if (!(h > 4 * DBL_EPSILON * fabs(s->time) && h > 1e-30) && h < left) {
                if (m->unsolved) return fail_to_solve(m);
                return fail(m, "The solution is not finite, or grows without bound, at t = %.9g s.", s->time);
            }
            m->unsolved = 0;
            error = try_step(m, h);
            growth = isfinite(error) ? fmin(6, fmax(0.1, 0.9 / sqrt(sqrt(error)))) : 0.1;
            s->step = HAS_EVENTS && error <= 1 && h < 0.01 * s->step ? s->step : h * growth; /* a sliver says little */
        } while (!(error <= 1));
        if (s->inputs_changed) s->first_step = s->step;
        s->inputs_changed = 0;

        int condition = -1;
        if (N_SWITCHES) {
            condition = find_margins(m, h, m->trial, m->after);
            double share = share_before_dip(m, h);
            if (share < 1) {
                try_step(m, h *= share);
                condition = find_margins(m, h, m->trial, m->after);
            }
            if (condition >= 0 && !(h == left && stop != end && find_margins(m, h - 2 * instant(stop), m->trial, m->between) < 0))
                h = locate_event(m, h, &condition);
        }
        memcpy(s->values, m->trial, N_STATES * sizeof *m->trial);
        s->time = h == left ? stop : s->time + h;
        if (HAS_EVENTS && s->next_event <= s->time + instant(s->time) / 2) condition = -2;
        if (condition == -1) {
            if (complete_step(m) != fmi2OK) return fmi2Error;
            continue;
        }
        if (begin_event(m) != fmi2OK || finish_event(m) != fmi2OK) return fmi2Error;
        if (condition < 0) continue;
        s->step = fmin(s->step, cautious); /* or the next step might span a whole bounce */
        s->inputs_changed = 0;
        hasty = s->time - last_event < HASTY * span ? hasty + 1 : 0;
        last_event = s->time;
        if (hasty == MAX_HASTY_EVENTS)
            return fail(m, "The model chatters at t = %.9g s: %s switches back and forth. Give it some hysteresis.", s->time,
                        CONDITIONS[condition]);
    }
    return s->terminated ? fmi2Discard : fmi2OK;
}
