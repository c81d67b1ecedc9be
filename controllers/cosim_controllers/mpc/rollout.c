/* The MPC's cost and constraints over the horizon, and their exact derivatives by the moves. */

#include "../models/gru_kernel.c"

/* A function that CasADi has generated. */
typedef int (*Generated)(const double **arguments, double **results, void *, double *work, int);

/* A cost or a set of constraints, at each step from `first` to `last`. It is a function of the step's point, and of
 * the forecast for the step before and for the step itself. */
typedef struct {
    int first, last, size;
    int row, stride;         /* Its values at a step are added to the rows from row + (step - first) stride */
    int slopes, bends;       /* The numbers of entries of its Jacobian and its Hessian that can differ from zero */
    int *slope_at, *bend_at; /* The row and the column of each */
    Generated value;         /* (point, forecast, theta) -> values */
    Generated derivatives;   /* (point, forecast, theta, weights) -> Jacobian, Hessian of weights . values */
    double *entries;         /* Of both, for each step */
} Term;

/* One step of a model that is no GRU. Its frame has the inputs, the outputs and the states. */
typedef struct {
    int size, results;       /* Of the frame, and of its outputs and states */
    int slopes, bends;
    int *slope_at, *bend_at;
    Generated observe;       /* frame -> outputs */
    Generated value;         /* frame -> results a step later */
    Generated derivatives;   /* (frame, weights) -> Jacobian, Hessian of weights . results */
} Step;

typedef struct {
    Gru *gru;          /* The model is one of these two */
    Step *step;
    Term *terms;
    int inputs, outputs;
    int width;         /* Of a frame, which has room for the carried values */
    int tape_size;     /* For each step */
    int model_factors; /* How much of a column of the factors the model fills, padded */
    int carried;       /* The point has the outputs, the controls, and so many of them as they were a step before */
    int *carried_from; /* In the point */
    double *first_carried, *input_bias, *output_bias;
    int term_count, horizon, controls, forecasts;
    int size;          /* The number of moves */
    int rows;          /* Of values, padded: the cost, then each constraint at each step */
    int point_size;
    int factor_size;   /* model_factors + point_size, padded */
    int *block_of_step;
    int *point_at;     /* Where the point's entries are in a frame */
    int *forecast_at;  /* Likewise each forecast, or -1 if the model does not read it */
    double *start, *forecast, *theta;
    double *span;      /* The unit of each move in the derivatives */
    double *points, *tape, *tangents, *work;
    double *left, *right; /* For each tangent a column of `factor_size`: a step adds left' right to the Hessian */
} Rollout;

static double *tape_of(const Rollout *r, int step) { return r->tape + step * r->tape_size; }

static const int *controls_at(const Rollout *r) { return r->point_at + r->outputs; }

static const int *carried_at(const Rollout *r) { return controls_at(r) + r->controls; }

static void observe(const Rollout *r, double *frame) {
    if (r->gru) gru_observe(r->gru, frame);
    else r->step->observe((const double *[]){r->start}, (double *[]){frame + r->inputs}, NULL, r->work, 0);
}

/* The tape of a `Step` has the frame, and after `pull_back` the entries of the derivatives. */
static void advance(const Rollout *r, double *tape, double *frame) {
    if (r->gru) return gru_advance(r->gru, frame, (Trace *)tape);
    copy(tape, frame, r->step->size);
    r->step->value((const double *[]){tape}, (double *[]){frame + r->inputs}, NULL, r->work, 0);
}

static void pull_back(const Rollout *r, double *tape, double *adjoint) {
    if (r->gru) return gru_pull_back(r->gru, (Trace *)tape, adjoint);
    const Step *s = r->step;
    double weights[s->results], *slopes = tape + s->size;
    copy(weights, adjoint + r->inputs, s->results);
    clear(adjoint + r->inputs, s->results);
    s->derivatives((const double *[]){tape, weights}, (double *[]){slopes, slopes + s->slopes}, NULL, r->work, 0);
    EACH(e, s->slopes) adjoint[s->slope_at[2 * e + 1]] += weights[s->slope_at[2 * e]] * slopes[e];
}

static void push_forward(const Rollout *r, const double *tape, int count) {
    if (r->gru) return gru_push_forward(r->gru, (Trace *)tape, r->tangents, count, r->left, r->right, r->factor_size);
    const Step *s = r->step;
    const double *slopes = tape + s->size, *bends = slopes + s->slopes;
    EACH(j, count) {
        double *before = r->left + j * r->factor_size, *bent = r->right + j * r->factor_size;
        double *after = r->tangents + j * r->width + r->inputs;
        copy(before, after - r->inputs, s->size);
        clear(after, s->results);
        clear(bent, s->size);
        EACH(e, s->slopes) after[s->slope_at[2 * e]] += slopes[e] * before[s->slope_at[2 * e + 1]];
        EACH(e, s->bends) bent[s->bend_at[2 * e]] += bends[e] * before[s->bend_at[2 * e + 1]];
    }
}

static int row_of(const Term *term, int step) { return term->row + (step - term->first) * term->stride; }

static double *entries_of(const Term *term, int step) { return term->entries + step * (term->slopes + term->bends); }

#define EACH_TERM(term, r, step) \
    for (const Term *term = r->terms; term < r->terms + r->term_count; term++) \
        if (term->first <= step && step <= term->last)

