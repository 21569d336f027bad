/* The controller's step: estimate the state, find the target, plan, and watch for faults.
 *
 * This file is the same in every export; all that belongs to one controller is in ddmpc_data.h.
 * Each section mirrors the modules of ddmpc.controllers that it names, which give the reasons.
 * The estimate, the references and the target are deviations from the log's means.
 */
#include "ddmpc.h"

#include <limits.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "api.h" /* DAQP */
#include "utils.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "NaN marks a missing reading and infinity an absent limit, so do not use -ffast-math."
#endif
#if DDMPC_FLOAT32 != defined(DAQP_SINGLE_PRECISION)
#error "Define DAQP_SINGLE_PRECISION, for DAQP's files too, if and only if the export is float32."
#endif

typedef ddmpc_real real;

#if DDMPC_FLOAT32
#define MATH(function) function##f
#else
#define MATH(function) function
#endif
#define INF ((real)INFINITY)
#define SOME(count) ((count) > 0 ? (count) : 1) /* C has no empty arrays */
#define EACH(i, count) for (int i = 0; i < (count); i++)

/* A matrix, stored as the stretches of its rows that are not zero. */
typedef struct {
    int32_t row;
    uint16_t column, length;
} Stretch;

typedef struct {
    long count;
    const Stretch *stretches;
    const real *values;
} Matrix;

#include "ddmpc_data.h"

enum {
    N_U = DDMPC_INPUTS,
    N_D = DDMPC_DISTURBANCES,
    N_Y = DDMPC_OUTPUTS,
    N_ALL = N_U + N_D,
    N_SENSORS = N_Y + N_D,
    N_X = N_TIMES * N_U,       /* the decisions: the scaled inputs at TIMES */
    N_MOVES = HAS_RATES * N_X, /* the rows of the rate limits */
    N_HARD = N_X + N_MOVES,
    N_ROWS = N_STEPS * N_USED, /* the rows of the output limits, which are soft */
    N_QP = N_HARD + N_ROWS,
    N_CONE_VALUES = N_CONES * CONE_SIZE,
    N_JOINT = N_FILTERED + N_Y,       /* what has a covariance, then the next outputs */
    N_TARGET = N_U + 2 * N_Y,         /* its inputs and outputs, then the reference that leads there */
    N_TARGET_ROWS = 2 * N_U + N_USED, /* the upper and lower bounds, then the output limits */
    N_FAULTS = 6,
    LAST_INPUT = N_ESTIMATE - N_ALL /* where that lies in the estimate */
};

/* The parts of the vector that FROM_GIVEN acts on, and of its result. */
enum {
    GIVEN_FORECAST = N_ESTIMATE,
    GIVEN_REFERENCE = GIVEN_FORECAST + N_TIMES * N_D,
    GIVEN_U_REFERENCE = GIVEN_REFERENCE + N_TIMES * N_Y,
    GIVEN_PLAN = GIVEN_U_REFERENCE + N_U,
    GIVEN_ADDED = GIVEN_PLAN + N_X,
    N_GIVEN = GIVEN_ADDED + N_USED,

    VALUE_HEADROOM = N_X, /* after the gradient */
    VALUE_CONES = VALUE_HEADROOM + N_ROWS,
    VALUE_FORGIVEN = VALUE_CONES + N_CONE_VALUES,
    N_VALUES = VALUE_FORGIVEN + N_FORGIVEN
};

enum { LOW, HIGH };
enum { FACTORED = 2 }; /* DAQP's code for a QP whose Hessian comes as its Cholesky factor */

typedef struct {
    real box[2][N_X], rates[2][N_X];
    real levels[DDMPC_HORIZON][DDMPC_LIMITS];
    real u_reference[N_U];
    long iterations;
} Settings;

typedef struct {
    long missed; /* readings set aside in a row */
    real recent, outlier;
    int agreeing;
} Channel;

/* The covariance is a difference of squares, and so is a double in every export. */
typedef struct {
    real mean[N_ESTIMATE], drift[N_Y];
    double covariance[N_FILTERED][N_FILTERED];
    long samples;
    Channel channels[N_SENSORS];
} Estimate;

typedef struct {
    real error[N_Y], std[N_Y], correction[N_FILTERED];
} Innovation;

typedef struct {
    real back_off, asked, pending, square, widening;
} Margin;

/* The monitor's memory of one output, and its readings and surprises in this block. */
typedef struct {
    real reading, surprise, mean, usual_gap, settled, settled_load, low, high, height, energy;
    int started, lively, side, swings, trial, failing, failed, counts[N_FAULTS], raised, n;
    long age, period;
    real readings[BLOCK], surprises[BLOCK];
} Watch;

/* The margins about some earlier plan. The slope of a row is its sensitivity times the direction
 * of its cone. */
typedef struct {
    real sensitivity[SOME(N_ROWS)], directions[N_CONES][N_X], curvature[N_X][N_X];
    real stiffening;
} Linearisation;

/* The state between two steps. */
typedef struct {
    Estimate estimate;
    real applied[N_ALL], before[N_U], asked[N_U]; /* in the log's units */
    Margin margins[SOME(N_USED)];
    real plan[N_X], multipliers[SOME(N_ROWS)];
    Linearisation linear;
    Watch watches[N_Y];
    real watched_reference[N_Y];
    int informed, planned, commanded, warm, ignored[N_U], in_block;
    ddmpc_report report;
} LoopState;

/* The numbers of one step's problem. */
typedef struct {
    real previous[N_U], given[N_GIVEN], values[N_VALUES];
    real reference[N_TIMES * N_Y], target[N_TARGET + N_TARGET_ROWS + N_USED];
    real headroom[SOME(N_ROWS)], margins[SOME(N_ROWS)];
    real price;
    int held; /* the first of the TIMES from which the reference is constant */
} Instance;

/* A plan, with the values of its cones and its margins. */
typedef struct {
    real x[N_X], cones[SOME(N_CONE_VALUES)], margins[SOME(N_ROWS)];
} Point;

typedef struct {
    DAQPProblem problem;
    DAQPWorkspace work;
    real gradient[N_X], lower[N_QP], upper[N_QP], duals[N_QP], weights[N_QP];
    int sense[N_QP];
    real price;  /* the one in DAQP's weights */
    int pending; /* what DAQP has yet to take in */
    int current; /* whether DAQP holds the run's linearisation, and can be trusted */
} QP;

struct ddmpc {
    Settings settings;
    LoopState run;
    QP qp;
    real factor[N_X * (N_X + 1) / 2], rows[SOME((N_MOVES + N_ROWS) * N_X)];
    /* Scratch space, which would be too much for a small stack. */
    Innovation seen;
    Instance instance;
    Point from, to, between;
    real scratch[SOME(N_CONE_VALUES)], box[2][N_X];
    double half[N_JOINT][N_FILTERED], joint[N_JOINT][N_JOINT];
    double system[N_TARGET_ROWS][N_TARGET_ROWS + 1];
};

/* ---- Vectors and matrices ---- */

static real smaller(real a, real b) { return b < a ? b : a; }
static real larger(real a, real b) { return b > a ? b : a; }
static real clip(real value, real low, real high) { return smaller(larger(value, low), high); }
static long at_most(long value, long limit) { return value < limit ? value : limit; }
static void copy(real *to, const real *from, int count) { EACH(i, count) to[i] = from[i]; }
static void fill(real *to, real value, int count) { EACH(i, count) to[i] = value; }

