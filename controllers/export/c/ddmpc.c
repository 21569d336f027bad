/* The controller's step: check the measurement, update the estimates, solve, read off the input.
 *
 * This file is the same in every export; all that belongs to one controller is in ddmpc_data.h.
 * Each section mirrors the modules of ddmpc.controllers that it names, which give the reasons.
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
    LAST_INPUT = N_ESTIMATE - N_ALL /* where that lies in the estimate */
};

/* The parts of the vector that FROM_GIVEN acts on, and of its result. */
enum {
    GIVEN_FORECAST = N_ESTIMATE,
    GIVEN_REFERENCE = GIVEN_FORECAST + N_TIMES * N_D,
    GIVEN_U_REFERENCE = GIVEN_REFERENCE + N_TIMES * N_Y,
    GIVEN_PLAN = GIVEN_U_REFERENCE + N_U,
    GIVEN_BACK_OFF = GIVEN_PLAN + N_X,
    GIVEN_PRICES = GIVEN_BACK_OFF + N_USED,
    N_GIVEN = GIVEN_PRICES + N_USED,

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
    long blind; /* readings set aside in a row */
    real recent, suspect;
    int agreeing;
} Channel;

typedef struct {
    real q, asked, pending, square;
} BackOff;

/* The margins about some earlier plan. The slope of a row is its sensitivity times the direction
 * of its cone. */
typedef struct {
    real sensitivity[SOME(N_ROWS)], directions[N_CONES][N_X], curvature[N_X][N_X];
    real stiffening;
} Linearisation;

/* The state between two steps. */
typedef struct {
    real estimate[N_ESTIMATE];
    long samples;
    Channel channels[N_SENSORS];
    BackOff back_off[SOME(N_USED)];
    real prices[SOME(N_USED)], plan[N_X], multipliers[SOME(N_ROWS)];
    Linearisation linear;
    int informed, planned, warm;
    ddmpc_report report;
} LoopState;

/* What one measurement comes to, before the run takes it in. */
typedef struct {
    real estimate[N_ESTIMATE], error[N_Y];
    long samples;
    Channel channels[N_SENSORS];
    int set_aside[N_SENSORS];
} Observation;

/* The numbers of one step's problem. */
typedef struct {
    real previous[N_U], given[N_GIVEN], values[N_VALUES];
    real headroom[SOME(N_ROWS)], margins[SOME(N_ROWS)];
    real price;
} Instance;

/* A plan, with the values of its cones and its margins. */
typedef struct {
    real x[N_X], cones[SOME(N_CONE_VALUES)], margins[SOME(N_ROWS)];
} Point;

