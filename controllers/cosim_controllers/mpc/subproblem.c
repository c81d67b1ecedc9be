/* The quadratic model of the MPC's problem round a point, and the small quadratic program that is made of it.
 *
 * Three things keep that program small. A move that presses on its bound is held there. A constraint enters only once
 * it is seen to matter. A slack enters only with one of its constraints. Changes of moves are in units of their spans.
 */

#include "convex.c"
#include "rollout.c"

typedef struct {
    Rollout *rollout;
    int constraints, per_step, slacks;
    double penalty, slack_curvature, tolerance;
    int *slack_of; /* For each row of the values; the cost's has no meaning */
    double *lowest, *highest;

    /* The point that was evaluated last */
    double *trial, *trial_values;

    /* The model. Its columns are the free moves. */
    int free_count;
    int *is_held, *free;
    double *moves, *values, *weights, *pressure, *jacobian, *hessian, *work;

    /* The program, as DAQP takes it. Its variables are the changes of the free moves, then those of some slacks. */
    int variables, row_count;
    int *is_chosen, *rows, *variable_of_slack;
    double *excess, *least_slacks;
    double *quadratic, *linear, *matrix, *upper, *lower, *solution, *duals;

    /* The step that comes of it */
    double gain, length;
    double *change, *predicted, *multipliers;
} Subproblem;

#define EACH_CONSTRAINT(row, s) for (int row = 1; row <= s->constraints; row++)

static double larger(double a, double b) { return a > b ? a : b; }

static double smaller(double a, double b) { return a < b ? a : b; }

static int all_finite(const double *values, size_t count) {
    int finite = 1;
    for (size_t i = 0; i < count; i++) finite &= fabs(values[i]) < INFINITY;
    return finite;
}

/* Find the least slacks that cover the constraints among `values`, and return what they cost. */
static double cover(const Subproblem *s, const double *values, double *slacks) {
    clear(slacks, s->slacks);
    EACH_CONSTRAINT(row, s) if (values[row] > 0)
        slacks[s->slack_of[row]] = larger(slacks[s->slack_of[row]], values[row]);
    double sum = 0;
    EACH(i, s->slacks) sum += slacks[i];
    return s->penalty * sum;
}

/* Take new bounds, and forget the constraints that mattered in the last solve. */
void subproblem_start(Subproblem *s) {
    EACH(j, s->rollout->size) s->rollout->span[j] = s->highest[j] > s->lowest[j] ? s->highest[j] - s->lowest[j] : 1;
    EACH(row, s->rollout->rows) s->is_chosen[row] = 0;
}

/* Clip `trial` to the bounds, and return its cost with the least slacks that it needs. NaN if a value is not finite. */
double subproblem_evaluate(Subproblem *s) {
    double slacks[s->slacks + 1];
    EACH(j, s->rollout->size) s->trial[j] = smaller(larger(s->trial[j], s->lowest[j]), s->highest[j]);
    simulate(s->rollout, s->trial, s->trial_values);
    if (!all_finite(s->trial_values, s->rollout->rows)) return NAN;
    return s->trial_values[0] + cover(s, s->trial_values, slacks);
}

/* Free the held moves that do not press on a bound at `trial`, under `weights`. Return how many. */
int subproblem_release(Subproblem *s) {
    const Rollout *r = s->rollout;
    int released = s->free_count = 0;
    sweep_back(r, s->weights, s->pressure);
    EACH(j, r->size) {
        double room = s->pressure[j] > 0 ? s->trial[j] - s->lowest[j] : s->highest[j] - s->trial[j];
        if (s->is_held[j] && (j < r->controls || !(room < s->tolerance * r->span[j]))) s->is_held[j] = 0, released++;
        if (!s->is_held[j]) s->free[s->free_count++] = j;
    }
    return released;
}

/* After `subproblem_release`, make a convex model round `trial`. Return 0 if it is not finite. */
int subproblem_expand(Subproblem *s, double least_curvature) {
    const Rollout *r = s->rollout;
    size_t n = s->free_count;
    copy(s->moves, s->trial, r->size);
    copy(s->values, s->trial_values, r->rows);
    sweep_forward(r, s->free, n, s->jacobian, s->hessian);
    if (!all_finite(s->jacobian, n * r->rows) || !all_finite(s->hessian, n * n)) return 0;
    make_convex(s->hessian, n, least_curvature, s->work);
    return 1;
}

/* A constraint is much the same from one step to the next, so its peaks in time are what matters. */
static int is_peak(const Subproblem *s, const double *values, int row) {
    int before = row - s->per_step, after = row + s->per_step;
    return (before < 1 || s->slack_of[before] != s->slack_of[row] || values[row] > values[before]) &&
           (after > s->constraints || s->slack_of[after] != s->slack_of[row] || values[row] >= values[after]);
}

