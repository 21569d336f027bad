/* Gives the controller the measurements of a run in Python, and compares the inputs and statuses.
 * Run it with the compiler, the flags and the processor that will control the plant. */
#include <math.h>
#include <stdio.h>

#include "ddmpc.h"
#include "replay_data.h"

/* In float32, rounding can tip a limit that only just holds. */
#define STATUS_ALLOWANCE (DDMPC_FLOAT32 ? STEPS / 50 : 0)

int main(void)
{
    ddmpc *controller = ddmpc_init();
    double worst = 0;
    long iterations = 0;
    int other_status = 0, faults = 0;
    if (!controller) {
        puts("FAILED: there is not enough memory");
        return 1;
    }
    for (int k = 0; k < STEPS; k++) {
        const ddmpc_real *recorded = INPUTS + k * DDMPC_INPUTS;
        ddmpc_real u[DDMPC_INPUTS];
        const ddmpc_status status =
            ddmpc_step(controller, MEASUREMENTS + k * DDMPC_OUTPUTS, REFERENCES + k * DDMPC_OUTPUTS,
                       1, DISTURBANCES + k * DDMPC_DISTURBANCES, DDMPC_DISTURBANCES > 0, u);
        for (int i = 0; i < DDMPC_INPUTS; i++) {
            const double difference = fabs((double)((u[i] - recorded[i]) / INPUT_SCALE[i]));
            faults += !(difference <= (double)TOLERANCES[k]);
            if (difference > worst) worst = difference;
        }
        if ((int)status != STATUSES[k]) {
            other_status++;
            faults += status != DDMPC_OK && status != DDMPC_RELAXED;
        }
        if (ddmpc_last_step(controller)->iterations > iterations)
            iterations = ddmpc_last_step(controller)->iterations;
        ddmpc_report_read_back(controller, recorded, recorded); /* the measurements answered that */
    }
    ddmpc_free(controller);

    const int passed = !faults && other_status <= STATUS_ALLOWANCE;
    printf("%s: %d steps of at most %ld iterations. The inputs are within %.1e standard deviations "
           "of Python's, and the status differs at %d steps.\n",
           passed ? "PASSED" : "FAILED", STEPS, iterations, worst, other_status);
    return !passed;
}
