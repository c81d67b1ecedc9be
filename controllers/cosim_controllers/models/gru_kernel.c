/* One step of a chain of GRU cells, and its first and second derivatives. `gru.py` has the same step for CasADi.
 *
 * A frame is one vector with the model's inputs, and each cell's outputs and states. A step changes it in place, cell
 * by cell, so a cell reads what earlier ones have just predicted. Tangents and adjoints are frames too.
 */

#include "../support/vectors.h"

typedef struct {
    int inputs, states;
    int units, outputs;      /* The numbers of states and of outputs, padded */
    int state_at, output_at; /* In a frame */
    int units_before;        /* Of the earlier cells */
    int *reads;              /* Where its inputs are in a frame */
    /* The gates are the input's part of new, reset, update, and the state's part of new. */
    double *input_weight;    /* To the first three */
    double *state_weight;    /* To the last three */
    double *gate_bias, *output_weight, *output_bias;
} Cell;

typedef struct {
    int cell_count;
    int width, units; /* Of a frame, and of all cells */
    Cell *cells;
} Gru;

/* What a step remembers of some units, for its derivatives. Its tape has one for each vector of units. */
typedef struct {
    vec reset, update, fresh, recalled, gap; /* next = fresh + update gap, and fresh = tanh(... + reset recalled) */
    vec worth;                               /* The adjoint of next, once `gru_pull_back` has run */
} Trace;
const int trace_size = sizeof(Trace) / sizeof(vec);

enum { BATCH = 6 }; /* Tangents that go through a cell together, and stay in the nearest cache. */

/* Add the linear part of a cell to `gates`, for `count` frames. */
static void add_gates(const Cell *cell, const double *frames, int width, int count, double *gates) {
    int n = cell->units, inputs = cell->inputs;
    double read[count * inputs];
    EACH(j, count) EACH(i, inputs) read[j * inputs + i] = frames[j * width + cell->reads[i]];
    add_product(3 * n, cell->states, count, cell->state_weight, frames + cell->state_at, width, gates + n, 4 * n);
    add_product(3 * n, inputs, count, cell->input_weight, read, inputs, gates, 4 * n);
}

static void add_outputs(const Cell *cell, double *frames, int width, int count) {
    add_product(cell->outputs, cell->states, count, cell->output_weight, frames + cell->state_at, width,
                frames + cell->output_at, width);
}

static void observe_cell(const Cell *cell, double *frame) {
    EACH_VEC(i, cell->outputs) VEC(frame + cell->output_at + i) = VEC(cell->output_bias + i);
    add_outputs(cell, frame, 0, 1);
}

/* Set the outputs from the states. */
void gru_observe(const Gru *gru, double *frame) { EACH(c, gru->cell_count) observe_cell(gru->cells + c, frame); }

void gru_advance(const Gru *gru, double *frame, Trace *trace) {
    EACH(c, gru->cell_count) {
        const Cell *cell = gru->cells + c;
        int n = cell->units;
        double gates[4 * n] __attribute__((aligned(64))), *state = frame + cell->state_at;
        EACH_VEC(i, 4 * n) VEC(gates + i) = VEC(cell->gate_bias + i);
        add_gates(cell, frame, 0, 1, gates);
        EACH_VEC(i, 2 * n) VEC(gates + n + i) = sigmoid(VEC(gates + n + i));
        EACH_VEC(i, n) {
            vec reset = VEC(gates + n + i), update = VEC(gates + 2 * n + i), recalled = VEC(gates + 3 * n + i);
            vec fresh = 2.0 * sigmoid(2.0 * (VEC(gates + i) + reset * recalled)) - 1.0, gap = VEC(state + i) - fresh;
            VEC(state + i) = fresh + update * gap;
            *trace++ = (Trace){reset, update, fresh, recalled, gap};
        }
        observe_cell(cell, frame);
    }
}

