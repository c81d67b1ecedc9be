/* One instance of a model, shared by the FMI functions, the event handling and the solvers. */
#ifndef INSTANCE_H
#define INSTANCE_H

#include <math.h>
#include <string.h>

#include "fmi2Functions.h"

/* What model.h is made of. A function gets the time, the states, all values, and room to work in. */
typedef void ModelFunction(double t, const double *x, const double *v, double *w, double *results);
typedef struct {
    ModelFunction *compute;
    int count;
    const int *slots;
} Assignments;
typedef struct {
    ModelFunction *compute; /* the residuals, and then the entries of their Jacobian */
    int size, n_entries;
    const int *slots, *entries;
    const double *nominals;
    const char *label;
} Loop;
typedef struct {
    enum { NEVER, BEFORE_THE_RUN, TUNABLE, SIGNAL } when;
    int slot;
} Access;
typedef struct {
    const char *message;
    int ends_the_run;
} Assertion;

#include "model.h"

#define HAS_EVENTS (N_SWITCHES + N_DISCRETES + N_DELAYS > 0)
#define STAGES 6

/* All that decides the future of a run, but for the history of delays. Its bytes are the serialised FMU state.
 * A value reference is an index into values: states, inputs, parameters, the model's own, derivatives, outputs, others.
 * Arrays have one spare element because C has no empty ones. */
typedef struct {
    double time, tolerance, next_event;
    double step;       /* the solver's next step; 0 until it has taken one */
    double first_step; /* the step to try after an input has jumped */
    int initialised, inputs_changed, parameters_changed, in_event, terminated, n_rows;
    double values[N_VALUES + N_PRECOMPUTED + 1];
    double duration[N_DELAYS + 1], from[N_DELAYS + 1], until[N_DELAYS + 1]; /* see delays.c */
} State;

typedef struct {
    double time, values[N_DELAYS + 1];
} Row;

typedef struct {
    State state;
    Row *history;
    int capacity, is_exchange;
    char *name;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    const Loop *unsolved;
    double work[N_WORK + 1], results[N_RESULTS + 1], kept[DERIVATIVES + 1];
    struct {
        double matrix[LARGEST_LOOP * LARGEST_LOOP + 1], right[LARGEST_LOOP + 1], weight[LARGEST_LOOP + 1];
        double first[LARGEST_LOOP + 1], last[LARGEST_LOOP + 1], step[LARGEST_LOOP + 1], scale[LARGEST_LOOP + 1];
        int pivot[LARGEST_LOOP + 1];
    } newton;
    double before[N_SWITCHES + 1], after[N_SWITCHES + 1], between[N_SWITCHES + 1]; /* margins */
    double jacobian[N_NONZEROS + N_STATES + 1], lu[N_NONZEROS + 1]; /* the Jacobian ends with the change over time */
    double slope[N_STATES + 1], trial[N_STATES + 1], row[N_STATES + 1];
    double k[STAGES][N_STATES + 1];
} Instance;

static inline void evaluate(Instance *m, ModelFunction *f, double time, const double *x, double *results) {
    f(time, x, m->state.values, m->work, results);
}

static inline void evaluate_now(Instance *m, ModelFunction *f, double *results) {
    evaluate(m, f, m->state.time, m->state.values, results);
}

/* Times that are closer than this are one instant. The model's conditions on time look ahead by as much. */
static inline double instant(double time) { return 1e-13 * (fabs(time) + 1e-2); }

fmi2Status fail(Instance *m, const char *format, ...);

int solve_loops(Instance *m, const Loop *loops, int count, double time, const double *x);
fmi2Status fail_to_solve(Instance *m);

void look_up_delays(Instance *m, double time);
fmi2Status record_delays(Instance *m, int is_after_event);
double plan_delays(Instance *m);
double shortest_delay(Instance *m);

fmi2Status follow_changes(Instance *m);
fmi2Status finish_start(Instance *m);
fmi2Status begin_event(Instance *m);
fmi2Status finish_event(Instance *m);
fmi2Status complete_step(Instance *m);

fmi2Status integrate(Instance *m, double end);

/* Makes the model's functions valid at this time and these states. False if a loop has no solution there. */
static inline int prepare(Instance *m, double time, const double *x) {
    if (N_DELAYS && m->state.initialised) look_up_delays(m, time);
    return !N_LOOPS || solve_loops(m, LOOPS, N_LOOPS, time, x);
}

static inline int prepare_now(Instance *m) { return prepare(m, m->state.time, m->state.values); }

#endif
