"""Six plants from other fields, chosen before the controller had met any of them.

Each comes from a package that no other benchmark uses. It is that package's default or first
dynamic model, with its first parameters, in the loop that its field usually closes. The bounds, the
sample time and the sensor noise are the package's where it has them; otherwise the noise is 1% of
the step. The steps and the logs are ours. A plant that integrates is logged under feedback.
"""

import numpy as np

from benchmarks.other_plants.case import Case, sampled


def blood_glucose():
    """Insulin in U/min lowers a fasting patient's glucose in mg/dl, read every three minutes.

    The UVA/Padova model of Dalla Man and others, for adolescent 1 of simglucose 0.2.11 (Jinyu Xie).
    The sensor's noise has about the spread and the memory of that package's, but is Gaussian.
    """

    def derivative(x, u, w):
        sensed, plasma, tissue, insulin, liver, bound, free, action, nearer, further = x
        level = insulin / 0.048153  # pmol/l
        production = np.maximum(11.504823 - 0.023318 * plasma - 0.023253 * further, 0)
        excretion = 0.0005 * np.maximum(plasma - 339, 0)
        exchange = 0.057252 * plasma - 0.067738 * tissue
        uptake = (5.928548 + 0.074667 * action) * tissue / (260.89 + tissue)
        return [
            0.056 * (plasma - sensed),
            (production - 1 - excretion - exchange) * (plasma >= 0),
            (exchange - uptake) * (tissue >= 0),
            0.15221 * liver + 0.0025 * bound + 0.0115 * free - 0.362695 * insulin,
            0.259068 * insulin - 0.380525 * liver,
            6000 / 68.706 * u[0] - 0.021 * bound,
            0.0185 * bound - 0.0115 * free,
            0.021344 * (level - 97.554 - action),
            0.0088838 * (level - nearer),
            0.0088838 * (nearer - further),
        ]

    return Case(
        advance=sampled(derivative, 3),
        output=lambda x: x[:1] / 1.6818,
        guess=([250, 250, 177, 4.7, 3.2, 58, 93, 0, 98, 98], [0.014]),
        start=(150,),
        reference=(78,),
        limit=90,
        u_bounds=(0, 30),
        noise_std=11,
        colour=0.7 ** (3 / 15),
        amplitude=0.012,
        hold=30,
    )


def anaesthesia():
    """Propofol in mg/s lowers the bispectral index, read every second.

    Schnider's kinetics and Bouillon's response, as in python-anesthesia-simulator 1.0.0 (Bob
    Aubouin-Pairault), for a man of 53 years, 177 cm and 77 kg. The noise has about the spread of
    that package's, with one pole in place of its resonance. The pump's bound is ours.
    """
    lean_mass = 1.1 * 77 - 128 * (77 / 177) ** 2
    clearance = 1.89 - 0.0681 * (lean_mass - 59)  # l/min

    def derivative(x, u, w):
        blood, muscle, fat, brain = x
        to_muscle, to_fat = 1.29 * (blood - muscle), 0.836 * (blood - fat)
        kept = 60 * u[0] - clearance * blood - to_muscle - to_fat
        return [kept / 4.27, to_muscle / 18.9, to_fat / 238, 0.456 * (blood - brain)]

    return Case(
        advance=sampled(derivative, 1 / 60, 1),
        output=lambda x: 97.4 / (1 + (x[3:] / 4.47) ** 1.43),
        guess=([3.2] * 4, [0.1]),
        start=(60,),
        reference=(36,),
        limit=40,
        u_bounds=(0, 3.3),
        noise_std=1.5,
        colour=0.8,
        amplitude=0.09,
        hold=100,
        samples=3000,
        steps=1200,
    )


def greenhouse():
    """Vents in mm/s, CO₂ in mg/m²/s and heat in W/m² set the humidity in %, the ppm and the °C.

    Van Henten's lettuce greenhouse, as in lettuce-greenhouse-gym 0.1.3 (Gürkan Soykan), sampled
    every half hour. The crop keeps its first weight, and the weather is that of a dull, cool day.
    """
    crop, sun, outside = 0.0035, 100, (0.0059, 8.3e-4, 7.5)
    cover = 1 - np.exp(-53 * crop)

    def derivative(x, u, w):
        (vapour, carbon, air), vented = x, 1e-3 * u[0]
        saturated = 9348 / 8314 / (air + 273.15) * np.exp(17.4 * air / (air + 239))
        transpired = 3.6e-3 * cover * (saturated - vapour)
        diffusion = (2.3e-4 * air - 5.11e-6 * air**2 - 6.29e-4) * (carbon - 5.2e-5)
        fixed = cover / (1 / diffusion + 1 / (3.55e-9 * sun))
        respired = 4.87e-7 * crop * 2 ** (air / 10 - 2.5)
        return [
            (transpired - (vented + 7.5e-6) * (vapour - outside[0])) / 4.1,
            (1e-6 * u[1] + respired - fixed - (vented + 7.5e-6) * (carbon - outside[1])) / 4.1,
            (u[2] + 0.2 * sun - (1290 * vented + 6.1) * (air - outside[2])) / 3e4,
        ]

    def output(x):
        vapour, carbon, air = x
        per_mole = 8.31446 * (air + 273.15)
        saturation = 610.78 * np.exp(17.2694 * air / (air + 238.3))
        humidity = np.minimum(100 * vapour / 0.018015 * per_mole / saturation, 100)
        return np.array([humidity, 1e6 * carbon / 0.04401 * per_mole / 101325, air])

    return Case(
        advance=sampled(derivative, 1800, 4),
        output=output,
        guess=([0.007, 1.1e-3, 15], [2, 0.6, 45]),
        start=(55, 600, 15),
        reference=(61, 750, 17),
        limit=60,
        u_bounds=((0, 0, 0), (7.5, 1.2, 150)),
        noise_std=(0.05, 1.5, 0.02),
        amplitude=(1, 0.25, 20),
        hold=3,
    )