/* Take an adjoint from after the step on `tape` to before it. The inputs' adjoints are added to what is there. */
static void gru_pull_back(const Gru *gru, Trace *tape, double *adjoint) {
    for (const Cell *cell = gru->cells + gru->cell_count; cell-- != gru->cells;) {
        int n = cell->units;
        double gates[4 * n] __attribute__((aligned(64))), read[cell->inputs], *state = adjoint + cell->state_at;
        add_dots(cell->states, 1, cell->outputs, cell->output_weight, adjoint + cell->output_at, state, 0);
        clear(adjoint + cell->output_at, cell->outputs);
        EACH_VEC(i, n) {
            Trace *t = tape + (cell->units_before + i) / LANES;
            vec worth = t->worth = VEC(state + i), inner = worth * (1.0 - t->update) * (1.0 - t->fresh * t->fresh);
            VEC(gates + i) = inner;
            VEC(gates + n + i) = inner * t->recalled * t->reset * (1.0 - t->reset);
            VEC(gates + 2 * n + i) = worth * t->gap * t->update * (1.0 - t->update);
            VEC(gates + 3 * n + i) = inner * t->reset;
            VEC(state + i) = worth * t->update;
        }
        add_dots(cell->states, 1, 3 * n, cell->state_weight, gates + n, state, 0);
        clear(read, cell->inputs);
        add_dots(cell->inputs, 1, 3 * n, cell->input_weight, gates, read, 0);
        EACH(i, cell->inputs) adjoint[cell->reads[i]] += read[i];
    }
}

/* Take `count` tangents through the step on `tape`.
 *
 * Unless they are null, `left` and `right` get a column of 3 `units` for each tangent, `stride` apart. The symmetric
 * part of left' right is then the second derivative of adjoint . step along the tangents.
 */
void gru_push_forward(const Gru *gru, const Trace *tape, double *tangents, int count, double *left, double *right,
                  int stride) {
    int width = gru->width;
    for (int first = 0; first < count; first += BATCH) EACH(c, gru->cell_count) {
        const Cell *cell = gru->cells + c;
        int n = cell->units, batch = count - first < BATCH ? count - first : BATCH;
        double gates[BATCH * 4 * n] __attribute__((aligned(64))), *frames = tangents + first * width;
        clear(gates, batch * 4 * n);
        add_gates(cell, frames, width, batch, gates);
        EACH_VEC(i, n) {
            const Trace t = tape[(cell->units_before + i) / LANES];
            vec slope = 1.0 - t.fresh * t.fresh, inner = t.worth * (1.0 - t.update) * slope;
            EACH(j, batch) {
                double *g = gates + j * 4 * n + i, *state = frames + j * width + cell->state_at + i;
                vec d_reset = t.reset * (1.0 - t.reset) * VEC(g + n);
                vec d_update = t.update * (1.0 - t.update) * VEC(g + 2 * n);
                vec d_sum = VEC(g) + d_reset * t.recalled + t.reset * VEC(g + 3 * n);
                vec d_gap = VEC(state) - slope * d_sum;
                VEC(state) = slope * d_sum + d_update * t.gap + t.update * d_gap;
                if (!left) continue;
                size_t at = (size_t)(first + j) * stride + 3 * (cell->units_before + i);
                vec *l = (vec *)(left + at), *r = (vec *)(right + at);
                l[0] = d_sum, r[0] = -2.0 * inner * t.fresh * d_sum;
                l[1] = d_reset, r[1] = inner * (t.recalled * (1.0 - 2.0 * t.reset) * VEC(g + n) + 2.0 * VEC(g + 3 * n));
                l[2] = d_update, r[2] = t.worth * (t.gap * (1.0 - 2.0 * t.update) * VEC(g + 2 * n) + 2.0 * d_gap);
            }
        }
        EACH(j, batch) EACH_VEC(i, cell->outputs) VEC(frames + j * width + cell->output_at + i) = (vec){0};
        add_outputs(cell, frames, width, batch);
    }
}
