/* The controller as a filter. Each line of its input has the measurements ("nan" if missing),
 * the references and any measured disturbances. Each line of its output has the inputs to apply.
 * On a plant, read_values would sample the sensors, and the printing would set the actuators. */
#include <stdio.h>

#include "ddmpc.h"

static int read_values(ddmpc_real *values, int count)
{
    for (int i = 0; i < count; i++) {
        double value;
        if (scanf("%lf", &value) != 1) return 0;
        values[i] = (ddmpc_real)value;
    }
    return 1;
}

int main(void)
{
    static const char *const names[] = {DDMPC_INPUT_NAMES};
    ddmpc_real y[DDMPC_OUTPUTS], reference[DDMPC_OUTPUTS], u[DDMPC_INPUTS];
    ddmpc_real disturbance[DDMPC_DISTURBANCES + 1]; /* C has no empty arrays */
    ddmpc_status status = DDMPC_OK;
    ddmpc *controller = ddmpc_init();
    if (!controller) return 1;

    while (status >= 0 && read_values(y, DDMPC_OUTPUTS) && read_values(reference, DDMPC_OUTPUTS) &&
           read_values(disturbance, DDMPC_DISTURBANCES)) {
        status = ddmpc_step(controller, y, reference, 1, disturbance, DDMPC_DISTURBANCES > 0, u);
        for (int i = 0; i < DDMPC_INPUTS; i++) printf("%s=%.9g ", names[i], (double)u[i]);
        printf("status=%d\n", (int)status);
        fflush(stdout);
    }
    ddmpc_free(controller);
    return status < 0;
}
