/* A ball that bounces (a state event), and counts whole seconds (a time event). Model Exchange only.
 * References: 0 height, 1 speed, 2 and 3 their derivatives, 4 gravity (input), 5 seconds, 6 frozen (Boolean input). */
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>

#if FMI == 2
#define F(name) fmi2##name
typedef int Boolean;
#else
#define F(name) fmi3##name
typedef bool Boolean;
#define fmi3GetReal fmi3GetFloat64
#define fmi3SetReal fmi3SetFloat64
#define fmi3GetInteger fmi3GetInt32
#define fmi3GetDerivatives fmi3GetContinuousStateDerivatives
#endif

typedef struct { double time, v[5]; int seconds, frozen; } Ball;

static void *create(void) {
    Ball *b = calloc(1, sizeof *b);
    b->v[0] = 1;
    b->v[4] = 10;
    return b;
}

static int handle_events(Ball *b, double *next) {
    int bounced = b->v[0] < -1e-12 && b->v[1] < 0; /* it takes a clear crossing, as a noisy model does */
    if (bounced) b->v[0] = 1e-12, b->v[1] *= -1;
    if (b->time >= b->seconds + 1) b->seconds++;
    *next = b->seconds + 1;
    return bounced;
}

#if FMI == 2
typedef struct { int again, terminate, nominals, states, has_next; double next; } EventInfo;
void *fmi2Instantiate() { return create(); }
int fmi2SetupExperiment() { return 0; }
int fmi2NewDiscreteStates(Ball *b, EventInfo *e) {
    *e = (EventInfo){.has_next = 1};
    e->states = handle_events(b, &e->next);
    return 0;
}
#else
void *fmi3InstantiateModelExchange() { return create(); }
int fmi3UpdateDiscreteStates(Ball *b, bool *again, bool *end, bool *nominals, bool *states, bool *has_next, double *next) {
    *again = *end = *nominals = false;
    *has_next = true;
    *states = handle_events(b, next);
    return 0;
}
#endif

void F(FreeInstance)(Ball *b) { free(b); }
int F(EnterInitializationMode)() { return 0; }
int F(ExitInitializationMode)() { return 0; }
int F(EnterEventMode)() { return 0; }
int F(EnterContinuousTimeMode)() { return 0; }
int F(Terminate)() { return 0; }
int F(SetTime)(Ball *b, double time) { b->time = time; return 0; }
int F(CompletedIntegratorStep)(Ball *b, Boolean _, Boolean *event, Boolean *end) { return *event = *end = 0; }
int F(GetContinuousStates)(Ball *b, double *x, size_t n) { x[0] = b->v[0], x[1] = b->v[1]; return 0; }
int F(SetContinuousStates)(Ball *b, const double *x, size_t n) { b->v[0] = x[0], b->v[1] = x[1]; return 0; }
int F(GetNominalsOfContinuousStates)(Ball *b, double *x, size_t n) { x[0] = x[1] = 0; return 0; }
int F(GetEventIndicators)(Ball *b, double *z, size_t n) { z[0] = b->v[0]; return 0; }
int F(GetDerivatives)(Ball *b, double *dx, size_t n) {
    dx[0] = b->frozen ? 0 : b->v[1], dx[1] = b->frozen ? 0 : -b->v[4];
    return b->v[4] > 1000 ? 3 : 0;
}
int F(GetReal)(Ball *b, const unsigned *r, size_t n, double *v) { while (n--) v[n] = b->v[r[n]]; return 0; }
int F(SetReal)(Ball *b, const unsigned *r, size_t n, const double *v) { while (n--) b->v[r[n]] = v[n]; return 0; }
int F(GetInteger)(Ball *b, const unsigned *r, size_t n, int *v) { v[0] = b->seconds; return 0; }
int F(SetBoolean)(Ball *b, const unsigned *r, size_t n, const Boolean *v) { b->frozen = v[0]; return 0; }
