/* One instance of a model, shared by the FMI functions and the solver. */
#ifndef INSTANCE_H
#define INSTANCE_H

#include <math.h>

#include "fmi2Functions.h"
#include "model.h"

/* Where each group starts in State.values. A value reference is an index into that array. */
enum {
    STATES = 0,
    INPUTS = STATES + N_STATES,
    PARAMETERS = INPUTS + N_INPUTS,
    DERIVATIVES = PARAMETERS + N_PARAMETERS,
    OUTPUTS = DERIVATIVES + N_STATES,
    OTHERS = OUTPUTS + N_OUTPUTS,
    N_VALUES = OTHERS + N_OTHERS
};

#define STAGES 6

/* All that decides the future of a run. It holds no pointer, so its bytes are the serialised FMU state. */
typedef struct {
    double time, tolerance;
    double step;       /* the solver's next step; 0 until it has taken one */
    double first_step; /* the step to try after an input has jumped */
    int initialised, inputs_changed, parameters_changed;
    double values[N_VALUES];
    double precomputed[N_PRECOMPUTED + 1];
} State;

/* Arrays have one spare element because C has no empty ones. */
typedef struct {
    State state;
    char *name;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    double work[N_WORK + 1], holds[N_ASSERTIONS + 1];
    double jacobian[N_NONZEROS + 1], lu[N_NONZEROS + 1];
    double slope[N_STATES + 1], drift[N_STATES + 1], trial[N_STATES + 1], row[N_STATES + 1];
    double k[STAGES][N_STATES + 1];
} Instance;

/* CasADi's calling convention. */
typedef int ModelFunction(const double **arguments, double **results, long long *integers, double *work, int memory);
ModelFunction model_precompute, model_initial_states, model_derivatives, model_jacobian, model_outputs, model_others,
    model_assertions;

static inline void evaluate(Instance *m, ModelFunction *f, double time, const double *x, double *first, double *second) {
    State *s = &m->state;
    const double *arguments[] = {&time, x, s->values + INPUTS, s->values + PARAMETERS, s->precomputed};
    double *results[] = {first, second};
    f(arguments, results, 0, m->work, 0);
}

fmi2Status fail(Instance *m, const char *format, ...);
fmi2Status check_assertions(Instance *m);
fmi2Status integrate(Instance *m, double end);

#endif
