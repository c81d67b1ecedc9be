/* delay(), from a history of the delayed signals. An event that changes something is two rows with one time.
 * A jump comes out at a time event, so a delay reads only the stretch from one jump until the next. */
#include <stdlib.h>

#include "instance.h"

#define POINTS 4 /* of the interpolating polynomial */

static int jumps(const Row *row, int delay) {
    double before = row[0].values[delay], after = row[1].values[delay];
    return row[0].time == row[1].time && fabs(after - before) > 1e-9 * (fabs(before) + fabs(after));
}

/* The last row that is not after `time`, or else the first. */
static int row_at(Instance *m, double time) {
    int low = 0, high = m->state.n_rows;
    while (high - low > 1) {
        int middle = (low + high) / 2;
        *(m->history[middle].time <= time ? &low : &high) = middle;
    }
    return low;
}

static double interpolate(Instance *m, int delay, double time) {
    const Row *rows = m->history;
    int low = row_at(m, time), high = low + 1, count = m->state.n_rows;
    if (high == count || time < rows[low].time) return rows[low].values[delay];
    double least = 1e-3 * (rows[high].time - rows[low].time); /* closer points would amplify rounding, or span an event */
    for (int round = 0; round < POINTS; round++) {
        if (high - low + 1 < POINTS && low > 0 && rows[low].time - rows[low - 1].time > least) low--;
        if (high - low + 1 < POINTS && high + 1 < count && rows[high + 1].time - rows[high].time > least) high++;
    }
    double base = rows[low].values[delay], sum = base;
    for (int i = low + 1; i <= high; i++) {
        double term = rows[i].values[delay] - base;
        for (int j = low; j <= high; j++)
            if (j != i) term *= (time - rows[j].time) / (rows[i].time - rows[j].time);
        sum += term;
    }
    return sum;
}

void look_up_delays(Instance *m, double time) {
    State *s = &m->state;
    for (int d = 0; d < N_DELAYS; d++)
        s->values[DELAYED[d]] = interpolate(m, d, fmin(fmax(time - s->duration[d], s->from[d]), s->until[d]));
}

fmi2Status record_delays(Instance *m, int is_after_event) {
    State *s = &m->state;
    if (!N_DELAYS) return fmi2OK;
    if (s->n_rows == 0) evaluate_now(m, model_delay_durations, s->duration);
    while (s->n_rows > 1 && m->history[s->n_rows - 1].time > s->time) s->n_rows--; /* the importer went back to an event */
    if (s->n_rows && m->history[s->n_rows - 1].time == s->time) {
        if (!is_after_event) return fmi2OK;
        s->n_rows -= s->n_rows > 1 && m->history[s->n_rows - 2].time == s->time;
    }
    double longest = 0;
    for (int d = 0; d < N_DELAYS; d++) longest = fmax(longest, s->duration[d]);
    int stale = s->n_rows ? row_at(m, s->time - 2 * longest) - POINTS : 0;
    if (stale > s->n_rows / 2) memmove(m->history, m->history + stale, (s->n_rows -= stale) * sizeof(Row));
    if (s->n_rows == m->capacity) {
        Row *larger = realloc(m->history, (2 * m->capacity + 64) * sizeof(Row));
        if (!larger) return fail(m, "Out of memory.");
        m->history = larger, m->capacity = 2 * m->capacity + 64;
    }
    Row *row = memset(m->history + s->n_rows++, 0, sizeof *row);
    row->time = s->time;
    evaluate_now(m, model_delay_sources, row->values);
    return fmi2OK;
}

/* Lets out the jumps that are due, and gives the time of the next. */
double plan_delays(Instance *m) {
    State *s = &m->state;
    double next = INFINITY;
    for (int d = 0; d < N_DELAYS; d++) {
        double due = s->time + instant(s->time + s->duration[d]) - s->duration[d];
        int row = row_at(m, due);
        s->from[d] = m->history[row].time <= due ? m->history[row].time : -INFINITY;
        while (row + 1 < s->n_rows && !(m->history[row].time > due && jumps(m->history + row, d))) row++;
        s->until[d] = row + 1 < s->n_rows ? nextafter(m->history[row].time, -INFINITY) : INFINITY;
        if (row + 1 < s->n_rows) next = fmin(next, m->history[row].time + s->duration[d]);
    }
    return next;
}

double shortest_delay(Instance *m) {
    double shortest = INFINITY;
    for (int d = 0; d < N_DELAYS; d++) shortest = fmin(shortest, m->state.duration[d]);
    return shortest;
}
