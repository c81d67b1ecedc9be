/* der(x) = k (u - x), with a variable of each type, and a `behaviour` for each thing that an FMU may do to its master.
 * Both interfaces, as FMI 2 or 3 by -DFMI. Its model description is made in tests/fixtures/probe_fmu.py.
 * It holds its master to the standard on stop times, discarded steps and going back. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#ifdef _WIN32
#include <malloc.h>
__declspec(dllimport) int HeapValidate(void *heap, unsigned long flags, const void *block);
#define setenv(name, value, _) _putenv_s(name, value)
#define unsetenv(name) _putenv_s(name, "")
#define is_from_own_heap(block) HeapValidate((void *)_get_heap_handle(), 0, block)
#else
#define is_from_own_heap(block) true
#endif

enum { X, DER_X, U, K, ECHO, CLOCK, AT, SAMPLED, LIMIT, BEHAVIOUR, N_IN, N_OUT, FLAG_IN, FLAG_OUT, TEXT_IN, TEXT_OUT,
       SIZE, V, GAINS, W, SMALL, BIG, COUNT };
enum { PLAIN = 1, EULER, DISCARDS, STOPS_SHORT, REFUSES, RETURNS_EARLY, TERMINATES, FAILS, SEGFAULTS, ABORTS, EXITS, HANGS,
       TALKS, FREEZES, MOVES, CANNOT_SAVE, CANNOT_RESTORE, STARTS_AT_INPUT, ECHOES_LATE, DISCARDS_INDICATOR,
       CRASHES_WHEN_FREED, PRINTS_ITS_END };
enum { OK, WARNING, DISCARD, ERROR };

#if FMI == 2
#define F(name) fmi2##name
#define BOTH(two, three) fmi2##two
#define COUNTED
typedef int Boolean;
typedef void Logger(void *, const char *, int, const char *, const char *, ...);
#define SAY(m, status, text) (m)->logger((m)->environment, "probe", status, "all", "%s", text)
#else
#define F(name) fmi3##name
#define BOTH(two, three) fmi3##three
#define COUNTED , size_t count
typedef bool Boolean;
typedef void Logger(void *, int, const char *, const char *);
#define SAY(m, status, text) (m)->logger((m)->environment, status, "all", text)
#endif

typedef struct { double value[COUNT], v[8], gains[8], next_sample, stop, completed; char text[64]; } State;
typedef struct { State s; Logger *logger; void *environment; bool single, configuring, continuous, terminated, step_failed; double stepped_from; } Probe;
#define VALUE(name) (m->s.value[name])
#define DOES(behaviour) (VALUE(BEHAVIOUR) == behaviour)

#ifdef NEEDS_LIBRARY
double default_gain(void);
#else
#define default_gain() 1
#endif

static Probe *create(const char *token, Logger *logger, void *environment) {
    bool single = strcmp(token, "single") == 0;
    if (single && getenv("PROBE_IN_USE") && atoi(getenv("PROBE_IN_USE")) == getpid()) return NULL;
    char pid[16];
    snprintf(pid, sizeof pid, "%d", getpid());
    if (single) setenv("PROBE_IN_USE", pid, 1); /* unlike a global, another copy of the library sees this */
    Probe *m = calloc(1, sizeof *m);
    *m = (Probe){.s = {.gains = {1, 1}, .text = "idle"}, .logger = logger, .environment = environment, .single = single, .stepped_from = -INFINITY};
    VALUE(U) = VALUE(BEHAVIOUR) = 1, VALUE(K) = default_gain(), VALUE(SIZE) = 2, VALUE(AT) = 2, VALUE(LIMIT) = 0.3;
    return m;
}

void F(FreeInstance)(Probe *m) {
    if (DOES(CRASHES_WHEN_FREED)) fclose(fopen("freed", "w")), *(volatile int *)8 = 0;
    if (m->single) unsetenv("PROBE_IN_USE");
    free(m);
}

int F(Terminate)(Probe *m) { return OK; }

int F(ExitInitializationMode)(Probe *m) {
    m->s.next_sample = VALUE(CLOCK);
    if (DOES(STARTS_AT_INPUT)) VALUE(X) = VALUE(U);
    if (DOES(SEGFAULTS) && VALUE(AT) < 0) *(volatile int *)8 = 0;
    return DOES(MOVES) ? chdir("/") : OK;
}

static int misbehave(Probe *m, double time) {
    if (time <= VALUE(AT)) return OK;
    if (DOES(SEGFAULTS)) *(volatile int *)8 = 0;
    if (DOES(ABORTS)) puts("the pump is dry"), abort();
    if (DOES(EXITS)) exit(0);
    if (DOES(HANGS)) fclose(fopen("hanging", "w"));
    while (DOES(HANGS)) sleep(1);
    if (DOES(TALKS)) for (int i = 0; i < 500; i++) SAY(m, WARNING, "20 \xb0""C at 100%s");
    if (DOES(PRINTS_ITS_END)) return fputs("Modelica Terminate: batch done!\n", stderr), fflush(NULL), ERROR;
    return DOES(FAILS) ? SAY(m, ERROR, "the valve is stuck"), ERROR : OK;
}