typedef struct {
    DAQPProblem problem;
    DAQPWorkspace work;
    real factor[N_X * (N_X + 1) / 2], rows[SOME((N_MOVES + N_ROWS) * N_X)];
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
    /* Scratch space, which would be too much for a small stack. */
    Observation seen;
    Instance instance;
    Point from, to, between;
    real scratch[SOME(N_CONE_VALUES)];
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

/* ---- Sensor checks and the disturbance observer: estimation.sensors, estimation.observer ---- */

typedef enum { BELIEVED, JUMPED, SET_ASIDE } Verdict;

static Verdict screen(Channel *channel, int i, real reading, real error)
{
    const real size = MATH(fabs)(error), scale = SENSOR_SCALES[i], recent = channel->recent;
    const real allowed = (GATES[i] + 4 * recent) * MATH(sqrt)((real)(1 + channel->blind));
    if (size <= allowed && size < ABSURD && recent < INF) {
        *channel = (Channel){0, larger(size, FADING * recent), NAN, 0};
        return BELIEVED;
    }
    if (size < smaller(ABSURD, IMPOSSIBLE * scale)) {
        const real change = MATH(fabs)(reading - channel->suspect);
        const int agreeing = change <= GATES[i] + size / 2 ? channel->agreeing + 1 : 1;
        const int confirmed = agreeing >= CONFIRMATIONS && (change > 0 || size < NEAR * scale);
        if (confirmed || (recent == INF && size < FAR * scale)) {
            *channel = (Channel){0, scale < INF ? scale : 0, NAN, 0};
            return JUMPED;
        }
        channel->suspect = reading;
        channel->agreeing = (int)at_most(agreeing, CONFIRMATIONS);
    }
    channel->blind++;
    return SET_ASIDE;
}

/* Replace the guess in rest = (1, u, y) by the input that keeps the plant at y, unless noise
 * explains the drift. */
static void find_resting_input(real *rest)
{
    real drift[DDMPC_HORIZON * N_Y], change[N_ALL];
    int drifts = 0;
    multiply(drift, DDMPC_HORIZON * N_Y, &DRIFT, rest);
    EACH(i, N_Y) {
        real square = 0;
        EACH(k, DDMPC_HORIZON) square += drift[k * N_Y + i] * drift[k * N_Y + i];
        drifts |= MATH(sqrt)(square / DDMPC_HORIZON) > REST_NOISE[i];
    }
    multiply(change, N_ALL, &TO_REST, drift);
    if (drifts) add_scaled(rest + 1, -1, change, N_ALL);
}

/* Work out what y does to the run. If y comes from a history, `logged` is the input in its row. */
static void observe(const LoopState *run, const real *y, const real *logged, Observation *seen)
{
    real expected[N_Y], jump[N_Y], *error = seen->error;
    int any_seen = 0, any_jump = 0;
    if (run->samples) multiply(expected, N_Y, &EXPECTED, run->estimate);
    else copy(expected, OUTPUT_MEAN, N_Y);
    EACH(i, N_Y) {
        seen->channels[i] = run->channels[i];
        const Verdict verdict = screen(&seen->channels[i], i, y[i], y[i] - expected[i]);
        seen->set_aside[i] = verdict == SET_ASIDE;
        error[i] = verdict == SET_ASIDE ? 0 : y[i] - expected[i];
        jump[i] = verdict == JUMPED ? error[i] : 0;
        any_seen |= verdict != SET_ASIDE;
        any_jump |= verdict == JUMPED;
    }

    if (!run->samples || (any_jump && run->samples <= OUTVOTED)) {
        /* Nothing is known of the past, so take the plant to have been at rest. */
        real rest[1 + N_ALL + N_Y] = {1};
        copy(rest + 1, logged ? logged : run->estimate + LAST_INPUT, N_ALL);
        EACH(i, N_Y) rest[1 + N_ALL + i] = expected[i] + error[i];
        if (!logged) find_resting_input(rest);
        multiply(seen->estimate, N_ESTIMATE, &AT_REST, rest);
        seen->samples = any_seen;
        return;
    }

    multiply(seen->estimate, N_ESTIMATE, &TRANSITION, run->estimate);
    if (any_jump) {
        add_product(seen->estimate, &JUMP, jump);
        add_scaled(error, -1, jump, N_Y);
    }
    const real *gain = GAINS + (at_most(run->samples, N_GAINS) - 1) * N_ESTIMATE * N_Y;
    EACH(i, N_ESTIMATE) seen->estimate[i] += dot(gain + i * N_Y, error, N_Y);
    if (logged && run->samples > PAST) { /* average a history's first errors, so that few will do */
        const real rate = 1 / (real)(run->samples - PAST);
        real extra[N_Y];
        EACH(i, N_Y) extra[i] = larger(rate - OBSERVER_RATES[i], 0) * error[i];
        add_product(seen->estimate, &CATCH_UP, extra);
    }
    seen->samples = at_most(run->samples, LONG_MAX - 1) + 1;
}

/* Hold each measured disturbance whose reading is set aside at its last value. */
static void screen_forecast(const LoopState *run, real *forecast, Observation *seen)
{
    EACH(i, N_D) {
        const int k = N_Y + i;
        const real now = forecast[i], last = run->estimate[LAST_INPUT + MEASURED[i]];
        seen->channels[k] = run->channels[k];
        seen->set_aside[k] = screen(&seen->channels[k], k, now, now - last) == SET_ASIDE;
        if (seen->set_aside[k]) EACH(t, N_TIMES) forecast[t * N_D + i] = last;
    }
}

static void take_in(LoopState *run, const Observation *seen)
{
    copy(run->estimate, seen->estimate, N_ESTIMATE);
    memcpy(run->channels, seen->channels, sizeof run->channels);
    run->samples = seen->samples;
}

/* ---- Margin feedback: estimation.back_off ---- */

static void feed_back(ddmpc *c, const real *y)
{
    int backed_off = 0;
    EACH(j, N_USED) backed_off += c->run.back_off[j].q > 0;
    const real level = SHARED_LEVEL && backed_off ? LEVEL / (real)backed_off : LEVEL;
    EACH(j, N_USED) {
        const real *h = DIRECTIONS + j * N_Y;
        real value = 0;
        int unseen = 0;
        EACH(i, N_Y) {
            if (c->seen.set_aside[i]) unseen |= h[i] != 0;
            else value += h[i] * y[i];
        }
        if (unseen) continue;
        BackOff *b = &c->run.back_off[j];
        const real error = dot(h, c->seen.error, N_Y), offset = OFFSETS[j];
        b->square += AVERAGING * ((b->pending + error) * (b->pending + error) - b->square);
        b->pending = MEMORIES[j] * b->pending + ERROR_GAINS[j] * error;

        const real total = larger(b->square, LOG_SQUARES[j]), own = total - SENSOR_VARIANCES[j];
        const real noise = (CEILING - 1) * (MATH(sqrt)(total) - MATH(sqrt)(larger(own, 0)));
        const real ceiling = CEILING * MATH(sqrt)(b->square), grace = GRACE * offset;
        const real excess = value - c->settings.levels[0][USED[j]] - noise;
        const real violated = NEGLIGIBLE * offset < excess && excess < EXPLAINED * ceiling;
        const real asked = (b->asked + offset) * MATH(exp)(RATE * (violated - level)) - offset;
        b->asked = clip(asked, 0, grace + (b->square < QUIET[j] ? ceiling : OWED * ceiling));
        b->q = clip(b->asked - grace, 0, ceiling);
    }
}

/* What feedback and missing readings add to the margin of limit j. */
static real added_margin(const LoopState *run, int j)
{
    real blind = 0;
    EACH(i, N_Y) {
        const long missed = at_most(run->channels[i].blind, N_BLIND - 1);
        blind += MATH(fabs)(DIRECTIONS[j * N_Y + i]) * BLIND_MARGINS[missed * N_Y + i];
    }
    return blind + run->back_off[j].q;
}

/* ---- One step's problem: problem, terms.limits, terms.tightening ---- */

static real scaled(real u, int i) { return (u - INPUT_CENTER[i]) / INPUT_SCALE[i]; }
static real unscaled(real x, int i) { return INPUT_CENTER[i] + INPUT_SCALE[i] * x; }
static int cone_of(int row) { return N_CONES > 1 ? row : 0; }

static real level_of(const Settings *settings, int row)
{
    const int j = row % SOME(N_USED), step = STEPS[row / SOME(N_USED)];
    return settings->levels[step][USED[j]] / LIMIT_SCALE[j];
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
    EACH(i, HAS_RATES * N_U) {
        const real previous = c->instance.previous[i];
        real lowest = previous, highest = previous, *excess = &c->run.report.rate_excess[i];
        for (int k = i; k < N_X; k += N_U) {
            const real low = settings->box[LOW][k], high = settings->box[HIGH][k];
            const real down = settings->rates[LOW][k], up = settings->rates[HIGH][k];
            const real gap = larger(low - (highest + up), 0) - larger(lowest + down - high, 0);
            const real start = k < N_U ? previous - INPUT_CENTER[i] : 0;
            lowest = clip(lowest + down, low, high);
            highest = clip(highest + up, low, high);
            lower[N_X + k] = (down + smaller(gap, 0) + start) / INPUT_SCALE[i] - RATE_SLACK;
            upper[N_X + k] = (up + larger(gap, 0) + start) / INPUT_SCALE[i] + RATE_SLACK;
            if (MATH(fabs)(gap) > RATE_ROUNDING * MATH(fabs)(previous))
                *excess = larger(*excess, MATH(fabs)(gap));
        }
    }
}

/* Complete the instance, whose previews and previous input are set. */
static void pose(ddmpc *c)
{
    Instance *instance = &c->instance;
    real *given = instance->given, *values = instance->values, steepest = 0;
    copy(given, c->run.estimate, N_ESTIMATE);
    copy(given + GIVEN_U_REFERENCE, c->settings.u_reference, N_U);
    copy(given + GIVEN_PLAN, c->run.plan, N_X);
    EACH(j, N_USED) given[GIVEN_BACK_OFF + j] = added_margin(&c->run, j);
    copy(given + GIVEN_PRICES, c->run.prices, N_USED);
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

    int exponent = 0; /* a power of two, so that DAQP seldom has to be told a new price */
    EACH(k, N_X) steepest = larger(steepest, MATH(fabs)(values[k]));
    MATH(frexp)(1 + smaller(steepest, ABSURD), &exponent);
    instance->price = MATH(ldexp)(PRICE, exponent);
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

static void load_matrices(QP *qp, const Linearisation *linear)
{
    real *rows = qp->rows + N_MOVES * N_X;
    factorise(qp->factor, linear);
    expand(qp->rows, N_MOVES, &MOVES);
    expand(rows, N_ROWS, &ROWS);
    EACH(row, N_ROWS) {
        const real *direction = linear->directions[cone_of(row)];
        add_scaled(rows + row * N_X, linear->sensitivity[row], direction, N_X);
    }
    qp->pending = DAQP_UPDATE_Rinv | DAQP_UPDATE_M | DAQP_UPDATE_sense;
}

/* Forget the active set and all else that earlier solves left behind. */
static void restart(QP *qp, const Linearisation *linear)
{
    reset_daqp_workspace(&qp->work);
    fill(qp->work.x, 0, N_X);
    qp->problem.sense = qp->sense;
    qp->price = 0;
    load_matrices(qp, linear);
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
    if (!c->qp.current) restart(&c->qp, &run->linear);
    c->qp.current = 0;
    set_price(&c->qp, c->instance.price);
    last_plan(&c->from, &c->instance);
    for (int pass = 0, stale = 0; pass < MAX_PASSES; pass++) {
        if (stale || pass >= QUICK_PASSES) {
            linearise(&run->linear, run->multipliers, &c->from);
            load_matrices(&c->qp, &run->linear);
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
        if (cuts) {
            c->instance.price /= CUT;
            EACH(j, N_USED) c->instance.given[GIVEN_PRICES + j] /= CUT;
            multiply(c->instance.values, N_VALUES, &FROM_GIVEN, c->instance.given);
        }
        memset(&run->linear, 0, sizeof run->linear);
        fill(run->multipliers, 0, N_ROWS);
        c->qp.current = 0;
        flag = iterate(c);
    }
    run->warm = flag > 0;
    return flag;
}

/* ---- The step: run, step ---- */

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
        const real backed_off = SHARE[row] * instance->given[GIVEN_BACK_OFF + j] / LIMIT_SCALE[j];
        const real known = -instance->values[VALUE_HEADROOM + row] - backed_off;
        const real excess = values[row] + known - level_of(&c->settings, row);
        const real margin = instance->margins[row] + rise(instance, &c->to, row);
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
    EACH(i, N_U) u[i] = in_bounds(c, i, c->run.estimate[LAST_INPUT + CHOSEN[i]]);
    return status;
}

ddmpc_status ddmpc_step(ddmpc *c, const real *y, const real *reference, int reference_rows,
                        const real *disturbance, int disturbance_rows, real *u)
{
    LoopState *run = &c->run;
    ddmpc_report *report = &run->report;
    real *applied = run->estimate + LAST_INPUT, *previous = c->instance.previous;
    real *forecast = c->instance.given + GIVEN_FORECAST, known[N_ALL];
    if (!y || !preview(c->instance.given + GIVEN_REFERENCE, reference, reference_rows, N_Y, 0) ||
        !preview(forecast, disturbance, disturbance_rows, N_D, 1))
        return hold(c, DDMPC_BAD_ARGUMENT, u);

    copy(known, applied, N_ALL);
    screen_forecast(run, forecast, &c->seen);
    if (!run->samples) EACH(i, N_D) applied[MEASURED[i]] = forecast[i];
    observe(run, y, NULL, &c->seen);
    copy(applied, known, N_ALL);
    EACH(i, N_Y)
        if (c->seen.channels[i].blind > MAX_DROPPED) return hold(c, DDMPC_SENSOR_LOST, u);

    take_in(run, &c->seen);
    if (HAS_FEEDBACK && run->planned) feed_back(c, y);
    EACH(i, N_U) {
        real *last = &applied[CHOSEN[i]];
        /* The input at rest is a guess, and must not make the first move break a limit. */
        if (run->samples <= 1) *last = in_bounds(c, i, run->informed ? known[CHOSEN[i]] : *last);
        previous[i] = *last;
    }
    if (!run->planned)
        EACH(k, N_X) run->plan[k] = scaled(in_bounds(c, k, previous[k % N_U]), k % N_U);
    memset(report, 0, sizeof *report);
    pose(c);

    const int flag = solve(c);
    if (!flag) fall_back(c);
    else if (flag != DAQP_EXIT_SOFT_OPTIMAL)
        multiply(run->prices, N_USED, &STEADY_PRICES, run->multipliers);
    const int relaxed = find_relaxations(c);

    EACH(i, N_U) {
        u[i] = admissible(&c->settings, i, unscaled(c->to.x[i], i), previous[i]);
        applied[CHOSEN[i]] = u[i];
    }
    EACH(i, N_D) applied[MEASURED[i]] = forecast[i];
    copy(run->plan, c->to.x, N_X);
    run->informed = run->planned = 1;
    EACH(i, N_SENSORS) report->set_aside[i] = c->seen.set_aside[i];
    EACH(j, N_USED) report->back_off[USED[j]] = run->back_off[j].q;
    return report->status = !flag ? DDMPC_FAILED : relaxed ? DDMPC_RELAXED : DDMPC_OK;
}

const ddmpc_report *ddmpc_last_step(const ddmpc *c) { return &c->run.report; }

ddmpc_status ddmpc_report_applied(ddmpc *c, const real *u)
{
    if (!all_finite(u, N_U)) return DDMPC_BAD_ARGUMENT;
    EACH(i, N_U) c->run.estimate[LAST_INPUT + CHOSEN[i]] = u[i];
    c->run.informed = 1;
    return DDMPC_OK;
}

ddmpc_status ddmpc_reset(ddmpc *c, const real *u, const real *y, int rows)
{
    if (rows < 0 || !all_finite(u, (long)rows * N_ALL) || (rows && !y)) return DDMPC_BAD_ARGUMENT;
    LoopState *run = &c->run;
    memset(run, 0, sizeof *run);
    EACH(i, N_SENSORS) c->seen.channels[i] = run->channels[i] = (Channel){0, INF, NAN, 0};
    copy(run->estimate + LAST_INPUT, INPUT_MEAN, N_ALL);
    EACH(i, N_U) run->estimate[LAST_INPUT + CHOSEN[i]] = c->settings.u_reference[i];
    for (long row = rows - at_most(rows, HISTORY); row < rows; row++) {
        observe(run, y + row * N_Y, u + row * N_ALL, &c->seen);
        take_in(run, &c->seen);
        copy(run->estimate + LAST_INPUT, u + row * N_ALL, N_ALL);
    }
    run->informed = rows > 0;
    return DDMPC_OK;
}

/* ---- Settings: options, terms.limits ---- */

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

/* DAQP does not check its own allocations, so see first that there is room for its three matrices,
 * its vectors, and the allocator's overhead. */
static int has_room_for_daqp(void)
{
    const size_t n = N_X, active = N_QP + 2;
    const size_t matrices = active * active / 2 + n * n / 2 + (N_MOVES + N_ROWS) * n;
    void *volatile room = malloc((matrices + 20 * N_QP) * sizeof(real) + 1024);
    const int found = room != NULL;
    free(room);
    return found;
}

ddmpc *ddmpc_init(void)
{
    ddmpc *c = calloc(1, sizeof *c);
    if (!c || !has_room_for_daqp()) {
        free(c);
        return NULL;
    }
    Settings *settings = &c->settings;
    memcpy(settings->box, BOX, sizeof settings->box);
    memcpy(settings->rates, RATES, sizeof settings->rates);
    memcpy(settings->levels, LEVELS, sizeof settings->levels);
    ddmpc_set_u_reference(c, U_REFERENCE);
    ddmpc_set_max_iterations(c, DDMPC_MAX_ITERATIONS);
    ddmpc_reset(c, NULL, NULL, 0);

    QP *qp = &c->qp;
    fill(qp->lower, -INF, N_QP);
    fill(qp->upper, INF, N_QP);
    /* DAQP makes room for N_X active rows and the soft ones, but rounding can let in more. So the
     * rate limits pass for soft until it has allocated. */
    for (int k = N_X; k < N_QP; k++) qp->sense[k] = DAQP_SOFT;
    load_matrices(qp, &c->run.linear);
    qp->problem = (DAQPProblem){.n = N_X, .m = N_QP, .ms = N_X, .H = qp->factor,
                                .f = qp->gradient, .A = qp->rows, .bupper = qp->upper,
                                .blower = qp->lower, .sense = qp->sense, .problem_type = FACTORED};
    if (setup_daqp(&qp->problem, &qp->work, NULL) < 0 || !daqp_allocate_soft_weights(&qp->work)) {
        ddmpc_free(c);
        return NULL;
    }
    EACH(k, N_MOVES) qp->sense[N_X + k] = 0;
    qp->work.settings->primal_tol = PRIMAL_TOLERANCE;
    return c;
}

void ddmpc_free(ddmpc *c)
{
    if (!c) return;
    free_daqp_workspace(&c->qp.work);
    free_daqp_ldp(&c->qp.work);
    free(c);
}
