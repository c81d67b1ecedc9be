/* FMI 2.0 Model Exchange and Co-Simulation. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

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
    m->is_exchange = type == fmi2ModelExchange;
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

void fmi2FreeInstance(fmi2Component c) {
    if (c) free(((Instance *)c)->history);
    free(c);
}

fmi2Status fmi2Reset(fmi2Component c) {
    State *s = memset(STATE(c), 0, sizeof(State));
    memcpy(s->values + N_STATES, DEFAULTS, N_GIVEN * sizeof(double));
    s->tolerance = DEFAULT_TOLERANCE;
    s->parameters_changed = 1;
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean has_stop, fmi2Real stop) {
    if (has_tolerance && tolerance > 0) STATE(c)->tolerance = tolerance;
    STATE(c)->time = start;
    STATE(c)->parameters_changed = 1;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return finish_start(c); }

/* Values */

/* Computes the groups that these references are in. Reading leaves no trace in where Newton's method starts from. */
static fmi2Status compute(Instance *m, const fmi2ValueReference references[], size_t n) {
    static const struct {
        unsigned start, end;
        ModelFunction *compute;
    } groups[] = {{DERIVATIVES, OUTPUTS, model_derivatives}, {OUTPUTS, OTHERS, model_outputs}, {OTHERS, N_VALUES, model_others}};
    int computed[3] = {0}, is_prepared = 0, is_solved = 1;
    State *s = &m->state;
    for (size_t i = 0; i < n; i++)
        if (references[i] >= N_VALUES) return fail(m, "No variable has the value reference %u.", references[i]);
    if (follow_changes(m) != fmi2OK || (!m->is_exchange && finish_event(m) != fmi2OK)) return fmi2Error;
    if (N_LOOPS + N_DELAYS) memcpy(m->kept, s->values, DERIVATIVES * sizeof(double));
    for (size_t i = 0; i < n; i++)
        for (int g = 0; g < 3; g++)
            if (references[i] >= groups[g].start && references[i] < groups[g].end && !computed[g]++) {
                if (!is_prepared++) is_solved = prepare_now(m);
                evaluate_now(m, groups[g].compute, s->values + groups[g].start);
            }
    if (N_LOOPS + N_DELAYS) memcpy(s->values, m->kept, DERIVATIVES * sizeof(double));
    return is_solved ? fmi2OK : fail_to_solve(m);
}

static inline fmi2Status set(Instance *m, fmi2ValueReference r, double value) {
    State *s = &m->state;
    if (r >= N_VALUES || ACCESS[r].when == NEVER || (s->initialised && ACCESS[r].when == BEFORE_THE_RUN))
        return fail(m, "The variable with the value reference %u cannot be set now.", r);
    if (s->values[ACCESS[r].slot] == value) return fmi2OK;
    if (HAS_EVENTS && s->initialised && !m->is_exchange && begin_event(m) != fmi2OK) return fmi2Error;
    s->parameters_changed |= ACCESS[r].when != SIGNAL || !s->initialised;
    s->inputs_changed = 1;
    s->values[ACCESS[r].slot] = value;
    return fmi2OK;
}

#define ACCESSORS(Type, from_double, to_double)                                                                       \
    fmi2Status fmi2Get##Type(fmi2Component c, const fmi2ValueReference references[], size_t n, fmi2##Type values[]) { \
        if (compute(c, references, n) != fmi2OK) return fmi2Error;                                                    \
        for (size_t i = 0; i < n; i++) values[i] = from_double(STATE(c)->values[references[i]]);                      \
        return fmi2OK;                                                                                                \
    }                                                                                                                 \
    fmi2Status fmi2Set##Type(fmi2Component c, const fmi2ValueReference references[], size_t n,                        \
                             const fmi2##Type values[]) {                                                             \
        for (size_t i = 0; i < n; i++)                                                                                \
            if (set(c, references[i], to_double(values[i])) != fmi2OK) return fmi2Error;                              \
        return fmi2OK;                                                                                                \
    }
ACCESSORS(Real, +, +)
ACCESSORS(Integer, lround, +)
ACCESSORS(Boolean, !!, !!)