static void add_row(Subproblem *s, int row) {
    int *variable = s->variable_of_slack + s->slack_of[row];
    if (!*variable) *variable = s->variables++;
    s->is_chosen[row] = 1, s->rows[s->row_count++] = row;
}

/* Write the program for the rows so far, with its cost in units of `scale`. */
static void assemble(Subproblem *s, double scale) {
    size_t n = s->free_count, width = s->variables, rows = s->rollout->rows;
    clear(s->quadratic, width * width);
    EACH(j, n) {
        EACH(i, n) s->quadratic[j * width + i] = s->hessian[j * n + i] / scale;
        s->linear[j] = s->jacobian[j * rows] / scale;
    }
    EACH(slack, s->slacks) {
        int j = s->variable_of_slack[slack];
        if (!j) continue;
        s->quadratic[j * width + j] = s->slack_curvature / scale, s->linear[j] = s->penalty / scale;
        s->lower[j] = -s->least_slacks[slack], s->upper[j] = 1e30;
    }
    clear(s->matrix, s->row_count * width);
    EACH(i, s->row_count) {
        int row = s->rows[i], slack = s->slack_of[row];
        EACH(j, n) s->matrix[i * width + j] = s->jacobian[j * rows + row];
        s->matrix[i * width + s->variable_of_slack[slack]] = -1;
        s->lower[width + i] = -1e30, s->upper[width + i] = s->least_slacks[slack] - s->excess[row];
    }
}

/* Pose the program within `radius`. If `bend`, `trial` is where the last step led, and the constraints are shifted by
 * what the model missed of them there. */
void subproblem_pose(Subproblem *s, double radius, double scale, int bend) {
    const Rollout *r = s->rollout;
    double *reach = s->predicted;
    if (bend) EACH(row, r->rows) s->excess[row] += s->trial_values[row] - s->predicted[row];
    else copy(s->excess, s->values, r->rows);
    cover(s, s->excess, s->least_slacks);
    copy(reach, s->excess, r->rows);
    EACH(j, s->free_count) {
        int move = s->free[j];
        double down = s->lower[j] = larger((s->lowest[move] - s->moves[move]) / r->span[move], -radius);
        double up = s->upper[j] = smaller((s->highest[move] - s->moves[move]) / r->span[move], radius);
        const double *slopes = s->jacobian + (size_t)j * r->rows;
        EACH(row, r->rows) reach[row] += larger(slopes[row] * down, slopes[row] * up);
    }
    s->variables = s->free_count, s->row_count = 0;
    EACH(slack, s->slacks) s->variable_of_slack[slack] = 0;
    EACH_CONSTRAINT(row, s) {
        if (reach[row] >= 0 && (s->is_chosen[row] || is_peak(s, s->excess, row))) add_row(s, row);
        else s->is_chosen[row] = 0;
    }
    assemble(s, scale);
}

/* Take the program's solution. If it breaks constraints that were left out, add them and return 0: solve again. */
int subproblem_accept(Subproblem *s, double scale) {
    const Rollout *r = s->rollout;
    int n = s->free_count, posed = s->row_count, width = s->variables;
    double *x = s->solution, slacks[s->slacks + 1];
    EACH(j, n) x[j] = smaller(larger(x[j], s->lower[j]), s->upper[j]);
    copy(s->predicted, s->excess, r->rows);
    add_product(r->rows, n, 1, s->jacobian, x, 0, s->predicted, 0);
    clear(slacks, s->slacks);
    EACH(i, posed) slacks[s->slack_of[s->rows[i]]] = larger(slacks[s->slack_of[s->rows[i]]], s->predicted[s->rows[i]]);
    EACH_CONSTRAINT(row, s)
        if (s->predicted[row] > 0 && s->predicted[row] > slacks[s->slack_of[row]] && is_peak(s, s->predicted, row))
            add_row(s, row);
    if (s->row_count > posed) return assemble(s, scale), 0;

    clear(s->multipliers, r->rows);
    EACH(i, posed) s->multipliers[s->rows[i]] = s->duals[width + i] * scale;
    s->multipliers[0] = 1;
    clear(s->change, r->size);
    s->gain = s->length = 0;
    EACH(slack, s->slacks) s->gain += s->penalty * (s->least_slacks[slack] - slacks[slack]);
    EACH(j, n) {
        double slope = s->jacobian[(size_t)j * r->rows];
        EACH(i, n) slope += s->hessian[j * n + i] * x[i] / 2;
        s->gain -= slope * x[j];
        s->length = larger(s->length, fabs(x[j]));
        s->change[s->free[j]] = x[j] * r->span[s->free[j]];
    }
    return 1;
}
