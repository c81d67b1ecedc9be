/* The start of a run, and events: discrete variables and conditions are iterated until they agree with the rest. */
#include "instance.h"

#define MAX_ROUNDS (1000 + 10 * (N_SWITCHES + N_DISCRETES))
#define BOLD_ROUNDS 20 /* after these, one condition changes at a time, which breaks most cycles */

/* Returns whether a value changed by more than rounding. */
static int assign(Instance *m, const Assignments *assignments) {
    int changed = 0;
    evaluate_now(m, assignments->compute, m->results);
    for (int i = 0; i < assignments->count; i++) {
        double *value = m->state.values + assignments->slots[i], new = m->results[i];
        changed |= !(new == *value || fabs(new - *value) < 1e-14 * fabs(new) || (isnan(new) && isnan(*value)));
        *value = new;
    }
    return changed;
}

static void precompute(Instance *m) {
    evaluate_now(m, model_precompute, m->results);
    memcpy(m->state.values + N_VALUES, m->results, N_PRECOMPUTED * sizeof(double));
}

/* Returns the last condition that changed, or -1. */
static int update_switches(Instance *m, int round) {
    int changed = -1, first = round < 5 * BOLD_ROUNDS ? 0 : round * round / 7;
    evaluate_now(m, model_margins, m->after);
    evaluate_now(m, model_switches, m->results);
    for (int n = 0; n < N_SWITCHES && (changed < 0 || round < BOLD_ROUNDS); n++) {
        int i = (first + n) % (N_SWITCHES + !N_SWITCHES);
        double *memory = m->state.values + MEMORIES[i];
        if (*memory != m->results[i] && !isnan(m->results[i]) && (round < BOLD_ROUNDS || !(m->after[i] > 0)))
            *memory = m->results[i], changed = i;
    }
    return changed;
}

/* With the values from before the event held. Sets `changed` if anything does. */
static fmi2Status settle(Instance *m, int *changed) {
    State *s = &m->state;
    int last = -1;
    for (int round = 0, switchings = 0; round < MAX_ROUNDS; round++) {
        int is_solved = 1;
        if (!s->initialised) {
            is_solved = solve_loops(m, START_LOOPS, N_START_LOOPS, s->time, s->values);
            assign(m, &START_VALUES);
        }
        const Loop *unsolved = m->unsolved;
        precompute(m);
        if (!prepare_now(m) && is_solved) is_solved = 0, unsolved = m->unsolved;
        m->unsolved = unsolved;
        int is_moving = !s->initialised && assign(m, &START_UPDATES);
        if (!(assign(m, &UPDATES) | is_moving)) {
            int switched = update_switches(m, switchings++);
            if (switched < 0) return is_solved ? fmi2OK : fail_to_solve(m);
            last = switched;
        }
        *changed = 1;
    }
    return fail(m, "The event at t = %.9g s does not come to rest: %s keeps changing. Give it some hysteresis, or use pre().",
                s->time, last < 0 ? "a discrete variable" : CONDITIONS[last]);
}

static fmi2Status check_assertions(Instance *m) {
    evaluate_now(m, model_assertions, m->results);
    for (int i = 0; i < N_ASSERTIONS; i++) {
        if (m->results[i]) continue;
        if (!ASSERTIONS[i].ends_the_run) return fail(m, "%s", ASSERTIONS[i].message);
        m->state.terminated = 1;
    }
    return fmi2OK;
}

/* Until initialisation ends, the start follows the parameters and the inputs. */
fmi2Status follow_changes(Instance *m) {
    State *s = &m->state;
    if (!s->parameters_changed) return fmi2OK;
    if (!s->initialised) {
        int changed;
        memset(s->values, 0, N_STATES * sizeof(double));
        memset(s->values + N_STATES + N_GIVEN, 0, (DERIVATIVES - N_STATES - N_GIVEN) * sizeof(double));
        assign(m, &GUESSES);
        for (int round = 0; round < 2 && N_SWITCHES; round++) precompute(m), update_switches(m, 0);
        if (settle(m, &changed) != fmi2OK) return fmi2Error;
    }
    precompute(m);
    s->parameters_changed = 0;
    return fmi2OK;
}

fmi2Status finish_start(Instance *m) {
    State *s = &m->state;
    if (follow_changes(m) != fmi2OK || check_assertions(m) != fmi2OK || record_delays(m, 0) != fmi2OK) return fmi2Error;
    for (int i = 0; i < N_STATES; i++)
        if (!isfinite(s->values[i])) return fail(m, "A state has no finite value at the start. Check the initial equations.");
    assign(m, &RESETS);
    assign(m, &PREVIOUS);
    s->values[INITIAL] = 0;
    s->initialised = 1;
    s->in_event = HAS_EVENTS;
    s->next_event = INFINITY;
    plan_delays(m);
    precompute(m);
    return fmi2OK;
}

/* Call it before an input changes, so that pre() and the delays get the values from before. */
fmi2Status begin_event(Instance *m) {
    if (!HAS_EVENTS || m->state.in_event) return fmi2OK;
    m->state.in_event = 1;
    follow_changes(m);
    prepare_now(m);
    assign(m, &PREVIOUS);
    return record_delays(m, 0);
}

fmi2Status finish_event(Instance *m) {
    State *s = &m->state;
    int changed = s->inputs_changed, round = 0;
    if (!s->in_event) return fmi2OK;
    plan_delays(m);
    for (int again = 1; again; round++) {
        if (round == MAX_ROUNDS)
            return fail(m, "The event at t = %.9g s does not come to rest. Check the equations that have pre().", s->time);
        again = 0;
        if (settle(m, &again) != fmi2OK || check_assertions(m) != fmi2OK) return fmi2Error;
        evaluate_now(m, PREVIOUS.compute, m->kept); /* before reinit() acts */
        again |= assign(m, &RESETS);
        for (int i = 0; i < PREVIOUS.count; i++) {
            double *value = s->values + PREVIOUS.slots[i];
            again |= round == 0 && *value != m->kept[i];
            *value = m->kept[i];
        }
        changed |= again;
    }
    for (int d = 0; d < N_DELAYS; d++) changed |= s->from[d] + s->duration[d] >= s->time - instant(s->time);
    if (changed && record_delays(m, 1) != fmi2OK) return fmi2Error;
    s->next_event = plan_delays(m);
    if (m->is_exchange) s->next_event = fmin(s->next_event, s->time + shortest_delay(m) / 4); /* to get enough rows */
    evaluate_now(m, model_event_times, m->results);
    for (int i = 0; i < N_EVENT_TIMES; i++)
        if (m->results[i] > s->time + instant(s->time) && m->results[i] < 1e50) s->next_event = fmin(s->next_event, m->results[i]);
    s->inputs_changed = changed && !m->is_exchange;
    s->in_event = s->parameters_changed = 0;
    return fmi2OK;
}

fmi2Status complete_step(Instance *m) {
    if (!prepare_now(m)) return fail_to_solve(m);
    return record_delays(m, 0) == fmi2OK ? check_assertions(m) : fmi2Error;
}
