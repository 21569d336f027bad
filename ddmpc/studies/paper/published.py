"""The paper's three tables. They are printed beside the results and play no part in them."""

REGIONS = ("CR-MB", "CR-Sub", "CR-SMM", "CR-WD")
VARIANCES = (0.1, 0.5, 1.0)

# By confidence and predictor, the coverage in percent of each of REGIONS, at a variance of 0.1.
COVERAGE = {
    (0.95, "Sub"): (97.1, 98.7, 98.4, 98.7),
    (0.95, "SMM"): (96.8, 97.4, 97.3, 97.3),
    (0.95, "MSE-SMM"): (95.2, 96.4, 96.2, 96.4),
    (0.99, "Sub"): (99.3, 100.0, 99.8, 99.9),
    (0.99, "SMM"): (99.2, 99.7, 99.7, 99.7),
    (0.99, "MSE-SMM"): (99.0, 99.3, 99.2, 99.3),
}

# By variance and predictor, the empirical MSE and then that estimated by each data-driven region.
ESTIMATED_MSE = {
    (0.1, "Sub"): (0.115, 0.153, 0.149, 0.152),
    (0.1, "SMM"): (0.099, 0.142, 0.137, 0.140),
    (0.1, "MSE-SMM"): (0.096, 0.136, 0.131, 0.134),
    (1.0, "Sub"): (1.106, 1.529, 1.485, 1.511),
    (1.0, "SMM"): (0.915, 1.391, 1.344, 1.372),
    (1.0, "MSE-SMM"): (0.897, 1.335, 1.286, 1.317),
}

# By predictor, the empirical MSE at each of VARIANCES.
EMPIRICAL_MSE = {
    "Sub": (0.115, 0.558, 1.106),
    "SMM": (0.099, 0.476, 0.915),
    "WD": (0.113, 0.548, 1.091),
    "MSE-MB": (0.094, 0.435, 0.833),
    "MSE-Sub": (0.097, 0.464, 0.908),
    "MSE-SMM": (0.096, 0.460, 0.897),
    "MSE-WD": (0.097, 0.462, 0.902),
}
