"""The benchmark plants: each function returns the keywords of its `LTIEnv`.

The figures are as quoted in the public repositories named; they are not checked against the papers.
"""

from typing import Any

import numpy as np

from ddmpc.envs.disturbances import Weather


def four_tank() -> dict[str, Any]:
    """Linearised tanks of Berberich et al. (2021), from pavelacamposp/direct_data_driven_mpc."""
    return {
        "A": [
            [0.921, 0, 0.041, 0],
            [0, 0.918, 0, 0.033],
            [0, 0, 0.924, 0],
            [0, 0, 0, 0.937],
        ],
        "B": [
            [0.017, 0.001],
            [0.001, 0.023],
            [0, 0.061],
            [0.072, 0],
        ],
        "C": [
            [1, 0, 0, 0],
            [0, 1, 0, 0],
        ],
        "input_names": ("pump 1", "pump 2"),
        "output_names": ("level 1", "level 2"),
    }


def flexible_transmission() -> dict[str, Any]:
    """Three pulleys on elastic belts, from rssalessio/PyDeePC, which credits Campi et al."""
    return {
        "A": [
            [1.41833, -1.58939, 1.31608, -0.88642],
            [1, 0, 0, 0],
            [0, 1, 0, 0],
            [0, 0, 1, 0],
        ],
        "B": [
            [1],
            [0],
            [0],
            [0],
        ],
        "C": [
            [0, 0, 0.28261, 0.50666],
        ],
        "sample_time": 0.05,
        "input_names": ("motor angle",),
        "output_names": ("load angle",),
    }


def g1() -> dict[str, Any]:
    """Equation (33) of Yin, Iannelli and Smith, "Data-Driven Prediction with Stochastic Data".

    G₁(z) = 0.1059 (0.1 z⁴ + z³ + 0.5 z²) / (z⁴ − 2.2 z³ + 2.42 z² − 1.87 z + 0.7225)
    """
    numerator = 0.1059 * np.array([0.1, 1, 0.5, 0, 0])
    denominator = np.array([1, -2.2, 2.42, -1.87, 0.7225])
    return {
        "A": np.vstack([-denominator[1:], np.eye(3, 4)]),
        "B": np.eye(4, 1),
        "C": numerator[1:] - numerator[0] * denominator[1:],
        "D": numerator[0],
    }


def triple_mass_spring() -> dict[str, Any]:
    """Three discs on springs, of Fiedler and Lucia (ECC 2021), from 4flixt/DeePC_Perspective.

    The sample time is inferred from the matrices.
    """
    A = [
        [0.8850185037, 0.05616362022, 0.0006426360517, 0.09465699035,
         0.001891130375, 1.288951794e-05, 0.01029214235, 1.069747695e-06],
        [0.05606023842, 0.8785226494, 0.06414859255, 0.001891130375,
         0.09416421304, 0.00216083197, 0.000171706524, 0.0002081220684],
        [0.000641467402, 0.0640708026, 0.8739064554, 1.288951794e-05,
         0.00216083197, 0.09384316549, 1.008779557e-06, 0.01083202608],
        [-2.231320402, 1.071238013, 0.02529675819, 0.8564951972,
         0.0554903778, 0.0006375833606, 0.1054075557, 5.68653252e-05],
        [1.068204539, -2.338029832, 1.219690368, 0.0554903778,
         0.8450001896, 0.06330154641, 0.005497697035, 0.006654368426],
        [0.02523895064, 1.217411512, -2.435655869, 0.0006375833606,
         0.06330154641, 0.8371199345, 5.362439932e-05, 0.1096482956],
        [0, 0, 0, 0,
         0, 0, 4.539992976e-05, 0],
        [0, 0, 0, 0,
         0, 0, 0, 4.539992976e-05],
    ]  # fmt: skip
    return {
        "A": A,
        "B": [
            [0.04788034785, 1.680129652e-06],
            [0.0004015770724, 0.0004871139702],
            [1.584374011e-06, 0.05054665541],
            [1.029214235, 0.0001069747695],
            [0.0171706524, 0.02081220684],
            [0.0001008779557, 1.083202608],
            [0.9999546001, 0],
            [0, 0.9999546001],
        ],
        "C": np.eye(3, 8),
        "sample_time": 0.1,
        "input_names": ("motor 1", "motor 2"),
        "output_names": ("angle 1", "angle 2", "angle 3"),
    }


