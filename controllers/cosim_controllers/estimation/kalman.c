/* The two halves of an extended Kalman filter for a GRU's state. */

#include "../models/gru_kernel.c"

typedef struct {
    Gru *gru;
    int inputs, states, outputs;
    int stride;    /* Of the covariance and the slopes: the number of states, padded */
    int *state_at; /* In a frame */
    double state_variance;
    double *offset, *slopes, *variances; /* Of each output, which is linear in the state */
    double *state, *covariance;
    double *given; /* The measurements to correct by, or the inputs to predict with */
    double *frames, *tape;
} Filter;

/* The measurements' errors are independent, so they can be taken one at a time, and no matrix need be inverted. */
void filter_correct(const Filter *f) {
    double cross[f->stride];
    EACH(k, f->outputs) {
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

void filter_predict(const Filter *f) {
    double *p = f->covariance;
    copy(f->frames, f->given, f->inputs);
    EACH(i, f->states) f->frames[f->state_at[i]] = f->state[i];
    gru_advance(f->gru, f->frames, (Trace *)f->tape);
    EACH(i, f->states) f->state[i] = f->frames[f->state_at[i]];
    carry_covariance(f);
    carry_covariance(f);
    symmetrise(p, f->states, f->stride);
    EACH(i, f->states) p[i * f->stride + i] += f->state_variance;
}
