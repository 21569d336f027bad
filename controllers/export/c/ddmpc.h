/* A chance-constrained predictive controller, exported by ddmpc.
 *
 * All values are in the units of the log, and tables are stored row by row. ddmpc_config.h has the
 * sizes, the order of the channels and the type ddmpc_real. Controllers share no state, so each may
 * run in a thread of its own.
 */
#include "ddmpc_config.h" /* before the guard, as it refuses a second export with these names */

#ifndef DDMPC_H
#define DDMPC_H

#ifdef __cplusplus
extern "C" {
#endif

typedef struct ddmpc ddmpc;

/* A negative status means that the call left the settings and the plan as they were. While a sensor
 * is lost the estimate goes on, so keep calling ddmpc_step: good readings resume control. */
typedef enum {
    DDMPC_OK = 0,            /* of a step: every limit is met, margins included */
    DDMPC_RELAXED = 1,       /* a limit is giving way; the report says which */
    DDMPC_FAILED = 2,        /* no solution; the input is the next one of the last good plan */
    DDMPC_SENSOR_LOST = -1,  /* more than max_dropped readings in a row were missing or outliers */
    DDMPC_BAD_ARGUMENT = -2, /* NaN, a missing table, a wrong number of rows, or crossed limits */
    DDMPC_EXPORT_AGAIN = -3  /* these values need rows or margins that this export lacks */
} ddmpc_status;

typedef enum {
    DDMPC_U_BOUNDS, DDMPC_DU_BOUNDS, DDMPC_Y_BOUNDS, DDMPC_Y_POLYTOPE, DDMPC_U_POLYTOPE
} ddmpc_limit;

/* The bits of ddmpc_report.faults. Each is raised and cleared by itself. */
enum {
    DDMPC_FROZEN_SENSOR = 1, /* check the sensor and its link */
    DDMPC_DEAD_INPUT = 2,    /* look for a stuck valve, an interlock or manual mode */
    DDMPC_RUNAWAY = 4,       /* stop the plant */
    DDMPC_OSCILLATION = 8,   /* the gain or the dead time has grown */
    DDMPC_OFFSET = 16,       /* a load is too large, or an actuator has failed */
    DDMPC_PLANT_CHANGED = 32 /* record a new log */
};

/* The output limits are numbered: the upper bounds, the lower bounds, then the polytope's rows. */
#define DDMPC_LIMITS (2 * DDMPC_OUTPUTS + DDMPC_POLYTOPE_ROWS)

/* How the last step went. */
typedef struct {
    ddmpc_status status;
    /* 1 if the reading was missing or an outlier: the outputs, then the measured disturbances */
    int set_aside[DDMPC_OUTPUTS + DDMPC_DISTURBANCES];
    ddmpc_real excess[DDMPC_LIMITS];      /* how far a limit gave way, margin included, or 0 */
    ddmpc_real rate_excess[DDMPC_INPUTS]; /* likewise for a rate limit that clashed with a bound */
    ddmpc_real back_off[DDMPC_LIMITS];    /* what feedback from violations adds to the margin */
    int passes;                           /* QPs solved */
    long iterations;                      /* of DAQP, in all of them */
    int faults[DDMPC_OUTPUTS + DDMPC_DISTURBANCES]; /* what is wrong at each of those, or 0 */
    int run_cut[DDMPC_INPUTS];            /* samples of a minimum run that a shared limit took */
    int overridden[DDMPC_INPUTS];         /* 1 if read-backs show that it does not follow */
    int imprecise; /* 1 if rounding may have moved the inputs from those of exact arithmetic */
} ddmpc_report;

/* A new controller, or NULL if memory is short or a shared library holds another export with
 * these names. No other function allocates. */
ddmpc *ddmpc_init(void);
void ddmpc_free(ddmpc *c);

/* Start a new run, with the limits as they are. With no rows of history, the plant is taken to be
 * at rest. With 50 or more, up to the previous sample, it is taken over without a bump. A row of u
 * has all of the log's inputs, measured disturbances included. */
ddmpc_status ddmpc_reset(ddmpc *c, const ddmpc_real *u, const ddmpc_real *y, int rows);

/* Take the newest measurement y, with NAN for a missing reading, and write the input to apply to u.
 * That is always finite and within its bounds; with a negative status it is the last input, held.
 *
 * The reference has one row or more: the first is for the next sample, and the last is held. The
 * measured disturbances likewise, the first row acting now; pass NULL and 0 if there are none. At
 * most DDMPC_PREVIEW rows are read. A disturbance that is missing or impossible now is held.
 * Beyond its end, a long forecast that keeps crossing its mean goes on at that mean. */
ddmpc_status ddmpc_step(ddmpc *c, const ddmpc_real *y, const ddmpc_real *reference,
                        int reference_rows, const ddmpc_real *disturbance, int disturbance_rows,
                        ddmpc_real *u);

/* Say which input really acted after the last step: a read-back, or a manual value. While an
 * actuator follows, if only with an offset, a lag or coarse steps, its command counts as the input.
 * One that ignores three moves in a row is planned around until it follows again. */
ddmpc_status ddmpc_report_applied(ddmpc *c, const ddmpc_real *u);

/* The same, where the actuators were sent `commanded` and not what the step wrote to u. */
ddmpc_status ddmpc_report_read_back(ddmpc *c, const ddmpc_real *u, const ddmpc_real *commanded);

/* Replace one kind of limit. NULL or an infinite value is no limit. For a polytope, high is its b
 * and low is NULL. Rows count from each step on, and the last is held, so give what is left of a
 * schedule before every step. DDMPC_U_POLYTOPE takes one row, and the other limits on the inputs up
 * to DDMPC_HORIZON. Of those on the outputs, DDMPC_SCHEDULE are read. */
ddmpc_status ddmpc_set_limits(ddmpc *c, ddmpc_limit kind, const ddmpc_real *low,
                              const ddmpc_real *high, int rows);

/* Replace the prices of the inputs, likewise. The first row acts at the next step. */
ddmpc_status ddmpc_set_price(ddmpc *c, const ddmpc_real *price, int rows);

/* Replace the input that the weight R pulls toward. */
ddmpc_status ddmpc_set_u_reference(ddmpc *c, const ddmpc_real *u);

/* Let a step fail once it has taken this many iterations; at first, DDMPC_MAX_ITERATIONS. With
 * on/off inputs this holds for each node of the branch and bound. */
void ddmpc_set_max_iterations(ddmpc *c, long iterations);

const ddmpc_report *ddmpc_last_step(const ddmpc *c);

#ifdef __cplusplus
}
#endif

#endif