static void call(const Rollout *r, Generated function, int step, const double *weights, double *first, double *second) {
    const double *point = r->points + step * r->point_size, *forecast = r->forecast + step * r->forecasts;
    function((const double *[]){point, forecast, r->theta, weights}, (double *[]){first, second}, NULL, r->work, 0);
}

/* The cost and the constraints. It leaves the points and the tape for the two sweeps. */
static void simulate(const Rollout *r, const double *moves, double *values) {
    double frame[r->width] __attribute__((aligned(64)));
    copy(frame, r->start, r->width);
    observe(r, frame);
    clear(values, r->rows);
    EACH(step, r->horizon + 1) {
        const double *forecast = r->forecast + (step + 1) * r->forecasts;
        double *point = r->points + step * r->point_size, *controls = point + r->outputs;
        EACH(i, r->outputs) point[i] = frame[r->point_at[i]] + r->output_bias[i];
        EACH(i, r->controls) controls[i] = moves[r->block_of_step[step] * r->controls + i];
        EACH(i, r->carried)
            controls[r->controls + i] = step ? point[r->carried_from[i] - r->point_size] : r->first_carried[i];
        EACH(i, r->inputs) frame[i] = r->input_bias[i];
        EACH(i, r->forecasts) if (r->forecast_at[i] >= 0) frame[r->forecast_at[i]] += forecast[i];
        EACH(i, r->controls) frame[controls_at(r)[i]] += controls[i];
        if (step < r->horizon) advance(r, tape_of(r, step), frame);
        EACH_TERM(term, r, step) {
            double own[term->size];
            call(r, term->value, step, NULL, own, NULL);
            double *sums = values + row_of(term, step);
            EACH(i, term->size) sums[i] += own[i];
        }
    }
}

/* The gradient of weights . values at the moves simulated last. It leaves on the tape what `sweep_forward` needs. */
static void sweep_back(const Rollout *r, const double *weights, double *gradient) {
    double adjoint[r->width] __attribute__((aligned(64)));
    clear(adjoint, r->width);
    clear(gradient, r->size);
    for (int step = r->horizon; step >= 0; step--) {
        if (step < r->horizon) pull_back(r, tape_of(r, step), adjoint);
        EACH(i, r->carried) {
            adjoint[r->point_at[r->carried_from[i]]] += adjoint[carried_at(r)[i]];
            adjoint[carried_at(r)[i]] = 0;
        }
        EACH_TERM(term, r, step) {
            const double *own = weights + row_of(term, step);
            double *slopes = entries_of(term, step);
            call(r, term->derivatives, step, own, slopes, slopes + term->slopes);
            EACH(e, term->slopes) {
                double weight = own[term->slope_at[2 * e]];
                if (weight) adjoint[r->point_at[term->slope_at[2 * e + 1]]] += weight * slopes[e];
            }
        }
        EACH(i, r->controls) {
            gradient[r->block_of_step[step] * r->controls + i] += adjoint[controls_at(r)[i]];
            adjoint[controls_at(r)[i]] = 0;
        }
    }
}

/* The chain rule from a step's point to `count` tangents. The curvature goes to the ends of the factors. */
static void chain_terms(const Rollout *r, int step, int count, double *jacobian) {
    EACH(j, count) {
        double *point = r->left + j * r->factor_size + r->model_factors, *bent = r->right + (point - r->left);
        EACH(i, r->point_size) point[i] = r->tangents[j * r->width + r->point_at[i]];
        EACH_VEC(i, r->point_size) VEC(bent + i) = (vec){0};
        EACH_TERM(term, r, step) {
            const double *slopes = entries_of(term, step), *bends = slopes + term->slopes;
            double *rows = jacobian + (size_t)j * r->rows + row_of(term, step);
            EACH(e, term->slopes) rows[term->slope_at[2 * e]] += slopes[e] * point[term->slope_at[2 * e + 1]];
            EACH(e, term->bends) bent[term->bend_at[2 * e]] += bends[e] * point[term->bend_at[2 * e + 1]];
        }
    }
}

/* The Jacobian of the values and the Hessian of weights . values, by `size` of the moves, given in rising order. */
static void sweep_forward(const Rollout *r, const int *moves, int size, double *jacobian, double *hessian) {
    int width = r->width, count = 0;
    clear(jacobian, (size_t)r->rows * size);
    clear(hessian, (size_t)size * size);
    clear(r->tangents, (size_t)size * width);
    EACH(step, r->horizon + 1) {
        int first = r->block_of_step[step] * r->controls;
        while (count < size && moves[count] < first + r->controls) count++; /* Later moves have no effect yet. */
        EACH(j, count) EACH(i, r->controls)
            r->tangents[j * width + controls_at(r)[i]] = moves[j] == first + i ? r->span[moves[j]] : 0;
        chain_terms(r, step, count, jacobian);
        EACH(j, count) EACH(i, r->carried)
            r->tangents[j * width + carried_at(r)[i]] = r->tangents[j * width + r->point_at[r->carried_from[i]]];
        if (step < r->horizon) push_forward(r, tape_of(r, step), count);
        else EACH(j, count) clear(r->right + j * r->factor_size, r->model_factors);
        add_dots(count, count, r->factor_size, r->left, r->right, hessian, size);
    }
    symmetrise(hessian, size, size);
}