static double get(Probe *m, unsigned r, int i) {
    switch (r) {
    case DER_X: return VALUE(K) * (VALUE(U) - VALUE(X));
    case ECHO: return DOES(ECHOES_LATE) ? VALUE(ECHO) : VALUE(U);
    case N_OUT: return VALUE(N_IN) + VALUE(SMALL);
    case FLAG_OUT: return !VALUE(FLAG_IN);
    case W: return m->s.gains[i] * m->s.v[i];
    case BIG: return pow(2, VALUE(SMALL) == 255 ? 60 : 40);
    default: return VALUE(r);
    }
}

static int set(Probe *m, unsigned r, int i, double value) {
    if ((r == SIZE && !m->configuring) || (r != U && m->continuous)) return SAY(m, ERROR, "wrong mode"), ERROR;
    *(r == V ? &m->s.v[i] : r == GAINS ? &m->s.gains[i] : &VALUE(r)) = value;
    return OK;
}

#define LENGTH(r) (r == V || r == GAINS || r == W ? VALUE(SIZE) : 1)
#define ACCESS(name, type)                                                                   \
    int F(Get##name)(Probe *m, const unsigned *r, size_t n, type *values COUNTED) {           \
        for (size_t k = 0; k < n; k++)                                                       \
            for (int i = 0; i < LENGTH(r[k]); i++) *values++ = get(m, r[k], i);              \
        return OK;                                                                           \
    }                                                                                        \
    int F(Set##name)(Probe *m, const unsigned *r, size_t n, const type *values COUNTED) {     \
        for (size_t k = 0; k < n; k++)                                                       \
            for (int i = 0; i < LENGTH(r[k]); i++)                                           \
                if (set(m, r[k], i, *values++)) return ERROR;                                \
        return OK;                                                                           \
    }
ACCESS(Boolean, Boolean)
#if FMI == 2
ACCESS(Real, double) ACCESS(Integer, int)
#else
ACCESS(Float64, double) ACCESS(Float32, float) ACCESS(Int32, int32_t) ACCESS(UInt8, uint8_t) ACCESS(Int64, int64_t)
#endif
int F(GetString)(Probe *m, const unsigned *r, size_t n, const char **values) { return values[0] = m->s.text, OK; }
int F(SetString)(Probe *m, const unsigned *r, size_t n, const char **values) { return snprintf(m->s.text, 64, "%s", values[0]), OK; }

/* Saved states */

static int copy(const void *from, void **to) { return memcpy(*to = malloc(sizeof(State)), from, sizeof(State)), OK; }
int BOTH(GetFMUstate, GetFMUState)(Probe *m, void **state) { return DOES(CANNOT_SAVE) ? ERROR : copy(&m->s, state); }
int BOTH(SetFMUstate, SetFMUState)(Probe *m, State *state) {
    if (DOES(CANNOT_RESTORE) || state->value[CLOCK] < m->stepped_from - 1e-9) return SAY(m, ERROR, "no way back"), ERROR;
    return m->s = *state, m->step_failed = false, OK;
}
int BOTH(FreeFMUstate, FreeFMUState)(Probe *m, void **state) { return free(*state), OK; }
int BOTH(SerializedFMUstateSize, SerializedFMUStateSize)(Probe *m, void *state, size_t *n) { return *n = sizeof(State), OK; }
int BOTH(SerializeFMUstate, SerializeFMUState)(Probe *m, void *state, char *to, size_t n) { return memcpy(to, state, n), OK; }
int BOTH(DeSerializeFMUstate, DeserializeFMUState)(Probe *m, char *from, size_t n, void **state) { return copy(from, state); }

/* Model Exchange: u is sampled every 0.1 s, at times that drift by rounding. */

static int update(Probe *m, Boolean *terminate, double *next) {
    if (VALUE(CLOCK) >= m->s.next_sample) VALUE(SAMPLED) = VALUE(U), m->s.next_sample += 0.1;
    if (DOES(FREEZES) && VALUE(X) > 0.01) VALUE(K) = 0;
    *terminate = DOES(TERMINATES) && VALUE(CLOCK) >= VALUE(AT);
    *next = DOES(TERMINATES) ? fmin(m->s.next_sample, VALUE(AT)) : m->s.next_sample;
    return OK;
}