fmi2Status fmi2GetString(fmi2Component c, const fmi2ValueReference references[], size_t n, fmi2String values[]) {
    return n ? fail(c, "This model has no strings.") : fmi2OK;
}

fmi2Status fmi2SetString(fmi2Component c, const fmi2ValueReference references[], size_t n, const fmi2String values[]) {
    return fmi2GetString(c, references, n, NULL);
}

/* Saved states: a State, and then the history of the delays */

static size_t size_of(const State *saved) { return sizeof *saved + saved->n_rows * sizeof(Row); }

static fmi2Status save(fmi2Component c, const State *state, const void *history, fmi2FMUstate *saved) {
    State *copy = realloc(*saved, size_of(state));
    if (!copy) return fail(c, "Out of memory.");
    *saved = memcpy(copy, state, sizeof *state);
    if (state->n_rows) memcpy(copy + 1, history, state->n_rows * sizeof(Row));
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved) { return save(c, STATE(c), ((Instance *)c)->history, saved); }

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved) {
    Instance *m = c;
    const State *state = saved;
    if (state->n_rows > m->capacity) {
        Row *larger = realloc(m->history, state->n_rows * sizeof(Row));
        if (!larger) return fail(c, "Out of memory.");
        m->history = larger, m->capacity = state->n_rows;
    }
    memcpy(&m->state, state, sizeof *state);
    if (state->n_rows) memcpy(m->history, state + 1, state->n_rows * sizeof(Row));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved) {
    free(*saved);
    *saved = NULL;
    return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size) {
    *size = size_of(saved);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[], size_t size) {
    if (size < size_of(saved)) return fail(c, "The buffer is too small for the state.");
    memcpy(bytes, saved, size_of(saved));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *saved) {
    State *state = size < sizeof(State) ? NULL : malloc(size);
    if (state) memcpy(state, bytes, size);
    *saved = state && state->n_rows >= 0 && size_of(state) == size ? state : NULL;
    if (*saved) return fmi2OK;
    free(state);
    return fail(c, "This is not a state of this model.");
}

/* Model Exchange */

fmi2Status fmi2EnterEventMode(fmi2Component c) { return begin_event(c); }
fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return fmi2OK; }

/* Each is positive while its condition keeps its value. */
fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t n) {
    if (n != N_SWITCHES) return fail(c, "This model has %d event indicators.", N_SWITCHES);
    if (follow_changes(c) != fmi2OK) return fmi2Error;
    prepare_now(c);
    evaluate_now(c, model_margins, indicators);
    for (size_t i = 0; i < n; i++) indicators[i] = indicators[i] < 1e30 ? indicators[i] : 1e30; /* also for a NaN */
    return fmi2OK;
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    State *s = STATE(c);
    memset(info, 0, sizeof *info);
    if (follow_changes(c) != fmi2OK || begin_event(c) != fmi2OK || finish_event(c) != fmi2OK) return fmi2Error;
    info->valuesOfContinuousStatesChanged = RESETS.count > 0;
    info->terminateSimulation = s->terminated;
    info->nextEventTimeDefined = isfinite(s->next_event) != 0;
    info->nextEventTime = info->nextEventTimeDefined ? s->next_event : 0;
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_rollback, fmi2Boolean *event, fmi2Boolean *end) {
    Instance *m = c;
    *event = *end = fmi2False;
    if (follow_changes(m) != fmi2OK || fmi2GetEventIndicators(m, m->after, N_SWITCHES) != fmi2OK) return fmi2Error;
    for (int i = 0; i < N_SWITCHES; i++) *event |= m->after[i] <= 0;
    fmi2Status status = *event ? fmi2OK : complete_step(m); /* the event will check the assertions */
    *end = m->state.terminated;
    return status;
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
    if (follow_changes(c) != fmi2OK) return fmi2Error;
    return copy_states(c, x, STATE(c)->values, n);
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t n) {
    return copy_states(c, nominals, NOMINALS, n);
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real derivatives[], size_t n) {
    State *s = STATE(c);
    if (follow_changes(c) != fmi2OK) return fmi2Error;
    if (!prepare_now(c)) return fail_to_solve(c), fmi2Discard;
    evaluate_now(c, model_derivatives, s->values + DERIVATIVES);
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
    *value = STATE(c)->terminated;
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
