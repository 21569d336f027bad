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
    int other_status = 0, failures = 0;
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
            if (difference > worst || isnan(difference)) worst = difference;
        }
        if ((int)status != STATUSES[k]) {
            other_status++;
            failures += status != DDMPC_OK && status != DDMPC_RELAXED;
        }
        if (ddmpc_last_step(controller)->iterations > iterations)
            iterations = ddmpc_last_step(controller)->iterations;
        ddmpc_report_applied(controller, recorded); /* the measurements answered that input */
    }
    ddmpc_free(controller);

    const int passed = worst <= (double)AGREEMENT && other_status <= STATUS_ALLOWANCE && !failures;
    printf("%s: %d steps, of at most %ld iterations. Inputs differ from Python's by at most %.1e "
           "standard deviations (allowed: %.0e), and the status at %d steps.\n",
           passed ? "PASSED" : "FAILED", STEPS, iterations, worst, (double)AGREEMENT, other_status);
    return !passed;
}