def boeing_747() -> dict[str, Any]:
    """Longitudinal flight, with a barely damped slow mode, from SebsDevLab/Scenario-DeePC."""
    return {
        "A": [
            [0.9997, 0.0038, -0.0001, -0.0322],
            [-0.0056, 0.9648, 0.7446, 0.0001],
            [0.002, -0.0097, 0.9543, 0],
            [0.0001, -0.0005, 0.0978, 1],
        ],
        "B": [
            [0.001, 0.1],
            [-0.0615, 0.0183],
            [-0.1133, 0.0586],
            [-0.0057, 0.0029],
        ],
        "C": [
            [1, 0, 0, 0],
            [0, -1, 0, 7.74],
        ],
        "sample_time": 0.1,
        "input_names": ("elevator", "throttle"),
        "output_names": ("airspeed", "climb rate"),
    }


def wood_berry() -> dict[str, Any]:
    """Wood and Berry's distillation column, from RuiNian7319/Woodberry_Distillation.

    G_ij(s) = K_ij exp(−L_ij s) / (τ_ij s + 1) in minutes, held and sampled once a minute. The
    states are the four lags, then the last 7 values of input 0 and the last 3 of input 1.
    """
    gains = np.array([12.8, -18.9, 6.6, -19.4])
    poles = np.exp(-1 / np.array([16.7, 21, 10.9, 14.4]))
    delays = np.array([1, 3, 7, 3])
    newest = np.array([4, 11])
    A, B = np.eye(14, k=-1), np.zeros((14, 2))
    A[:4] = A[newest] = 0
    A[:4, :4] = np.diag(poles)
    A[range(4), np.tile(newest, 2) + delays - 1] = gains * (1 - poles)
    B[newest, range(2)] = 1
    return {
        "A": A,
        "B": B,
        "C": np.repeat(np.eye(2, 7), 2, axis=1),
        "sample_time": 60.0,
        "input_names": ("reflux", "steam"),
        "output_names": ("top purity", "bottom purity"),
    }


def building() -> dict[str, Any]:
    """Four heated rooms, in °C and kW, from 4flixt/2023_Stochastic_MSM, held and sampled hourly.

    The ambient temperature follows the weather, a measured disturbance of our own making, with a
    lag of five hours.
    """
    rooms = range(1, 5)
    return {
        "A": [
            [0.7374963231, 0.1206669185, 0.1145130086, 0.006509031341, 0.01884311815],
            [0.05484859932, 0.8693591508, 0.005117982005, 0.05407179916, 0.01505414472],
            [0.07157063037, 0.007037225257, 0.8641890535, 0.03910773945, 0.01640296051],
            [0.003616128523, 0.06608775453, 0.03476243507, 0.872192948, 0.02113545751],
            [0, 0, 0, 0, 0.8187307531],
        ],
        "B": [
            [0.06194098196, 0.002129441433, 0.002782408352, 9.123306663e-05, 0.001971600332],
            [0.002129441433, 0.0305033734, 8.052874347e-05, 0.001132896868, 0.001548324029],
            [0.002782408352, 8.052874347e-05, 0.04182205838, 0.0008192352967, 0.001692390896],
            [9.123306663e-05, 0.001132896868, 0.0008192352967, 0.03736536894, 0.002205276326],
            [0, 0, 0, 0, 0.1812692469],
        ],
        "C": np.eye(5),
        "sample_time": 3600.0,
        "initial_state": [21, 21, 21, 21, 10],
        "measured_disturbance": Weather(),
        "input_names": (*(f"heating {room}" for room in rooms), "weather"),
        "output_names": (*(f"room {room}" for room in rooms), "ambient"),
    }


def batch_reactor() -> dict[str, Any]:
    """Walsh and Ye's unstable reactor (COMPleib REA1), as discretised by De Persis and Tesi."""
    return {
        "A": [
            [1.178, 0.001, 0.511, -0.403],
            [-0.051, 0.661, -0.011, 0.061],
            [0.076, 0.335, 0.56, 0.382],
            [0, 0.335, 0.089, 0.849],
        ],
        "B": [
            [0.004, -0.087],
            [0.467, 0.001],
            [0.213, -0.235],
            [0.213, -0.016],
        ],
        "C": [
            [1, 0, 1, -1],
            [0, 1, 0, 0],
        ],
        "sample_time": 0.1,
    }