static int all_finite(const real *values, long count)
{
    if (count > 0 && !values) return 0;
    for (long i = 0; i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

static real dot(const real *a, const real *b, int count)
{
    real sum = 0;
    EACH(i, count) sum += a[i] * b[i];
    return sum;
}

static void add_scaled(real *restrict to, real factor, const real *restrict from, int count)
{
    EACH(i, count) to[i] += factor * from[i];
}

/* Visits each stretch s of a matrix, whose entries start at v. */
#define EACH_STRETCH(matrix)                        \
    const Stretch *s = (matrix)->stretches;         \
    const real *v = (matrix)->values;               \
    for (long left = (matrix)->count; left > 0; left--, v += s->length, s++)

/* to += matrix x */
static void add_product(real *to, const Matrix *matrix, const real *x)
{
    EACH_STRETCH(matrix) to[s->row] += dot(v, x + s->column, s->length);
}

/* to = matrix x */
static void multiply(real *to, int rows, const Matrix *matrix, const real *x)
{
    fill(to, 0, rows);
    add_product(to, matrix, x);
}

/* to += matrix' x */
static void add_transposed_product(real *to, const Matrix *matrix, const real *x)
{
    EACH_STRETCH(matrix) if (x[s->row] != 0) add_scaled(to + s->column, x[s->row], v, s->length);
}

/* Write a matrix of N_X columns out in full. */
static void expand(real *to, int rows, const Matrix *matrix)
{
    fill(to, 0, rows * N_X);
    EACH_STRETCH(matrix) copy(to + s->row * N_X + s->column, v, s->length);
}

/* ---- The estimator: estimator.outliers, estimator.filter ---- */

/* Returns whether the reading is the channel's first, or a true jump. */
static int screen(Channel *channel, real reading, real error, real gate, real scale)
{
    const real size = MATH(fabs)(error), recent = channel->recent;
    const real wandered = smaller(MATH(sqrt)((real)(1 + channel->missed)), CONFIRMATIONS);
    if (size <= (gate + 4 * recent) * wandered && size < ABSURD && recent < INF) {
        *channel = (Channel){0, larger(size, FADING * recent), NAN, 0};
        return 0;
    }
    if (size < smaller(ABSURD, IMPOSSIBLE * scale)) {
        const real change = MATH(fabs)(reading - channel->outlier);
        const int agreeing = change <= gate + size / 2 ? channel->agreeing + 1 : 1;
        const int confirmed = agreeing >= CONFIRMATIONS && (change > 0 || size < NEAR * scale);
        if (confirmed || (recent == INF && size < FAR * scale)) {
            *channel = (Channel){0, scale < INF ? scale : 0, NAN, 0};
            return 1;
        }
        channel->outlier = reading;
        channel->agreeing = (int)at_most(agreeing, CONFIRMATIONS);
    }
    channel->missed = at_most(channel->missed, LONG_MAX - 2) + 1;
    return 0;
}

/* Say that input i of the log acts with the value u. */
static void set_input(LoopState *run, int i, real u)
{
    run->applied[i] = u;
    run->estimate.mean[LAST_INPUT + i] = u - INPUT_MEAN[i];
}

/* The estimate for a plant that stands at rest = (1, u, y). A `guessed` u gives way to the input
 * that keeps it there, unless noise explains the drift. */
static void at_rest(Estimate *e, real *rest, int guessed)
{
    real drift[DDMPC_HORIZON * N_Y], change[N_ALL], unusual[N_UNUSUAL];
    int drifts = 0, trusted = guessed;
    multiply(drift, DDMPC_HORIZON * N_Y, &REST_DRIFT, rest);
    EACH(i, N_Y) {
        real square = 0;
        EACH(k, DDMPC_HORIZON) square += drift[k * N_Y + i] * drift[k * N_Y + i];
        drifts |= MATH(sqrt)(square / DDMPC_HORIZON) > REST_NOISE[i];
    }
    multiply(change, N_ALL, &TO_REST, drift);
    if (guessed && drifts) add_scaled(rest + 1, -1, change, N_ALL);
    multiply(e->mean, N_ESTIMATE, &AT_REST, rest);
    multiply(unusual, N_UNUSUAL, &UNUSUAL, e->mean);
    EACH(k, N_UNUSUAL) trusted &= MATH(fabs)(unusual[k]) <= 1;
    memcpy(e->covariance, trusted ? FIRST_COVARIANCE : BROAD_COVARIANCE, sizeof e->covariance);
    fill(e->drift, 0, N_Y);
}

/* joint = SYSTEM covariance SYSTEM' + CALM_NOISE */
static void propagate(ddmpc *c)
{
    memset(c->half, 0, sizeof c->half);
    EACH(i, N_JOINT) EACH(k, N_FILTERED) {
        const double entry = SYSTEM[i * N_FILTERED + k];
        if (entry != 0) EACH(j, N_FILTERED) c->half[i][j] += entry * c->run.estimate.covariance[k][j];
    }
    EACH(i, N_JOINT) EACH(j, i + 1) {
        double sum = CALM_NOISE[i * N_JOINT + j];
        EACH(k, N_FILTERED) sum += c->half[i][k] * SYSTEM[j * N_FILTERED + k];
        c->joint[i][j] = c->joint[j][i] = sum;
    }
}

/* Condition on the readings one by one, which needs no inverse. */
static void correct(ddmpc *c)
{
    Estimate *e = &c->run.estimate;
    double change[N_JOINT] = {0}, column[N_JOINT];
    for (int y = N_FILTERED; y < N_JOINT; y++) {
        if (e->channels[y - N_FILTERED].missed) continue;
        const double news = (double)c->seen.error[y - N_FILTERED] - change[y];
        memcpy(column, c->joint[y], sizeof column);
        EACH(i, N_JOINT) {
            const double gain = column[i] / column[y];
            change[i] += gain * news;
            EACH(j, N_JOINT) c->joint[i][j] -= gain * column[j];
        }
    }
    EACH(i, N_FILTERED) {
        c->seen.correction[i] = (real)change[i];
        memcpy(e->covariance[i], c->joint[i], sizeof e->covariance[i]);
    }
    add_product(e->mean, &SPREAD, c->seen.correction);
}

/* Take in the measurement y. If that comes from a history, `logged` is the input in its row. */
static void observe(ddmpc *c, const real *y, const real *logged)
{
    Estimate *e = &c->run.estimate;
    real predicted[N_ESTIMATE + N_Y], jump[N_Y], rest[1 + N_ALL + N_Y] = {1};
    real alertness[N_Y], *error = c->seen.error;
    int any_seen = 0, any_jump = 0, lost = 0;
    multiply(predicted, N_ESTIMATE + N_Y, &PREDICT, e->mean);
    propagate(c);
    EACH(i, N_Y) {
        const real reading = y[i] - OUTPUT_MEAN[i];
        const real surprise = e->samples ? reading - predicted[N_ESTIMATE + i] : reading;
        const real std = c->seen.std[i] = (real)sqrt(fabs(c->joint[N_FILTERED + i][N_FILTERED + i]));
        const int jumped =
            screen(&e->channels[i], reading, surprise, GATE * std + GATES[i], SENSOR_SCALES[i]);
        const int missed = e->channels[i].missed > 0;
        error[i] = missed || jumped ? 0 : surprise;
        jump[i] = jumped ? surprise : 0;
        rest[1 + N_ALL + i] = missed ? 0 : reading;
        if (!missed && !jumped) {
            const real drift = MEMORY * e->drift[i] + FRESH * SHARPNESS[i] * surprise / std;
            e->drift[i] = clip(drift, -LARGEST_DRIFT, LARGEST_DRIFT);
        }
        alertness[i] = (e->drift[i] * e->drift[i] - WAKING) / (AWAKE - WAKING);
        alertness[i] = larger(alertness[i], missed ? BLIND : 0);
        any_seen |= !missed;
        any_jump |= jumped;
        lost |= missed && std > FAR * OUTPUT_SCALE[i];
    }

    if (!e->samples || lost || (any_jump && e->samples <= CONFIRMATIONS)) {
        EACH(i, N_ALL) rest[1 + i] = (logged ? logged : c->run.applied)[i] - INPUT_MEAN[i];
        at_rest(e, rest, !logged);
        e->samples = any_seen;
        fill(error, 0, N_Y);
        fill(c->seen.correction, 0, N_FILTERED);
        return;
    }
    copy(e->mean, predicted, N_ESTIMATE);
    if (any_jump) add_product(e->mean, &JUMP, jump);
    EACH(k, N_Y) if (alertness[k] > 0) EACH(i, N_JOINT) EACH(j, N_JOINT)
        c->joint[i][j] += (double)alertness[k] * LOAD_NOISE[(k * N_JOINT + i) * N_JOINT + j];
    correct(c);
    e->samples = at_most(e->samples, LONG_MAX - 1) + 1;
}

/* Hold each measured disturbance whose reading is set aside at its last value. */
static void screen_forecast(LoopState *run, real *forecast)
{
    EACH(i, N_D) {
        const real now = forecast[i], last = run->estimate.mean[LAST_INPUT + MEASURED[i]];
        Channel *channel = &run->estimate.channels[N_Y + i];
        screen(channel, now, now - last, GATES[N_Y + i], SENSOR_SCALES[N_Y + i]);
        if (channel->missed) EACH(t, N_TIMES) forecast[t * N_D + i] = last;
    }
}

/* ---- Margin feedback: plan.feedback ---- */

enum { OFFSET, POLE, USUAL, SENSOR, CALIBRATED, CALM, N_MARGIN_SETTINGS };

/* Count the error, and a violation of limit j, unless a reading that it needs is set aside. */
static void count_violation(ddmpc *c, int j, const real *y, real level)
{
    Margin *m = &c->run.margins[j];
    const real *h = DIRECTIONS + j * N_Y, *setting = MARGIN_SETTINGS + j * N_MARGIN_SETTINGS;
    real excess = c->run.planned ? LEVEL_ORIGIN[j] - c->settings.levels[0][USED[j]] : -INF;
    EACH(i, N_Y) if (h[i] != 0) {
        if (c->run.estimate.channels[i].missed) return;
        excess += h[i] * (y[i] - OUTPUT_MEAN[i]);
    }
    const real error = dot(h, c->seen.error, N_Y), offset = setting[OFFSET];
    m->square += AVERAGING * ((m->pending + error) * (m->pending + error) - m->square);
    m->pending *= setting[POLE];
    m->pending += dot(TO_PENDING + j * N_FILTERED, c->seen.correction, N_FILTERED);

    const real own = m->square - NOISY * setting[SENSOR];
    excess -= (1 - (own > 0 ? MATH(sqrt)(own / m->square) : 0)) * error;
    const real ceiling = CEILING * MATH(sqrt)(m->square), grace = GRACE * offset;
    const real violated = NEGLIGIBLE * offset < excess && excess < EXPLAINED * ceiling;
    const real asked = (m->asked + offset) * MATH(exp)(RATE * (violated - level)) - offset;
    m->asked = clip(asked, 0, grace + ceiling * (m->square > CHANCE * setting[USUAL] ? CREDIT : 1));
    m->back_off = clip(m->asked - grace, 0, ceiling);
}

static void update_margins(ddmpc *c, const real *y)
{
    int backed_off = 0;
    EACH(j, N_USED) backed_off += c->run.margins[j].back_off > 0;
    EACH(j, N_USED) {
        if (HAS_FEEDBACK)
            count_violation(c, j, y, SHARED_LEVEL && backed_off ? LEVEL / (real)backed_off : LEVEL);
        const real *setting = MARGIN_SETTINGS + j * N_MARGIN_SETTINGS, *to = TO_SPREAD + j * N_FILTERED;
        const real square = c->run.margins[j].square, usual = setting[USUAL], sensor = setting[SENSOR];
        const real own = larger(usual - sensor, LEAST_OWN * usual), ratio = square / usual;
        real share = larger((ORDINARY * square - sensor) / own, 1);
        if (ratio < ORDINARY) {
            share = larger(square - sensor, LEAST_OWN * square) / own;
            share = smaller(share + larger(3 * ratio / ORDINARY - 2, 0), 1);
        }
        double variance = 0;
        EACH(a, N_FILTERED) EACH(b, N_FILTERED)
            variance += (double)to[a] * c->run.estimate.covariance[a][b] * (double)to[b];
        const real calibrated = setting[CALIBRATED], more = larger((real)variance - setting[CALM], 0);
        c->run.margins[j].widening = MATH(sqrt)(share * (calibrated * calibrated + more)) - calibrated;
    }
}

/* ---- One step's problem: plan.problem, plan.limits, plan.margins ---- */

static real scaled(real u, int i) { return (u - INPUT_MEAN[CHOSEN[i]]) / INPUT_SCALE[i]; }
static real unscaled(real x, int i) { return INPUT_MEAN[CHOSEN[i]] + INPUT_SCALE[i] * x; }
static int cone_of(int row) { return N_CONES > 1 ? row : 0; }

static real level_of(const Settings *settings, int row)
{
    const int j = row % SOME(N_USED), step = STEPS[row / SOME(N_USED)];
    return (settings->levels[step][USED[j]] - LEVEL_ORIGIN[j]) / LIMIT_SCALE[j];
}

/* The input u at place k of a plan, within its rate limits and, above all, its bounds. */
static real admissible(const Settings *settings, int k, real u, real before)
{
    u = clip(u, before + settings->rates[LOW][k], before + settings->rates[HIGH][k]);
    return clip(u, settings->box[LOW][k], settings->box[HIGH][k]);
}

static void find_margins(real *margins, const real *cones)
{
    real square = 0;
    EACH(row, N_ROWS) {
        const real *cone = cones + cone_of(row) * CONE_SIZE;
        if (row < N_CONES) square = dot(cone, cone, CONE_SIZE);
        margins[row] = MATH(sqrt)(FLOOR[row] + GROWTH[row] * square);
    }
}

/* Complete the point `to`, of which x is set, from another. */
static void move(Point *to, const Point *from)
{
    real step[N_X];
    EACH(k, N_X) step[k] = to->x[k] - from->x[k];
    copy(to->cones, from->cones, N_CONE_VALUES);
    add_product(to->cones, &CONES, step);
    find_margins(to->margins, to->cones);
}

static void last_plan(Point *point, const Instance *instance)
{
    copy(point->x, instance->given + GIVEN_PLAN, N_X);
    copy(point->cones, instance->values + VALUE_CONES, N_CONE_VALUES);
    copy(point->margins, instance->margins, N_ROWS);
}

/* How much more margin a row needs at this point than under the last plan. */
static real rise(const Instance *instance, const Point *point, int row)
{
    return LIVE[row] ? point->margins[row] - instance->margins[row] : 0;
}

/* Pick the rows at TIMES from a table. Returns whether those after the readings are finite. */
static int preview(real *to, const real *table, int rows, int channels, int readings)
{
    if (channels == 0) return rows == 0;
    if (!table || rows < 1) return 0;
    EACH(t, N_TIMES)
        copy(to + t * channels, table + at_most(TIMES[t], rows - 1) * channels, channels);
    const int sensed = readings * channels;
    return rows <= readings || all_finite(to + sensed, N_TIMES * channels - sensed);
}

/* Bound the inputs and their moves. Rate limits widen just enough to reach the bounds. */
static void bound_inputs(ddmpc *c)
{
    const Settings *settings = &c->settings;
    real *lower = c->qp.lower, *upper = c->qp.upper;
    EACH(k, N_X) {
        lower[k] = scaled(settings->box[LOW][k], k % N_U);
        upper[k] = scaled(settings->box[HIGH][k], k % N_U);
    }
    fill(c->run.report.rate_excess, 0, N_U);
    EACH(i, HAS_RATES * N_U) {
        const real previous = c->instance.previous[i];
        real lowest = previous, highest = previous, *excess = &c->run.report.rate_excess[i];
        for (int k = i; k < N_X; k += N_U) {
            const real low = settings->box[LOW][k], high = settings->box[HIGH][k];
            const real down = settings->rates[LOW][k], up = settings->rates[HIGH][k];
            const real gap = larger(low - (highest + up), 0) - larger(lowest + down - high, 0);
            const real start = k < N_U ? previous - INPUT_MEAN[CHOSEN[i]] : 0;
            lowest = clip(lowest + down, low, high);
            highest = clip(highest + up, low, high);
            lower[N_X + k] = (down + smaller(gap, 0) + start) / INPUT_SCALE[i] - RATE_SLACK;
            upper[N_X + k] = (up + larger(gap, 0) + start) / INPUT_SCALE[i] + RATE_SLACK;
            if (MATH(fabs)(gap) > RATE_ROUNDING * MATH(fabs)(previous))
                *excess = larger(*excess, MATH(fabs)(gap));
        }
    }
}

/* The price of a unit of slack: a power of two, so that DAQP seldom has to be told a new one. */
static real price_for(real steepest)
{
    int exponent = 0;
    MATH(frexp)(1 + smaller(steepest, ABSURD), &exponent);
    return MATH(ldexp)(PRICE, exponent);
}

/* Complete the instance, whose given values and previous input are set. */
static void pose(ddmpc *c)
{
    Instance *instance = &c->instance;
    real *given = instance->given, *values = instance->values, steepest = 0;
    multiply(values, N_VALUES, &FROM_GIVEN, given);

    find_margins(instance->margins, values + VALUE_CONES);
    EACH(row, N_ROWS) {
        const real level = UNREACHABLE[row] ? INF : level_of(&c->settings, row);
        const real kept_clear = SHARE[row] * instance->margins[row];
        instance->headroom[row] = level + values[VALUE_HEADROOM + row] - kept_clear;
    }
    EACH(k, N_FORGIVEN) {
        real *headroom = &instance->headroom[FORGIVEN[k]];
        *headroom = larger(*headroom, values[VALUE_FORGIVEN + k]);
    }
    bound_inputs(c);
    EACH(k, N_X) steepest = larger(steepest, MATH(fabs)(values[k]));
    instance->price = price_for(steepest);
}

/* ---- DAQP: solvers.qp ---- */

/* Row i of a packed upper triangle, to be indexed from column i on. */
static real *triangle_row(real *packed, int i) { return packed + i * (2 * N_X - i - 1) / 2; }

/* The Cholesky factor of the Hessian. Left to DAQP, the long blocks of a tail would pass for ill
 * conditioning in float32, and be met with thousands of proximal iterations. */
static void factorise(real *factor, const Linearisation *linear)
{
    EACH(i, N_X) copy(triangle_row(factor, i) + i, linear->curvature[i] + i, N_X - i);
    EACH_STRETCH(&HESSIAN) add_scaled(triangle_row(factor, s->row) + s->column, 1, v, s->length);
    EACH(i, N_X) {
        real *row = triangle_row(factor, i);
        const real inverse = 1 / MATH(sqrt)(row[i]);
        for (int j = i; j < N_X; j++) row[j] *= inverse;
        for (int j = i + 1; j < N_X; j++)
            add_scaled(triangle_row(factor, j) + j, -row[j], row + j, N_X - j);
    }
}

static void load_matrices(ddmpc *c)
{
    const Linearisation *linear = &c->run.linear;
    real *rows = c->rows + N_MOVES * N_X;
    factorise(c->factor, linear);
    expand(c->rows, N_MOVES, &MOVES);
    expand(rows, N_ROWS, &ROWS);
    EACH(row, N_ROWS) {
        const real *direction = linear->directions[cone_of(row)];
        add_scaled(rows + row * N_X, linear->sensitivity[row], direction, N_X);
    }
    c->qp.pending = DAQP_UPDATE_Rinv | DAQP_UPDATE_M | DAQP_UPDATE_sense;
}

/* Forget the active set and all else that earlier solves left behind. */
static void restart(QP *qp)
{
    reset_daqp_workspace(&qp->work);
    fill(qp->work.x, 0, N_X);
    qp->problem.sense = qp->sense;
    qp->pending = DAQP_UPDATE_sense;
    qp->price = 0;
}

/* Exceeding a soft row by s costs price * weight * (s + s * s / 2). */
static void set_price(QP *qp, real price)
{
    if (price == qp->price) return;
    real *inverses = qp->duals; /* free until the next solve */
    EACH(k, N_QP) {
        qp->weights[k] = k < N_HARD ? price : price * WEIGHTS[k - N_HARD];
        inverses[k] = 1 / qp->weights[k];
    }
    daqp_set_soft_weights(&qp->work, NULL, inverses, NULL, qp->weights);
    qp->price = price;
}

/* DAQP forms x as a sum of rows times multipliers, and calls it a solution however much of that
 * cancels. This bounds the rounding in the first inputs. */
static int is_resolved(const QP *qp)
{
    real sum = 0;
    EACH(k, N_QP) if (qp->duals[k] != 0) sum += MATH(fabs)(qp->duals[k]) / qp->work.scaling[k];
    EACH(i, N_U) if (sum * EPSILON > RESOLUTION * qp->work.scaling[i]) return 0;
    return 1;
}

/* Returns DAQP's exit flag if x is a solution, and otherwise 0. */
static int solve_qp(ddmpc *c, real *x)
{
    QP *qp = &c->qp;
    ddmpc_report *report = &c->run.report;
    const long left = c->settings.iterations - report->iterations;
    if (left < 1 || !all_finite(qp->gradient, N_X)) return 0;
    EACH(k, N_QP) if (!(qp->lower[k] <= qp->upper[k])) return 0;
    const int changes = qp->pending | DAQP_UPDATE_v | DAQP_UPDATE_d;
    if (daqp_update_ldp(changes, &qp->work, &qp->problem) < 0) return 0;
    qp->pending = 0;
    qp->problem.sense = qp->work.sense; /* new matrices keep the active set */

    DAQPResult result = {.x = x, .lam = qp->duals};
    qp->work.settings->iter_limit = (int)at_most(left, QP_ITERATIONS);
    daqp_solve(&result, &qp->work);
    report->passes++;
    report->iterations += result.iter;
    return result.exitflag > 0 && all_finite(x, N_X) && is_resolved(qp) ? result.exitflag : 0;
}

/* ---- The steady-state target: target.steady_state, design ---- */

enum { IDLE, HOLDS, GIVES_WAY }; /* the states of a row */

/* The Newton step on the multipliers of the rows that are not idle, by Gauss-Jordan elimination.
 * Where those rows depend on each other it is huge, and so ends at the next change of state. */
static void newton_step(ddmpc *c, const int *state, const double *price, double *residual)
{
    enum { M = N_TARGET_ROWS };
    EACH(a, M) if (state[a]) {
        EACH(b, M) c->system[a][b] = TARGET_GRAM[a * M + b];
        c->system[a][a] += 1e-13 + (state[a] == GIVES_WAY) / price[a];
        c->system[a][M] = residual[a];
    }
    EACH(a, M) if (state[a]) EACH(b, M) if (state[b] && b != a) {
        const double factor = c->system[b][a] / c->system[a][a];
        for (int k = a; k <= M; k++) c->system[b][k] -= factor * c->system[a][k];
    }
    EACH(a, M) residual[a] = state[a] ? c->system[a][M] / c->system[a][a] : 0;
}

/* The target's multipliers, by a dual active set. Those of conflicting limits cancel to more digits
 * than float32 has, so this is not left to DAQP. Returns the highest state of a row, or IDLE if no
 * steady state is within the bounds. */
static int solve_target(ddmpc *c, const real *room, const double *price, double *multipliers)
{
    enum { M = N_TARGET_ROWS };
    int state[M] = {IDLE}, full_steps = 1;
    EACH(iteration, 20 * M) {
        double step[M], worst = 1e-9, share = 1, missed = 0;
        int changes = -1, highest = IDLE;
        EACH(a, M) {
            step[a] = (state[a] == GIVES_WAY) * (1 - multipliers[a] / price[a]) - (double)room[a];
            EACH(b, M) step[a] -= TARGET_GRAM[a * M + b] * multipliers[b];
            if (full_steps && !state[a] && step[a] > worst) worst = step[changes = a];
            if (state[a] == HOLDS) missed = fmax(missed, fabs(step[a]));
            if (state[a] > highest) highest = state[a];
        }
        if (changes < 0 && full_steps > 1) return missed < 1e-3 ? highest : IDLE;
        if (changes >= 0) state[changes] = HOLDS, full_steps = 0;
        newton_step(c, state, price, step);
        changes = -1;
        EACH(a, M) if (step[a] < 0 || (step[a] > 0 && state[a] == HOLDS)) {
            const double end = step[a] < 0 && state[a] == HOLDS ? 0 : price[a];
            const double part = (end - multipliers[a]) / step[a];
            if (part < share) share = part, changes = a;
        }
        EACH(a, M) multipliers[a] += share * step[a];
        full_steps = changes < 0 ? full_steps + 1 : 0;
        if (changes >= 0 && !(state[changes] += step[changes] > 0 ? 1 : -1)) multipliers[changes] = 0;
    }
    return IDLE;
}

/* Find the target, and point the given reference at it. */
static void aim(ddmpc *c)
{
    Instance *instance = &c->instance;
    real *given = instance->given, *target = instance->target;
    real bounds[2][N_U], upper[N_TARGET_ROWS], room = 0;
    copy(given + GIVEN_REFERENCE, instance->reference, N_TIMES * N_Y);
    EACH(i, N_U) {
        given[GIVEN_U_REFERENCE + i] = c->settings.u_reference[i] - INPUT_MEAN[CHOSEN[i]];
        EACH(side, 2) bounds[side][i] = c->settings.box[side][N_X - N_U + i] - INPUT_MEAN[CHOSEN[i]];
        upper[i] = bounds[HIGH][i];
        upper[N_U + i] = -bounds[LOW][i];
    }
    EACH(j, N_USED)
        upper[2 * N_U + j] = c->settings.levels[DDMPC_HORIZON - 1][USED[j]] - LEVEL_ORIGIN[j];
    multiply(target, N_TARGET + N_TARGET_ROWS + N_USED, &TARGET_FROM_GIVEN, given);
    EACH(k, N_TARGET_ROWS) {
        upper[k] = MOVABLE[k] ? upper[k] / TARGET_NORMS[k] - target[N_TARGET + k] : INF;
        room = smaller(room, upper[k]);
    }
    if (room < 0) {
        double price[N_TARGET_ROWS], multipliers[N_TARGET_ROWS] = {0};
        real pushes[SOME(N_USED)] = {0};
        const real unit = price_for(-room), *kept = target + N_TARGET + N_TARGET_ROWS;
        EACH(k, N_TARGET_ROWS) price[k] = k < 2 * N_U ? INF : unit * TARGET_WEIGHTS[k - 2 * N_U];
        const int state = solve_target(c, upper, price, multipliers);
        EACH(i, N_U + N_Y) {
            double change = 0;
            EACH(k, N_TARGET_ROWS) change += FROM_MULTIPLIERS[i * N_TARGET_ROWS + k] * multipliers[k];
            if (state) target[i] += (real)change;
            else if (i < N_U) target[i] = clip(target[i], bounds[LOW][i], bounds[HIGH][i]);
        }
        EACH(j, N_USED) pushes[j] = larger((real)multipliers[2 * N_U + j] - larger(kept[j], 0), 0);
        if (state == HOLDS) add_product(target + N_U + N_Y, &FROM_PUSHES, pushes);
    }
    for (int t = instance->held; HAS_TAIL && t < N_TIMES; t++)
        copy(given + GIVEN_REFERENCE + t * N_Y, target + N_U + N_Y, N_Y);
    if (OFFSET_FREE) copy(given + GIVEN_U_REFERENCE, target, N_U);
}

/* ---- The cone program as a short sequence of QPs: solvers.fast ---- */

static real sensitivity(const Point *point, int row)
{
    return LIVE[row] ? GROWTH[row] / (point->margins[row] + TINY) : 0;
}

/* For each cone, the derivative of the weighed margins by half its squared norm. Returns how much
 * that stiffens the Hessian. */
static real find_loads(real *loads, const real *multipliers, const Point *point)
{
    fill(loads, 0, N_CONES);
    EACH(row, N_ROWS) loads[cone_of(row)] += multipliers[row] * sensitivity(point, row);
    return dot(loads, STIFFNESS, N_CONES);
}

static void linearise(Linearisation *linear, const real *multipliers, const Point *point)
{
    real loads[N_CONES], flattening[N_CONES] = {0};
    memset(linear, 0, sizeof *linear);
    linear->stiffening = find_loads(loads, multipliers, point);
    EACH(row, N_ROWS) {
        linear->sensitivity[row] = sensitivity(point, row);
        const real slope = linear->sensitivity[row] / (point->margins[row] + TINY);
        flattening[cone_of(row)] += multipliers[row] * slope * linear->sensitivity[row];
    }
    EACH_STRETCH(&CONES) { /* each row of a cone is one stretch */
        const int cone = s->row / SOME(CONE_SIZE), first = s->column;
        add_scaled(linear->directions[cone] + first, point->cones[s->row], v, s->length);
        if (loads[cone] > 0)
            EACH(k, s->length)
                add_scaled(linear->curvature[first + k] + first, loads[cone] * v[k], v, s->length);
    }
    EACH(cone, N_CONES) {
        const real *direction = linear->directions[cone];
        if (flattening[cone] != 0)
            EACH(k, N_X)
                add_scaled(linear->curvature[k], -flattening[cone] * direction[k], direction, N_X);
    }
}

/* Move what has changed since the linearisation into the QP's gradient and bounds. */
static void pose_pass(ddmpc *c, const Point *point)
{
    const Linearisation *linear = &c->run.linear;
    const real *multipliers = c->run.multipliers;
    real loads[N_CONES], held[N_CONES] = {0}, along = 0, *gradient = c->qp.gradient;
    EACH(k, N_X) gradient[k] = c->instance.values[k] - dot(linear->curvature[k], point->x, N_X);
    find_loads(loads, multipliers, point);
    EACH(k, N_CONE_VALUES) c->scratch[k] = loads[k / SOME(CONE_SIZE)] * point->cones[k];
    add_transposed_product(gradient, &CONES, c->scratch);
    EACH(row, N_ROWS) {
        if (row < N_CONES) along = dot(linear->directions[row], point->x, N_X);
        held[cone_of(row)] += multipliers[row] * linear->sensitivity[row];
        c->qp.upper[N_HARD + row] = c->instance.headroom[row] - rise(&c->instance, point, row) +
                                    linear->sensitivity[row] * along;
    }
    EACH(cone, N_CONES) add_scaled(gradient, -held[cone], linear->directions[cone], N_X);
}

/* Whether the linearisation foresaw every margin along this step. */
static int foreseen(const Linearisation *linear, const Point *from, const Point *to)
{
    real step[N_X], along = 0;
    EACH(k, N_X) step[k] = to->x[k] - from->x[k];
    EACH(row, N_ROWS) {
        if (row < N_CONES) along = dot(linear->directions[row], step, N_X);
        const real expected = from->margins[row] + linear->sensitivity[row] * along;
        const real missed = to->margins[row] - expected;
        if (LIVE[row] && MATH(fabs)(missed) > TOLERANCE * to->margins[row]) return 0;
    }
    return 1;
}

static real objective(const Instance *instance, const Point *point)
{
    real curved[N_X], values[SOME(N_ROWS)], slacks = 0;
    multiply(curved, N_X, &HESSIAN, point->x); /* its upper triangle */
    EACH(k, N_X) curved[k] -= HESSIAN_DIAGONAL[k] * point->x[k] / 2;
    multiply(values, N_ROWS, &ROWS, point->x);
    EACH(row, N_ROWS) {
        const real needed = values[row] + rise(instance, point, row);
        const real s = larger(needed - instance->headroom[row], 0);
        slacks += WEIGHTS[row] * (s + s * s / 2);
    }
    const real cost = dot(point->x, curved, N_X) + dot(point->x, instance->values, N_X);
    return cost + instance->price * slacks;
}

/* Halve the step until the objective no longer grows. If it always does, keep the whole. */
static void search_line(ddmpc *c)
{
    const real ceiling = objective(&c->instance, &c->from);
    EACH(halvings, HALVINGS) {
        const real share = MATH(ldexp)(1, -halvings);
        EACH(k, N_X) c->between.x[k] = c->from.x[k] + share * (c->to.x[k] - c->from.x[k]);
        move(&c->between, &c->from);
        if (objective(&c->instance, &c->between) <= ceiling) {
            c->to = c->between;
            return;
        }
    }
}

/* Find the plan c->to. Returns the last QP's exit flag, or 0 if there is no solution. */
static int iterate(ddmpc *c)
{
    LoopState *run = &c->run;
    if (!c->qp.current) {
        restart(&c->qp);
        load_matrices(c);
    }
    c->qp.current = 0;
    set_price(&c->qp, c->instance.price);
    last_plan(&c->from, &c->instance);
    for (int pass = 0, stale = 0; pass < MAX_PASSES; pass++) {
        if (stale || pass >= QUICK_PASSES) {
            linearise(&run->linear, run->multipliers, &c->from);
            load_matrices(c);
        }
        pose_pass(c, &c->from);
        const int flag = solve_qp(c, c->to.x);
        if (!flag) return 0;
        copy(run->multipliers, c->qp.duals + N_HARD, N_ROWS);
        move(&c->to, &c->from);

        real loads[N_CONES];
        const real now = 1 + find_loads(loads, run->multipliers, &c->to);
        const real then = 1 + run->linear.stiffening;
        stale = now > STALE * then || then > STALE * now;
        if (!stale && foreseen(&run->linear, &c->from, &c->to)) {
            c->qp.current = 1;
            return flag;
        }
        if (pass >= PLAIN_PASSES) search_line(c);
        c->from = c->to;
    }
    return 0;
}

/* A warm start that leads nowhere is retried cold. If that fails too, some limit is so far out of
 * reach that its multipliers drown the cost in rounding. Where Python turns to a conic solver, all
 * prices are cut alike until the QP can be solved. That keeps the order of the priorities. */
static int solve(ddmpc *c)
{
    LoopState *run = &c->run;
    int flag = run->warm ? iterate(c) : 0;
    for (int cuts = 0; !flag && cuts <= MAX_CUTS; cuts++) {
        if (run->report.iterations >= c->settings.iterations) break;
        if (cuts) c->instance.price /= CUT;
        memset(&run->linear, 0, sizeof run->linear);
        fill(run->multipliers, 0, N_ROWS);
        c->qp.current = 0;
        flag = iterate(c);
    }
    run->warm = flag > 0;
    return flag;
}

/* ---- The monitor: health.monitor, health.symptoms ---- */

typedef struct {
    int stopped, off, held, steady;
    real load;
} Scene;

static void count_swing(Watch *w, real reading, real surprise)
{
    w->age = at_most(w->age + 1, LONG_MAX / 4);
    w->low = smaller(w->low, reading);
    w->high = larger(w->high, reading);
    w->energy += surprise * surprise;
    if (surprise > SWING && w->side < 0) {
        const int regular = 4 * labs(w->age - w->period) <= w->period + 4;
        const int alike = regular && w->energy > POWER * (real)w->age;
        w->swings = alike ? (int)at_most(w->swings + 1, SWINGING) : 0;
        w->period = w->age;
        w->height = w->high - w->low;
        w->low = w->high = reading;
        w->energy = 0;
        w->age = 0;
    } else if (w->age > 2 * w->period) w->swings = 0;
    if (MATH(fabs)(surprise) > SWING) w->side = surprise > 0 ? 1 : -1;
}

/* Take in the block of one output, whose target and reachable reference are given. */
static void watch(Watch *w, int i, real target, real reference, Scene scene)
{
    if (!w->started) w->reading = w->mean = w->settled = w->low = w->high = w->readings[0];
    const real n = (real)w->n, tolerance = TOLERANCES[i];
    real mean = 0, bias = 0;
    int still = 1, misses = 0, jolts = 0;
    w->started = 1;
    w->swings *= scene.steady;
    EACH(k, w->n) {
        const real reading = w->readings[k], surprise = w->surprises[k];
        mean += reading / n;
        bias += surprise;
        still &= reading == w->reading;
        misses += MATH(fabs)(surprise) > MISS;
        jolts += MATH(fabs)(surprise - w->surprise) > MATH(sqrt)(2) * MISS;
        w->reading = reading;
        w->surprise = surprise;
        count_swing(w, reading, surprise);
    }
    if (!still) w->lively = 10 * dot(w->surprises, w->surprises, w->n) > n;
    const int biased = MATH(fabs)(bias) > BIAS * MATH(sqrt)(n * BLOCK);
    const int changed = HAS_LOADS ? at_most(misses, jolts) >= MISSES : misses >= MISSES || biased;
    if (w->trial || !scene.steady) {
        w->trial = (w->trial ? w->trial : PATIENCE[1]) - 1;
        w->failing |= 2 * misses > BLOCK;
        if (!w->trial) w->failed = (int)at_most(w->failed + 1, TRIALS) * w->failing;
        w->failing &= w->trial > 0;
    }

    const real gap = MATH(fabs)(mean - target), distance = MATH(fabs)(mean - reference);
    const int away = scene.steady && distance > tolerance;
    const int blocked = away && (scene.held || (scene.stopped && scene.load > LOADED));
    const int closing = distance < PROGRESS * w->usual_gap;
    const int unmoved = MATH(fabs)(mean - w->settled) <= tolerance;
    const int pushed = scene.load > w->settled_load + LOADED / 2;
    const int dead = blocked && !closing && (scene.held || (unmoved && pushed));
    const int drifting = away && !scene.stopped && gap > 2 * tolerance;
    const int offset = !closing && (drifting || (blocked && !scene.off));
    const int shown[N_FAULTS] = {
        still && ((w->lively && RESTLESS[i]) || ((dead || offset) && !scene.held)),
        dead,
        away && scene.stopped && distance - MATH(fabs)(w->mean - reference) > tolerance / 2,
        w->swings >= SWINGS && w->swings * w->period >= SWINGING && w->height > 2 * tolerance,
        offset,
        changed || w->failed == TRIALS};
    int explained = 0;
    EACH(k, N_FAULTS) {
        int *count = &w->counts[k];
        *count = shown[k] && !explained ? *count + (*count < PATIENCE[k]) : *count - (*count > 0);
        if (!*count) w->raised &= ~(1 << k);
        else if (*count == PATIENCE[k]) w->raised |= 1 << k;
        explained |= shown[k] && PATIENCE[k];
    }
    w->usual_gap = scene.steady ? w->usual_gap + (distance - w->usual_gap) / 8 : distance;
    w->mean = mean;
    if (distance > tolerance) return;
    w->settled = mean;
    w->settled_load = scene.load;
}

static void monitor(ddmpc *c, const real *y, const real *u, int held)
{
    LoopState *run = &c->run;
    EACH(i, N_Y) if (!run->estimate.channels[i].missed) {
        Watch *w = &run->watches[i];
        w->readings[w->n] = y[i] - OUTPUT_MEAN[i];
        w->surprises[w->n++] = c->seen.error[i] / c->seen.std[i];
    }
    if ((run->in_block = (run->in_block + 1) % BLOCK)) return;

    const real *reference = c->instance.reference + (N_TIMES - 1) * N_Y;
    const real *target = c->instance.target + N_U;
    real loads[N_ALL + N_Y];
    multiply(loads, N_ALL + N_Y, &SCALED_LOADS, c->instance.given);
    Scene scene = {0, 1, held, !c->instance.held, MATH(sqrt)(dot(loads, loads, N_ALL + N_Y))};
    int movable = N_U;
    EACH(i, N_U) {
        const real near = AT_BOUND * INPUT_SCALE[i];
        if (smaller(u[i] - c->settings.box[LOW][i], c->settings.box[HIGH][i] - u[i]) > near) continue;
        movable--;
        scene.off &= MATH(fabs)(u[i]) <= near;
    }
    scene.stopped = movable < NEEDED;
    EACH(i, N_Y) scene.steady &= reference[i] == run->watched_reference[i];
    copy(run->watched_reference, reference, N_Y);
    EACH(i, N_Y) {
        if (run->watches[i].n) watch(&run->watches[i], i, target[i], target[N_Y + i], scene);
        run->watches[i].n = 0;
    }
}

/* ---- The step: runtime.loop, step ---- */

/* Let c->to be what is left of the last plan, within the limits on the inputs. */
static void fall_back(ddmpc *c)
{
    real before[N_U], *x = c->to.x;
    copy(before, c->instance.previous, N_U);
    multiply(x, N_X, &SHIFT, c->run.plan);
    EACH(k, N_X) {
        const int i = k % N_U;
        before[i] = admissible(&c->settings, k, unscaled(x[k], i), before[i]);
        x[k] = scaled(before[i], i);
    }
    last_plan(&c->from, &c->instance);
    move(&c->to, &c->from);
}

/* Report the limits that the plan c->to lets give way, without trusting the solver. Returns whether
 * there are any. */
static int find_relaxations(ddmpc *c)
{
    const Instance *instance = &c->instance;
    ddmpc_report *report = &c->run.report;
    real values[SOME(N_ROWS)];
    int any = 0;
    multiply(values, N_ROWS, &ROWS, c->to.x);
    EACH(row, N_ROWS) {
        const int j = row % SOME(N_USED);
        const real added = ADDED[row] * instance->given[GIVEN_ADDED + j];
        const real known = -instance->values[VALUE_HEADROOM + row] - SHARE[row] * added;
        const real excess = values[row] + known - level_of(&c->settings, row);
        const real margin = instance->margins[row] + rise(instance, &c->to, row) + smaller(added, 0);
        if (excess + (EARLY[row] ? 0 : (1 - 2 * TOLERANCE) * margin) > ROUNDING) {
            real *worst = &report->excess[USED[j]];
            *worst = larger(*worst, (excess + margin) * LIMIT_SCALE[j]);
            any = 1;
        }
    }
    EACH(i, N_U) any |= report->rate_excess[i] > 0;
    return any;
}

static real in_bounds(const ddmpc *c, int k, real u)
{
    return clip(u, c->settings.box[LOW][k], c->settings.box[HIGH][k]);
}

static ddmpc_status hold(const ddmpc *c, ddmpc_status status, real *u)
{
    EACH(i, N_U) u[i] = in_bounds(c, i, c->run.applied[CHOSEN[i]]);
    return status;
}

/* Find the target and the plan c->to, and write its first inputs. Returns whether it is a solution. */
static int plan(ddmpc *c, real *u)
{
    aim(c);
    pose(c);
    const int solved = solve(c);
    if (!solved) fall_back(c);
    EACH(i, N_U) u[i] = admissible(&c->settings, i, unscaled(c->to.x[i], i), c->instance.previous[i]);
    return solved;
}

/* Count the moves that each input has ignored. Returns how many inputs are held. */
static int count_held(LoopState *run, const real *previous)
{
    int held = 0;
    EACH(i, N_U) {
        const real moved = MATH(fabs)(previous[i] - run->before[i]), asked = run->asked[i];
        const int obeyed = !run->commanded || MATH(fabs)(previous[i] - asked) <= OBEYED * INPUT_SCALE[i];
        const int follows = obeyed || FOLLOWED * MATH(fabs)(asked - run->before[i]) <= moved;
        run->ignored[i] = follows ? 0 : (int)at_most(run->ignored[i] + 1, HELD);
        held += run->ignored[i] == HELD;
    }
    return held;
}

/* Let the others plan around the held inputs, which keep their command. */
static int plan_around(ddmpc *c, real *u)
{
    real around[N_U];
    memcpy(c->box, c->settings.box, sizeof c->box);
    EACH(side, 2) EACH(k, N_X)
        if (c->run.ignored[k % N_U] == HELD) c->settings.box[side][k] = c->instance.previous[k % N_U];
    const int solved = plan(c, around);
    memcpy(c->settings.box, c->box, sizeof c->box);
    EACH(i, N_U) if (c->run.ignored[i] < HELD) u[i] = around[i];
    return solved;
}

ddmpc_status ddmpc_step(ddmpc *c, const real *y, const real *reference, int reference_rows,
                        const real *disturbance, int disturbance_rows, real *u)
{
    LoopState *run = &c->run;
    Estimate *estimate = &run->estimate;
    Instance *instance = &c->instance;
    ddmpc_report *report = &run->report;
    real *given = instance->given, *previous = instance->previous, *forecast = given + GIVEN_FORECAST;
    if (!y || !preview(instance->reference, reference, reference_rows, N_Y, 0) ||
        !preview(forecast, disturbance, disturbance_rows, N_D, 1))
        return hold(c, DDMPC_BAD_ARGUMENT, u);
    instance->held = 0;
    EACH(k, N_TIMES * N_Y)
        if (instance->reference[k] != instance->reference[(N_TIMES - 1) * N_Y + k % N_Y])
            instance->held = k / N_Y + 1;
    instance->held += instance->held == N_TIMES - 1;
    EACH(k, N_TIMES * N_Y) instance->reference[k] -= OUTPUT_MEAN[k % N_Y];
    EACH(t, N_TIMES) EACH(i, N_D) forecast[t * N_D + i] -= INPUT_MEAN[MEASURED[i]];

    screen_forecast(run, forecast);
    if (!estimate->samples) EACH(i, N_D) set_input(run, MEASURED[i], forecast[i] + INPUT_MEAN[MEASURED[i]]);
    observe(c, y, NULL);
    EACH(i, N_U) {
        /* The input at rest is a guess, and must not make the first move break a limit. */
        const int k = CHOSEN[i];
        const real guess = estimate->mean[LAST_INPUT + k] + INPUT_MEAN[k];
        if (estimate->samples <= 1) set_input(run, k, in_bounds(c, i, run->informed ? run->applied[k] : guess));
        previous[i] = run->applied[k];
    }
    copy(given, estimate->mean, N_ESTIMATE);
    EACH(i, N_D) set_input(run, MEASURED[i], forecast[i] + INPUT_MEAN[MEASURED[i]]);
    EACH(i, N_Y) if (estimate->channels[i].missed > MAX_DROPPED) {
        run->commanded = 0;
        return hold(c, DDMPC_SENSOR_LOST, u);
    }

    if (HAS_MARGINS) update_margins(c, y);
    if (!run->planned)
        EACH(k, N_X) run->plan[k] = scaled(in_bounds(c, k, previous[k % N_U]), k % N_U);
    copy(given + GIVEN_PLAN, run->plan, N_X);
    EACH(j, N_USED) given[GIVEN_ADDED + j] = run->margins[j].back_off + run->margins[j].widening;
    memset(report, 0, sizeof *report);
    const int held = count_held(run, previous);
    int solved = plan(c, u);
    if (held > 0 && held < N_U) solved = plan_around(c, u);
    const int relaxed = find_relaxations(c);
    if (estimate->samples > 1) monitor(c, y, u, held > 0);

    EACH(i, N_U) set_input(run, CHOSEN[i], u[i]);
    copy(run->before, previous, N_U);
    copy(run->asked, u, N_U);
    copy(run->plan, c->to.x, N_X);
    run->informed = run->planned = run->commanded = 1;
    EACH(i, N_SENSORS) report->set_aside[i] = estimate->channels[i].missed > 0;
    EACH(i, N_Y) report->faults[i] = run->watches[i].raised;
    EACH(j, N_USED) report->back_off[USED[j]] = run->margins[j].back_off;
    return report->status = !solved ? DDMPC_FAILED : relaxed ? DDMPC_RELAXED : DDMPC_OK;
}

const ddmpc_report *ddmpc_last_step(const ddmpc *c) { return &c->run.report; }

ddmpc_status ddmpc_report_applied(ddmpc *c, const real *u)
{
    if (!all_finite(u, N_U)) return DDMPC_BAD_ARGUMENT;
    EACH(i, N_U) set_input(&c->run, CHOSEN[i], u[i]);
    c->run.informed = 1;
    return DDMPC_OK;
}

ddmpc_status ddmpc_reset(ddmpc *c, const real *u, const real *y, int rows)
{
    if (rows < 0 || !all_finite(u, (long)rows * N_ALL) || (rows && !y)) return DDMPC_BAD_ARGUMENT;
    LoopState *run = &c->run;
    memset(run, 0, sizeof *run);
    run->estimate.mean[0] = 1;
    memcpy(run->estimate.covariance, FIRST_COVARIANCE, sizeof run->estimate.covariance);
    EACH(i, N_SENSORS) run->estimate.channels[i] = (Channel){0, INF, NAN, 0};
    EACH(j, HAS_MARGINS * N_USED) run->margins[j].square = MARGIN_SETTINGS[j * N_MARGIN_SETTINGS + USUAL];
    fill(run->watched_reference, NAN, N_Y);
    EACH(i, N_ALL) set_input(run, i, INPUT_MEAN[i]);
    EACH(i, N_U) set_input(run, CHOSEN[i], c->settings.u_reference[i]);
    for (long row = rows - at_most(rows, HISTORY); row < rows; row++) {
        observe(c, y + row * N_Y, u + row * N_ALL);
        EACH(i, N_ALL) set_input(run, i, u[row * N_ALL + i]);
    }
    run->informed = rows > 0;
    return DDMPC_OK;
}

/* ---- Settings: options, plan.limits ---- */

/* The two sides of a limit, as the caller gave them. */
typedef struct {
    const real *sides[2];
    int rows, channels;
} Table;

static real entry(const Table *table, int side, int step, int i)
{
    if (!table->sides[side]) return side == LOW ? -INF : INF;
    return table->sides[side][at_most(step, table->rows - 1) * table->channels + i];
}

static ddmpc_status set_input_limits(Settings *settings, const Table *table, int rates)
{
    EACH(step, rates * table->rows) EACH(i, N_U) {
        const real low = entry(table, LOW, step, i), high = entry(table, HIGH, step, i);
        if (low > 0 || high < 0) return DDMPC_BAD_ARGUMENT;
        if (!HAS_RATES && (isfinite(low) || isfinite(high))) return DDMPC_EXPORT_AGAIN;
    }
    EACH(side, 2) EACH(t, N_TIMES) EACH(i, N_U) {
        const real value = entry(table, side, TIMES[t], i);
        const int steps = t ? TIMES[t] - TIMES[t - 1] : 1;
        if (rates) settings->rates[side][t * N_U + i] = value * (real)steps;
        else settings->box[side][t * N_U + i] = value;
    }
    return DDMPC_OK;
}

/* The level of output limit j at a step, once the table has replaced its kind. */
static real new_level(const Settings *settings, const Table *table, int polytope, int step, int j)
{
    if (polytope != (j >= 2 * N_Y)) return settings->levels[step][j];
    const real level = polytope  ? entry(table, HIGH, step, j - 2 * N_Y)
                       : j < N_Y ? entry(table, HIGH, step, j)
                                 : -entry(table, LOW, step, j - N_Y);
    return level > NO_LIMIT[j] ? INF : level;
}

/* The margins allow for MOST_NEAR limits being near at once. A wide band counts as one. */
static ddmpc_status set_output_limits(Settings *settings, const Table *table, int polytope)
{
    int finite[DDMPC_LIMITS] = {0}, count = 0, with_rows = 0;
    EACH(j, DDMPC_LIMITS) {
        EACH(step, DDMPC_HORIZON)
            finite[j] |= new_level(settings, table, polytope, step, j) < INF;
        count += finite[j];
    }
    EACH(j, N_USED) with_rows += finite[USED[j]];
    if (with_rows < count) return DDMPC_EXPORT_AGAIN;
    EACH(i, N_Y) {
        int wide = finite[i] && finite[N_Y + i];
        EACH(step, DDMPC_HORIZON) {
            const real high = new_level(settings, table, polytope, step, i);
            wide &= high + new_level(settings, table, polytope, step, N_Y + i) > WIDE_BAND[i];
        }
        count -= wide;
    }
    if (count > MOST_NEAR) return DDMPC_EXPORT_AGAIN;
    EACH(step, DDMPC_HORIZON) EACH(j, DDMPC_LIMITS)
        settings->levels[step][j] = new_level(settings, table, polytope, step, j);
    return DDMPC_OK;
}

ddmpc_status ddmpc_set_limits(ddmpc *c, ddmpc_limit kind, const real *low, const real *high,
                              int rows)
{
    const int inputs = kind == DDMPC_U_BOUNDS || kind == DDMPC_DU_BOUNDS;
    const int polytope = kind == DDMPC_Y_POLYTOPE;
    const Table table = {{low, high}, rows, inputs ? N_U : polytope ? DDMPC_POLYTOPE_ROWS : N_Y};
    if (rows < 1 || rows > DDMPC_HORIZON || (polytope && low)) return DDMPC_BAD_ARGUMENT;
    if (!inputs && !polytope && kind != DDMPC_Y_BOUNDS) return DDMPC_BAD_ARGUMENT;
    if (!table.channels && high) return DDMPC_EXPORT_AGAIN;
    EACH(step, rows) EACH(i, table.channels) {
        const real a = entry(&table, LOW, step, i), b = entry(&table, HIGH, step, i);
        if (!(a <= b && a < INF && b > -INF)) return DDMPC_BAD_ARGUMENT;
    }
    if (inputs) return set_input_limits(&c->settings, &table, kind == DDMPC_DU_BOUNDS);
    return set_output_limits(&c->settings, &table, polytope);
}

ddmpc_status ddmpc_set_u_reference(ddmpc *c, const real *u)
{
    if (!all_finite(u, N_U)) return DDMPC_BAD_ARGUMENT;
    copy(c->settings.u_reference, u, N_U);
    return DDMPC_OK;
}

void ddmpc_set_max_iterations(ddmpc *c, long iterations) { c->settings.iterations = iterations; }

/* ---- Memory ---- */

/* Hand DAQP the QP. Returns whether there was memory. */
static int set_up(ddmpc *c)
{
    QP *qp = &c->qp;
    /* DAQP does not check its own allocations, so see first that there is room for its three
     * matrices, its vectors, and the allocator's overhead. */
    const size_t active = N_QP + 2, matrices = active * active / 2 + N_X * (active - N_X / 2);
    void *volatile room = malloc((matrices + 20 * active) * sizeof(real) + 1024);
    if (!room) return 0;
    free(room);

    fill(qp->lower, -INF, N_QP);
    fill(qp->upper, INF, N_QP);
    /* DAQP makes room for n active rows and the soft ones, but rounding can let in more. So all
     * rows pass for soft until it has allocated. */
    for (int k = N_X; k < N_QP; k++) qp->sense[k] = DAQP_SOFT;
    qp->problem = (DAQPProblem){.n = N_X, .m = N_QP, .ms = N_X, .H = c->factor, .f = qp->gradient,
                                .A = c->rows, .bupper = qp->upper, .blower = qp->lower,
                                .sense = qp->sense, .problem_type = FACTORED};
    if (setup_daqp(&qp->problem, &qp->work, NULL) < 0 || !daqp_allocate_soft_weights(&qp->work))
        return 0;
    EACH(k, N_MOVES) qp->sense[N_X + k] = 0;
    qp->work.settings->primal_tol = PRIMAL_TOLERANCE;
    return 1;
}

ddmpc *ddmpc_init(void)
{
    ddmpc *c = calloc(1, sizeof *c);
    if (!c) return NULL;
    Settings *settings = &c->settings;
    memcpy(settings->box, BOX, sizeof settings->box);
    memcpy(settings->rates, RATES, sizeof settings->rates);
    memcpy(settings->levels, LEVELS, sizeof settings->levels);
    ddmpc_set_u_reference(c, U_REFERENCE);
    ddmpc_set_max_iterations(c, DDMPC_MAX_ITERATIONS);
    ddmpc_reset(c, NULL, NULL, 0);

    load_matrices(c);
    if (set_up(c)) return c;
    ddmpc_free(c);
    return NULL;
}

void ddmpc_free(ddmpc *c)
{
    if (!c) return;
    free_daqp_workspace(&c->qp.work);
    free_daqp_ldp(&c->qp.work);
    free(c);
}