int F(EnterEventMode)(Probe *m) { return m->continuous ? m->continuous = false, OK : ERROR; }
int F(EnterContinuousTimeMode)(Probe *m) { return m->continuous ? ERROR : (m->continuous = true, OK); }
int F(SetTime)(Probe *m, double time) { return VALUE(CLOCK) = time, time > m->s.next_sample + 1e-12 ? ERROR : OK; }
int F(GetContinuousStates)(Probe *m, double *x, size_t n) { return *x = VALUE(X), OK; }
int F(SetContinuousStates)(Probe *m, const double *x, size_t n) { return VALUE(X) = *x, OK; }
int BOTH(GetDerivatives, GetContinuousStateDerivatives)(Probe *m, double *rate, size_t n) {
    return *rate = get(m, DER_X, 0), misbehave(m, VALUE(CLOCK) - 1e-9);
}
int F(GetEventIndicators)(Probe *m, double *z, size_t n) {
    return *z = 1, DOES(DISCARDS_INDICATOR) && VALUE(CLOCK) - m->s.completed > VALUE(LIMIT) ? DISCARD : OK;
}
int F(CompletedIntegratorStep)(Probe *m, Boolean forever, Boolean *event, Boolean *terminate) {
    if (!forever) return ERROR;
    m->s.completed = VALUE(CLOCK);
    return *event = DOES(FREEZES) && VALUE(X) > 0.01 && VALUE(K) != 0, *terminate = false, OK;
}

/* Co-Simulation */

static int do_step(Probe *m, double time, double h, bool forever) {
    if (!forever) return OK; /* as a real one does: it waits to be told that the step is final */
    if (m->step_failed) return SAY(m, ERROR, "no step is allowed after a discarded one"), ERROR;
    if (time + h > m->s.stop) return SAY(m, ERROR, "past the stop time"), ERROR;
    m->stepped_from = time;
    int status = misbehave(m, time + h);
    if (fabs(time - VALUE(CLOCK)) > 1e-9 || m->terminated) return SAY(m, ERROR, "wrong time"), ERROR;
    if (status || DOES(REFUSES) || (DOES(DISCARDS) && h > VALUE(LIMIT))) return status ? status : DISCARD;
    if ((DOES(STOPS_SHORT) || DOES(RETURNS_EARLY)) && h > VALUE(LIMIT)) h = VALUE(LIMIT), status = DOES(STOPS_SHORT) ? DISCARD : OK;
    if (DOES(TERMINATES) && time + h >= VALUE(AT)) h = VALUE(AT) - time, m->terminated = true, status = FMI == 2 ? DISCARD : OK;
    VALUE(X) += (VALUE(U) - VALUE(X)) * (DOES(EULER) ? VALUE(K) * h : -expm1(-VALUE(K) * h));
    VALUE(CLOCK) = time + h, VALUE(ECHO) = VALUE(U);
    return status;
}

#if FMI == 2
typedef struct { Logger *logger; void *(*allocate)(size_t, size_t), *free, *finished, *environment; } Callbacks;
typedef struct { int again, terminate, nominals, states, has_next; double next; } EventInfo;
void *fmi2Instantiate(char *name, int kind, char *guid, char *uri, Callbacks *c) {
    void *block = c->allocate(1, 8); /* OpenModelica's FMUs, too, free with their own C runtime what they got here */
    return is_from_own_heap(block) ? free(block), create(guid, c->logger, c->environment) : NULL;
}
int fmi2SetupExperiment(Probe *m, int has_tolerance, double tolerance, double start, Boolean has_stop, double stop) {
    return VALUE(CLOCK) = start, m->s.stop = stop, has_stop ? OK : ERROR;
}
int fmi2EnterInitializationMode(Probe *m) { return OK; }
int fmi2NewDiscreteStates(Probe *m, EventInfo *e) { return *e = (EventInfo){.has_next = 1}, update(m, &e->terminate, &e->next); }
int fmi2DoStep(Probe *m, double time, double h, int forever) {
    int status = do_step(m, time, h, forever);
    return m->step_failed = status == DISCARD, status;
}
int fmi2GetRealStatus(Probe *m, int kind, double *time) { return *time = VALUE(CLOCK), kind == 2 ? OK : ERROR; }
int fmi2GetBooleanStatus(Probe *m, int kind, int *ended) { return *ended = m->terminated, kind == 3 ? OK : ERROR; }
#else
void *fmi3InstantiateModelExchange(char *name, char *token, char *path, bool visible, bool logs, void *environment, Logger *logger) {
    return create(token, logger, environment);
}
void *fmi3InstantiateCoSimulation(char *name, char *token, char *path, bool visible, bool logs, bool events, bool early,
                                  void *required, size_t n, void *environment, Logger *logger) {
    return create(token, logger, environment);
}
int fmi3EnterConfigurationMode(Probe *m) { return m->configuring = true, OK; }
int fmi3ExitConfigurationMode(Probe *m) { return m->configuring = false, OK; }
int fmi3EnterInitializationMode(Probe *m, bool has_tolerance, double tolerance, double start, Boolean has_stop, double stop) {
    return VALUE(CLOCK) = start, m->s.stop = stop, has_stop ? OK : ERROR;
}
int fmi3UpdateDiscreteStates(Probe *m, bool *again, bool *end, bool *nominals, bool *states, bool *has_next, double *next) {
    return *again = *nominals = *states = false, *has_next = true, update(m, end, next);
}
int fmi3DoStep(Probe *m, double time, double h, bool forever, bool *event, bool *terminate, bool *early, double *reached) {
    int status = do_step(m, time, h, forever);
    *event = false, *terminate = m->terminated, *reached = VALUE(CLOCK), *early = status == OK && *reached < time + h;
    return status;
}
#endif