def ship_positioning():
    """Surge and sway forces in N and a yaw moment in Nm move a model ship north, east and round.

    The C/S Arctic Drillship in calm water, from MCSimPython 0.1.6 (Jan-Erik Hygen). The bounds are
    ours, within what its six thrusters of 1.5 N can give.
    """
    inverse_mass = np.linalg.inv([[128.997, 0, 0], [0, 139.144, 0.592], [0, 0.592, 70.163]])
    damping = np.array([[85.147, 0, 0], [0, 667.224, 43.089], [0, 43.089, 276.112]])

    def derivative(x, u, w):
        cos, sin, (surge, sway, yaw) = np.cos(x[2]), np.sin(x[2]), x[3:]
        north, east = cos * surge - sin * sway, sin * surge + cos * sway
        return [north, east, yaw, *inverse_mass @ (u - damping @ x[3:])]

    return Case(
        advance=sampled(derivative, 0.5, 3),
        output=lambda x: x[:3],
        guess=(np.zeros(6), np.zeros(3)),
        start=(0, 0, 0),
        reference=(0.24, 0.1, 0.15),
        limit=0.2,
        u_bounds=((-3, -3, -2), (3, 3, 2)),
        noise_std=(0.002, 0.001, 0.0015),
        feedback=((5, 0, 0), (0, 20, 0), (0, 0, 10)),
        amplitude=(1.5, 1.5, 1),
        hold=10,
    )


def lane_change():
    """The steering rate in rad/s moves a car sideways at 15 m/s. Outputs: m, heading, steering.

    The single-track model of commonroad-vehicle-models 3.0.2 (Matthias Althoff and others), for its
    first vehicle. The angles' noise is ours.
    """
    speed, mass, inertia, front, rear = 15, 1225.888, 1538.853, 0.88392, 1.50876
    stiffness = 21.92 * 9.81 * mass / (front + rear)  # N/rad, per metre to the other axle

    def derivative(x, u, w):
        _, heading, steering, yaw, slip = x
        at_front = stiffness * rear * (steering - slip - front * yaw / speed)
        at_rear = stiffness * front * (rear * yaw / speed - slip)
        return [
            speed * np.sin(heading + slip),
            yaw,
            u[0],
            (front * at_front - rear * at_rear) / inertia,
            (at_front + at_rear) / (mass * speed) - yaw,
        ]

    return Case(
        advance=sampled(derivative, 0.1),
        output=lambda x: x[:3],
        guess=(np.zeros(5), [0]),
        start=(0,),
        reference=(4.2,),
        limit=3.5,
        u_bounds=(-0.4, 0.4),
        noise_std=(0.035, 0.002, 0.0005),
        feedback=(0.03, 1, 4),
        amplitude=0.1,
        hold=5,
    )


def flying_wing():
    """The elevator in rad and the throttle set the pitch in rad and the airspeed in m/s.

    The Skywalker X8 of PyFly 0.1.2 (Eivind Bøhn), at 100 Hz, with its wings level in still air.
    """
    mass, inertia, area, span, chord = 3.364, 0.1702, 0.75, 2.1, 0.75 / 2.1

    def derivative(x, u, w):
        pitch, rate, forward, down, elevator, slewing, throttle = x
        speed, attack = np.hypot(forward, down), np.arctan2(down, forward)
        cos, sin, pressure = np.cos(attack), np.sin(attack), 1.225 / 2 * speed**2
        attached = (1 + np.tanh(25 * (0.267 - attack))) * (1 + np.tanh(25 * (0.267 + attack))) / 4
        stalled = (1 - attached) * np.sign(attack) * sin**2
        linear, turning = 0.086736 + 4.020328 * attack, rate / (2 * speed)
        lift = attached * linear + 2 * stalled * cos + 3.87 * chord * turning + 0.278074 * elevator
        drag = 0.0102 + attached * linear**2 / (np.pi * 0.9935 * span / chord)
        drag = drag + 2 * stalled * sin + 0.063347 * elevator**2
        moment = attached * (0.018 - 0.2524 * attack) - 0.2168 * stalled
        moment = moment - 1.301237 * span * turning - 0.2292 * elevator
        wake = speed + throttle * (37.42 - speed)
        thrust = 1.225 / 2 * 0.101788 * 0.248 * wake * (wake - speed)
        along = thrust + pressure * area * (lift * sin - drag * cos)
        across = -pressure * area * (lift * cos + drag * sin)
        return [
            rate,
            pressure * area * chord * moment / inertia,
            along / mass - 9.81 * np.sin(pitch) - rate * down,
            across / mass + 9.81 * np.cos(pitch) + rate * forward,
            np.clip(slewing, -3.4907, 3.4907),
            100**2 * (u[0] - elevator) - 2 * 1.71 * 100 * slewing,
            (u[1] - throttle) / 0.2,
        ]

    return Case(
        advance=sampled(derivative, 0.01),
        output=lambda x: np.array([x[0], np.hypot(x[2], x[3])]),
        guess=([0.05, 0, 18, 0.5, 0.04, 0, 0.3], [0.04, 0.3]),
        start=(0.05, 18),
        reference=(0.17, 20),
        limit=0.15,
        u_bounds=((np.radians(-30), 0), (np.radians(35), 1)),
        noise_std=(0.001, 0.02),
        amplitude=(0.02, 0.25),
        hold=30,
        samples=3000,
        steps=1000,
    )
