"""From a measured log to the next input: the hair dryer of the DaISy collection.

Usage: python examples/dryer.py path/to/dryer.dat

The log (L. Ljung; DaISy, KU Leuven) has the heater's voltage in its first column and the air
temperature, as a thermocouple's voltage, in its second.
"""

import argparse

import ddmpc
from ddmpc.controllers import StochasticMPC

parser = argparse.ArgumentParser(description="Fit, validate and control on the hair dryer's log.")
parser.add_argument("log", help="the path of dryer.dat")
data = ddmpc.read_log(parser.parse_args().log, inputs=0, outputs=1)

split = int(0.7 * len(data))
predictor = ddmpc.MinMSEPredictor(data[:split])
print(ddmpc.validate(predictor, data[split:]))

# Take over where the log ends, with the heater kept within the range that the log has seen.
controller = StochasticMPC(predictor, u_bounds=(data.u.min(), data.u.max()), y_bounds=(None, 5.8))
print(f"\n{controller.review()}")
print(f"\nThe temperature is {data.y[-1, 0]:.2f} and must stay below 5.8.")
for target in (4.0, 5.0, 6.0):
    controller.reset(history=data[:-1])
    u = controller.act(data.y[-1], reference=target)
    plan = controller.plan
    print(
        f"target {target:.1f}: next input {u[0]:.2f}, "
        f"heading for {plan.target.y[0]:.2f} ({plan.status})"
    )
