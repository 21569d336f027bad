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
    N_SHARED = DDMPC_SHARED_ROWS,
    N_X = N_TIMES * N_U, /* the decisions: the scaled inputs at TIMES */
    N_RULES = HAS_RATES * N_X + N_TIMES * N_SHARED + N_RUNS, /* the rows on those */
    N_HARD = N_X + N_RULES,
    N_ROWS = N_STEPS * N_USED, /* the rows of the output limits, which are soft */
    N_QP = N_HARD + N_ROWS,
    N_CONE_VALUES = N_CONES * CONE_SIZE,
    N_JOINT = N_FILTERED + N_Y,       /* what has a covariance, then the next outputs */
    N_TARGET = N_U + 2 * N_Y,         /* its inputs and outputs, then the reference that leads it */
    N_TARGET_HARD = 2 * N_U + N_SHARED,     /* its upper and lower bounds, and the shared limits */
    N_TARGET_ROWS = N_TARGET_HARD + N_USED, /* then the output limits */
    N_FAULTS = 6,
    LAST_INPUT = N_ESTIMATE - N_ALL /* where that lies in the estimate */
};

/* The parts of the vector that FROM_GIVEN acts on, and of its result. */
enum {
    GIVEN_FORECAST = N_ESTIMATE,
    GIVEN_REFERENCE = GIVEN_FORECAST + N_TIMES * N_D,
    GIVEN_U_REFERENCE = GIVEN_REFERENCE + N_TIMES * N_Y,
    GIVEN_PRICES = GIVEN_U_REFERENCE + N_U,
    GIVEN_PLAN = GIVEN_PRICES + HAS_PRICES * N_X,
    GIVEN_ADDED = GIVEN_PLAN + N_X,
    N_GIVEN = GIVEN_ADDED + N_USED,

    VALUE_HEADROOM = N_X, /* after the gradient */
    VALUE_CONES = VALUE_HEADROOM + N_ROWS,
    VALUE_EARLY = VALUE_CONES + N_CONE_VALUES,
    N_VALUES = VALUE_EARLY + N_EARLY
};

enum { LOW, HIGH };
enum { BOUNDS, POLYTOPE, PRICES, N_SCHEDULES };
enum { FACTORED = 2 }; /* DAQP's code for a QP whose Hessian comes as its Cholesky factor */

typedef struct {
    real box[2][N_X], rates[2][N_X], shared[SOME(N_SHARED)];
    real levels[SOME(N_ROWS)], kept[SOME(N_ROWS)]; /* as given, and as the plan keeps to them */
    real u_reference[N_U], prices[SOME(HAS_PRICES * N_X)];
    int settled[N_SCHEDULES], near[N_SCHEDULES];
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
    real back_off, asked, pending, square, widening, level;
} Margin;

/* The monitor's memory of one output, and its readings and surprises in this block. */
typedef struct {
    real reading, surprise, mean, usual_gap, low, high, height, energy;
    real settled, settled_push, settled_net;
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
    int states[SOME(N_ON_OFF)], waits[N_U];
    ddmpc_report report;
} LoopState;

/* What the limits leave of one step's plan. */
typedef struct {
    real box[2][N_X], rates[2][N_X], previous[N_U];
} Leeway;

/* The numbers of one step's problem. */
typedef struct {
    real previous[N_U], given[N_GIVEN], values[N_VALUES];
    real reference[N_TIMES * N_Y], target[N_TARGET + N_TARGET_ROWS + 2 * N_USED];
    real headroom[SOME(N_ROWS)], margins[SOME(N_ROWS)];
    real price;
    int held; /* the first of the TIMES from which all schedules are constant */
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
    real factor[N_X * (N_X + 1) / 2], rows[SOME((N_RULES + N_ROWS) * N_X)];
    /* Scratch space, which would be too much for a small stack. */
    Innovation seen;
    Instance instance;
    Leeway now;
    Point from, to, between;
    real scratch[SOME(N_CONE_VALUES)], box[2][N_X];
    double half[N_JOINT][N_FILTERED], joint[N_JOINT][N_JOINT];
    double system[N_TARGET_ROWS][N_TARGET_ROWS + 1];
};
