/* The MPC's cost and constraints over the horizon, and their exact derivatives by the moves. */

#include "../models/gru_kernel.c"

/* A function that CasADi has generated. */
typedef int (*Generated)(const double **arguments, double **results, void *, double *work, int);

/* A cost or a set of constraints, at each step from `first` to `last`. It is a function of the step's point. */
typedef struct {
    int first, last, size;
    int row, stride;         /* Its values at a step are added to the rows from row + (step - first) stride */
    int slopes, bends;       /* The numbers of entries of its Jacobian and its Hessian that can differ from zero */
    int *slope_at, *bend_at; /* The row and the column of each */
    Generated value;         /* (point, forecast, theta) -> values */
    Generated derivatives;   /* (point, forecast, theta, weights) -> Jacobian, Hessian of weights . values */
    double *entries;         /* Of both, for each step */
} Term;

typedef struct {
    Gru *gru;
    Term *terms;
    int term_count, horizon, controls, forecasts;
    int size;          /* The number of moves */
    int rows;          /* Of values, padded: the cost, then each constraint at each step */
    int point_size;
    int factor_size;   /* 3 units + point_size, padded */
    int *block_of_step;
    int *point_at;     /* Where the outputs and then the controls are in a frame */
    int *forecast_at;  /* Likewise each forecast, or -1 if the model does not read it */
    double *start, *forecast, *theta;
    double *span;      /* The unit of each move in the derivatives */
    double *points, *tape, *tangents, *work;
    double *left, *right; /* For each tangent a column of `factor_size`: a step adds left' right to the Hessian */
} Rollout;

static Trace *tape_of(const Rollout *r, int step) { return (Trace *)r->tape + step * (r->gru->units / LANES); }

static const int *controls_at(const Rollout *r) { return r->point_at + r->point_size - r->controls; }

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
    double frame[r->gru->width] __attribute__((aligned(64)));
    copy(frame, r->start, r->gru->width);
    gru_observe(r->gru, frame);
    clear(values, r->rows);
    EACH(step, r->horizon + 1) {
        const double *forecast = r->forecast + step * r->forecasts;
        EACH(i, r->forecasts) if (r->forecast_at[i] >= 0) frame[r->forecast_at[i]] = forecast[i];
        EACH(i, r->controls) frame[controls_at(r)[i]] = moves[r->block_of_step[step] * r->controls + i];
        EACH(i, r->point_size) r->points[step * r->point_size + i] = frame[r->point_at[i]];
        if (step < r->horizon) gru_advance(r->gru, frame, tape_of(r, step));
        EACH_TERM(term, r, step) {
            double own[term->size];
            call(r, term->value, step, NULL, own, NULL);
            EACH(i, term->size) values[row_of(term, step) + i] += own[i];
        }
    }
}

/* The gradient of weights . values at the moves simulated last. It leaves on the tape what `sweep_forward` needs. */
static void sweep_back(const Rollout *r, const double *weights, double *gradient) {
    double adjoint[r->gru->width] __attribute__((aligned(64)));
    clear(adjoint, r->gru->width);
    clear(gradient, r->size);
    for (int step = r->horizon; step >= 0; step--) {
        if (step < r->horizon) gru_pull_back(r->gru, tape_of(r, step), adjoint);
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
        double *point = r->left + j * r->factor_size + 3 * r->gru->units, *bent = r->right + (point - r->left);
        EACH(i, r->point_size) point[i] = r->tangents[j * r->gru->width + r->point_at[i]];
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
    int width = r->gru->width, count = 0;
    clear(jacobian, (size_t)r->rows * size);
    clear(hessian, (size_t)size * size);
    clear(r->tangents, (size_t)size * width);
    EACH(step, r->horizon + 1) {
        int first = r->block_of_step[step] * r->controls;
        while (count < size && moves[count] < first + r->controls) count++; /* Later moves have no effect yet. */
        EACH(j, count) EACH(i, r->controls)
            r->tangents[j * width + controls_at(r)[i]] = moves[j] == first + i ? r->span[moves[j]] : 0;
        chain_terms(r, step, count, jacobian);
        if (step < r->horizon)
            gru_push_forward(r->gru, tape_of(r, step), r->tangents, count, r->left, r->right, r->factor_size);
        else
            EACH(j, count) clear(r->right + j * r->factor_size, 3 * r->gru->units);
        add_dots(count, count, r->factor_size, r->left, r->right, hessian, size);
    }
    symmetrise(hessian, size, size);
}
