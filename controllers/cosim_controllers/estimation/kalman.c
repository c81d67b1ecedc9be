/* The two halves of an extended Kalman filter. */

#include "../models/gru_kernel.c"

typedef struct {
    Gru *gru;
    int inputs, states, outputs;
    int stride;    /* Of the covariance and the slopes: the number of states, padded */
    int own_states; /* Of the GRU. Disturbances follow, each in the place of its input or in a spare one */
    int *state_at; /* In a frame */
    double *transition; /* Without a GRU, rows: a constant, then the slopes by each state and each input */
    double *offset, *slopes, *variances; /* Of each output, which is linear in the state */
    double *state, *covariance, *step_covariance;
    double *given; /* The measurements to correct by, or the inputs to predict with */
    double *frames, *tape;
} Filter;

/* The measurements' errors are independent, so they can be taken one at a time, and no matrix need be inverted. */
void filter_correct(const Filter *f) {
    double cross[f->stride];
    EACH(k, f->outputs) {
        if (isnan(f->given[k])) continue;
        const double *slope = f->slopes + k * f->stride;
        double variance = f->variances[k], surprise = f->given[k] - f->offset[k];
        clear(cross, f->stride);
        add_product(f->stride, f->states, 1, f->covariance, slope, 0, cross, 0);
        EACH(i, f->states) variance += slope[i] * cross[i], surprise -= slope[i] * f->state[i];
        EACH(j, f->states) {
            double gain = cross[j] / variance;
            f->state[j] += gain * surprise;
            EACH_VEC(i, f->stride) VEC(f->covariance + j * f->stride + i) -= gain * VEC(cross + i);
        }
    }
}

/* Replace the covariance P by (F P)', with F the Jacobian of the step on the tape. Twice makes F P F'. */
static void carry_covariance(const Filter *f) {
    int width = f->gru->width;
    clear(f->frames, f->states * width);
    EACH(j, f->states) EACH(i, f->states) f->frames[j * width + f->state_at[i]] = f->covariance[j * f->stride + i];
    gru_push_forward(f->gru, (Trace *)f->tape, f->frames, f->states, NULL, NULL, 0);
    EACH(j, f->states) EACH(i, f->states) f->covariance[i * f->stride + j] = f->frames[j * width + f->state_at[i]];
}

static void add_step_covariance(const Filter *f) {
    symmetrise(f->covariance, f->states, f->stride);
    EACH(j, f->states) EACH(i, f->states) f->covariance[j * f->stride + i] += f->step_covariance[j * f->states + i];
}

void filter_predict_gru(const Filter *f) {
    clear(f->frames, f->inputs);
    EACH(i, f->states) f->frames[f->state_at[i]] = f->state[i];
    EACH(i, f->inputs) f->frames[i] += f->given[i];
    gru_advance(f->gru, f->frames, (Trace *)f->tape);
    EACH(i, f->own_states) f->state[i] = f->frames[f->state_at[i]];
    carry_covariance(f);
    carry_covariance(f);
    add_step_covariance(f);
}

/* For any other model. Unless it `is_linear`, the first row of the transition is the next state itself. */
void filter_predict(const Filter *f, int is_linear) {
    int n = f->states, stride = f->stride;
    const double *jacobian = f->transition + stride;
    copy(f->frames, f->transition, stride);
    if (is_linear) {
        add_product(stride, n, 1, jacobian, f->state, 0, f->frames, 0);
        add_product(stride, f->inputs, 1, jacobian + n * stride, f->given, 0, f->frames, 0);
    }
    copy(f->state, f->frames, n);
    EACH(pass, 2) {
        clear(f->frames, n * stride);
        add_product(stride, n, n, jacobian, f->covariance, stride, f->frames, stride);
        EACH(j, n) EACH(i, n) f->covariance[i * stride + j] = f->frames[j * stride + i];
    }
    add_step_covariance(f);
}
