/* FMI 2.0 Model Exchange and Co-Simulation for a model of real variables without events. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "instance.h"

#define DEFAULT_TOLERANCE 1e-6
#define STATE(c) (&((Instance *)(c))->state)

fmi2Status fail(Instance *m, const char *format, ...) {
    char message[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    if (m->logger) m->logger(m->environment, m->name, fmi2Error, "logStatusError", "%s", message);
    return fmi2Error;
}

fmi2Status check_assertions(Instance *m) {
    evaluate(m, model_assertions, m->state.time, m->state.values, m->holds, 0);
    for (int i = 0; i < N_ASSERTIONS; i++)
        if (!m->holds[i]) return fail(m, "%s", ASSERTION_MESSAGES[i]);
    return fmi2OK;
}

/* Until initialisation ends, the states follow the parameters and inputs. */
static void follow_start_values(Instance *m) {
    State *s = &m->state;
    if (s->parameters_changed) evaluate(m, model_precompute, s->time, s->values, s->precomputed, 0);
    s->parameters_changed = 0;
    if (!s->initialised) evaluate(m, model_initial_states, s->time, m->trial, s->values, 0);
}

/* Life cycle */

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n, const fmi2String names[]) { return fmi2OK; }
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    Instance *m = name && guid && callbacks ? calloc(1, sizeof *m + strlen(name) + 1) : NULL;
    if (!m) return NULL;
    m->name = strcpy((char *)(m + 1), name);
    m->logger = callbacks->logger;
    m->environment = callbacks->componentEnvironment;
    if (strcmp(guid, GUID) != 0) {
        fail(m, "The GUID %s is not that of this binary.", guid);
        free(m);
        return NULL;
    }
    fmi2Reset(m);
    return m;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2Reset(fmi2Component c) {
    State *s = memset(STATE(c), 0, sizeof(State));
    memcpy(s->values + INPUTS, DEFAULTS, (N_INPUTS + N_PARAMETERS) * sizeof(double));
    s->tolerance = DEFAULT_TOLERANCE;
    s->parameters_changed = 1;
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean has_stop, fmi2Real stop) {
    if (has_tolerance && tolerance > 0) STATE(c)->tolerance = tolerance;
    STATE(c)->time = start;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    follow_start_values(c);
    STATE(c)->initialised = 1;
    return check_assertions(c);
}

/* Values */

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, fmi2Real values[]) {
    static const struct {
        unsigned start, end;
        ModelFunction *compute;
    } groups[] = {{DERIVATIVES, OUTPUTS, model_derivatives}, {OUTPUTS, OTHERS, model_outputs}, {OTHERS, N_VALUES, model_others}};
    int computed[3] = {0};
    State *s = STATE(c);
    follow_start_values(c);
    for (size_t i = 0; i < n; i++) {
        fmi2ValueReference r = references[i];
        if (r >= N_VALUES) return fail(c, "No variable has the value reference %u.", r);
        for (int g = 0; g < 3; g++)
            if (r >= groups[g].start && r < groups[g].end && !computed[g]++)
                evaluate(c, groups[g].compute, s->time, s->values, s->values + groups[g].start, 0);
        values[i] = s->values[r];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, const fmi2Real values[]) {
    State *s = STATE(c);
    for (size_t i = 0; i < n; i++) {
        fmi2ValueReference r = references[i];
        if (r < INPUTS || r >= DERIVATIVES || (s->initialised && r >= PARAMETERS && !TUNABLE[r - PARAMETERS]))
            return fail(c, "The variable with the value reference %u cannot be set now.", r);
        if (r >= PARAMETERS) s->parameters_changed = 1;
        if (s->values[r] != values[i]) s->inputs_changed = 1;
        s->values[r] = values[i];
    }
    return fmi2OK;
}

#define NO_VARIABLES(function, type)                                                                     \
    fmi2Status function(fmi2Component c, const fmi2ValueReference references[], size_t n, type values[]) { \
        return n ? fail(c, #function ": this model has only real variables.") : fmi2OK;                  \
    }
NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)

/* Saved states */

static fmi2Status save(fmi2Component c, const void *bytes, fmi2FMUstate *saved) {
    if (!*saved && !(*saved = malloc(sizeof(State)))) return fail(c, "Out of memory.");
    memcpy(*saved, bytes, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved) { return save(c, STATE(c), saved); }

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved) {
    memcpy(STATE(c), saved, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved) {
    free(*saved);
    *saved = NULL;
    return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size) {
    *size = sizeof(State);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[], size_t size) {
    if (size < sizeof(State)) return fail(c, "The buffer is too small for the state.");
    memcpy(bytes, saved, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *saved) {
    *saved = NULL;
    return size == sizeof(State) ? save(c, bytes, saved) : fail(c, "This is not a state of this model.");
}

/* Model Exchange */

fmi2Status fmi2EnterEventMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t n) { return fmi2OK; }

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    memset(info, 0, sizeof *info);
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_rollback, fmi2Boolean *event, fmi2Boolean *end) {
    *event = *end = fmi2False;
    return check_assertions(c);
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    STATE(c)->time = time;
    return fmi2OK;
}

static fmi2Status copy_states(fmi2Component c, double *to, const double *from, size_t n) {
    if (n != N_STATES) return fail(c, "This model has %d states.", N_STATES);
    memcpy(to, from, n * sizeof *to);
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    return copy_states(c, STATE(c)->values, x, n);
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) {
    follow_start_values(c);
    return copy_states(c, x, STATE(c)->values, n);
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t n) {
    return copy_states(c, nominals, NOMINALS, n);
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real derivatives[], size_t n) {
    State *s = STATE(c);
    follow_start_values(c);
    evaluate(c, model_derivatives, s->time, s->values, s->values + DERIVATIVES, 0);
    return copy_states(c, derivatives, s->values + DERIVATIVES, n);
}

/* Co-Simulation */

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_rollback) {
    if (!STATE(c)->initialised || !(step >= 0)) return fail(c, "A step needs an initialised model and a size of 0 or more.");
    STATE(c)->time = time;
    return integrate(c, time + step);
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    *value = STATE(c)->time;
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    *value = fmi2False;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value) { return fmi2Discard; }
fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value) { return fmi2Discard; }
fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind, fmi2String *value) { return fmi2Discard; }

/* Capabilities that the model description does not claim */

#define UNSUPPORTED(function, ...) \
    fmi2Status function(__VA_ARGS__) { return fail(c, #function " is not supported."); }
UNSUPPORTED(fmi2CancelStep, fmi2Component c)
UNSUPPORTED(fmi2SetRealInputDerivatives, fmi2Component c, const fmi2ValueReference references[], size_t n,
            const fmi2Integer orders[], const fmi2Real values[])
UNSUPPORTED(fmi2GetRealOutputDerivatives, fmi2Component c, const fmi2ValueReference references[], size_t n,
            const fmi2Integer orders[], fmi2Real values[])
UNSUPPORTED(fmi2GetDirectionalDerivative, fmi2Component c, const fmi2ValueReference unknowns[], size_t n_unknowns,
            const fmi2ValueReference knowns[], size_t n_knowns, const fmi2Real seed[], fmi2Real result[])
