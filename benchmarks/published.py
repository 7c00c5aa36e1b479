"""Figures from the tables of "Triply Robust Panel Estimators" (Athey, Imbens, Qu, Viviano)."""

from __future__ import annotations

ESTIMATORS = ("trop", "sdid", "sc", "did", "mc", "difp")

# name: (file, outcome, unit, the policy behind the assignment)
PANELS = {
    "CPS log wage": ("cps", "log_wage", "state", "min_wage"),
    "CPS unemployment": ("cps", "urate", "state", "min_wage"),
    "Penn": ("penn", "log_gdp", "country", "dem"),
    "Germany": ("germany", "log(gdp)", "country", None),
    "Basque": ("basque", "gdpcap", "region", None),
    "Smoking": ("prop99", "packs", "state", None),
    "Boatlift": ("boatlift", "log_wage", "city", None),
}

# (panel, assignment or policy): RMSE relative to the best, in the order of ESTIMATORS
TABLE_1 = {
    ("CPS log wage", "min_wage"): (1.00, 1.14, 1.44, 1.91, 1.26, 1.22),
    ("CPS unemployment", "min_wage"): (1.00, 1.05, 1.11, 1.89, 1.10, 1.09),
    ("CPS hours", "min_wage"): (1.00, 1.19, 1.22, 1.25, 1.11, 1.20),
    ("CPS log wage", "open_carry"): (1.00, 1.15, 1.13, 2.04, 1.33, 1.32),
    ("CPS log wage", "abort_ban"): (1.00, 1.14, 1.43, 1.99, 1.25, 1.24),
    ("CPS log wage", "random"): (1.00, 1.12, 1.10, 1.95, 1.24, 1.17),
    ("Penn", "dem"): (1.00, 1.44, 1.59, 7.85, 1.76, 1.54),
    ("Penn", "educ"): (1.00, 1.51, 2.10, 6.90, 1.60, 1.57),
    ("Penn", "random"): (1.00, 1.32, 1.51, 4.31, 1.41, 1.50),
    ("Germany", "random"): (1.00, 1.46, 2.82, 3.58, 1.56, 2.46),
    ("Germany", "synthetic"): (1.00, 1.79, 5.82, 7.58, 1.93, 4.72),
    ("Germany", "actual"): (1.00, 1.13, 1.82, 5.17, 1.27, 1.89),
    ("Basque", "random"): (1.00, 1.02, 4.55, 9.11, 1.70, 2.47),
    ("Basque", "synthetic"): (1.00, 1.55, 2.11, 3.05, 1.30, 1.66),
    ("Basque", "actual"): (1.00, 1.35, 2.79, 1.25, 3.02, 2.94),
    ("Smoking", "random"): (1.00, 1.22, 1.48, 2.16, 1.14, 1.45),
    ("Smoking", "synthetic"): (1.00, 1.28, 1.93, 2.88, 1.44, 1.41),
    ("Smoking", "actual"): (1.00, 1.04, 1.72, 2.18, 1.27, 1.30),
    ("Boatlift", "random"): (1.00, 1.34, 1.62, 1.35, 1.04, 1.62),
    ("Boatlift", "synthetic"): (1.00, 1.50, 1.31, 1.46, 1.12, 1.58),
    ("Boatlift", "actual"): (1.24, 1.93, 1.00, 1.35, 1.17, 2.07),
}

DESCRIPTORS = {  # additive, interactive, noise, ar1, ar2
    "CPS log wage": (0.992, 0.100, 0.098, 0.010, -0.057),
    "CPS unemployment": (0.770, 0.400, 0.604, 0.039, 0.011),
    "Penn": (0.972, 0.229, 0.069, 0.913, -0.221),
    "Germany": (0.994, 0.108, 0.032, 0.840, -0.200),
    "Basque": (0.986, 0.167, 0.037, 1.228, -0.577),
    "Smoking": (0.935, 0.337, 0.166, 0.506, -0.058),
    "Boatlift": (0.913, 0.344, 0.276, 0.031, -0.087),
}

# Here and in Table 3: (λ_unit, λ_time, λ_nn), and the RMSE of each of ESTIMATORS.
TABLE_2 = {
    "CPS log wage": ((0, 0.1, 0.9), (0.025, 0.029, 0.037, 0.049, 0.032, 0.032)),
    "CPS unemployment": ((1.6, 0.35, 0.011), (0.203, 0.214, 0.226, 0.384, 0.224, 0.221)),
    "Penn": ((0.3, 0.4, 0.006), (0.023, 0.036, 0.040, 0.198, 0.045, 0.039)),
    "Germany": ((1.2, 0.2, 0.011), (0.025, 0.037, 0.065, 0.073, 0.032, 0.038)),
    "Basque": ((0, 0.35, 0.006), (0.041, 0.070, 0.109, 0.145, 0.069, 0.082)),
    "Smoking": ((0.25, 0.4, 0.011), (0.085, 0.108, 0.132, 0.192, 0.102, 0.129)),
    "Boatlift": ((0.2, 0.2, 0.151), (0.115, 0.155, 0.187, 0.156, 0.121, 0.187)),
}
TABLE_2_ONE_CELL = {
    "CPS log wage": ((0, 0.2, 0.105), (0.111, 0.121, 0.127, 0.156, 0.123, 0.121)),
    "CPS unemployment": ((2, 0.03, 0.325), (0.637, 0.713, 0.688, 0.629, 0.701, 0.666)),
    "Penn": ((1.8, 4.4, 0.01), (0.052, 0.056, 0.116, 0.294, 0.059, 0.083)),
    "Germany": ((0.1, 3.8, 0.01), (0.037, 0.044, 0.105, 0.136, 0.056, 0.076)),
    "Basque": ((0.3, 0.2, 0.006), (0.039, 0.033, 0.180, 0.333, 0.055, 0.072)),
    "Smoking": ((0.5, 0.5, 0.0163), (0.200, 0.190, 0.279, 0.464, 0.208, 0.218)),
    "Boatlift": ((0.1, 0.4, 0.2014), (0.324, 0.362, 0.394, 0.494, 0.351, 0.363)),
}

SHUT_DOWNS = {
    "no autocorrelation": {"autocorrelation": False},
    "no interactive part": {"interactive": False},
    "no additive part": {"additive": False},
    "only noise": {"interactive": False, "additive": False},
}
TABLE_3 = {  # in the order of SHUT_DOWNS
    "CPS log wage": (
        ((0.7, 0.25, 0.6), (0.027, 0.029, 0.037, 0.049, 0.033, 0.032)),
        ((0.1, 0.025, 0.121), (0.015, 0.018, 0.018, 0.013, 0.015, 0.017)),
        ((1.4, 0.25, 0.301), (0.026, 0.029, 0.022, 0.049, 0.032, 0.032)),
        ((1.8, 0.005, 0.4), (0.015, 0.018, 0.014, 0.013, 0.015, 0.017)),
    ),
    "Penn": (
        ((0.2, 0.3, 0.016), (0.027, 0.030, 0.033, 0.197, 0.046, 0.033)),
        ((0, 0.12, 0.051), (0.015, 0.016, 0.019, 0.016, 0.014, 0.018)),
        ((1.6, 0.2, 0.041), (0.028, 0.036, 0.028, 0.198, 0.046, 0.039)),
        ((2, 0.1, 0.142), (0.015, 0.016, 0.016, 0.016, 0.014, 0.018)),
    ),
}

TABLE_4 = {  # RMSE of fixed effects, with one more factor, and the share of units rejected
    "CPS log wage": (0.13, 0.10, 0.76),
    "CPS unemployment": (0.70, 0.62, 0.58),
    "Penn": (0.25, 0.11, 0.91),
    "Germany": (0.14, 0.06, 0.88),
    "Basque": (0.19, 0.08, 1.00),
    "Smoking": (0.37, 0.20, 0.79),
    "Boatlift": (0.48, 0.39, 0.66),
}

TABLE_5 = {  # the components that are off: RMSE relative to TROP, in the order of PANELS
    ("nn",): (1.00, 1.21, 1.65, 1.48, 1.85, 1.46, 1.55),
    ("unit",): (1.00, 1.10, 1.04, 1.00, 1.00, 1.04, 1.00),
    ("time",): (1.28, 1.11, 1.91, 1.28, 1.51, 1.20, 1.05),
    ("unit", "time"): (1.28, 1.10, 1.91, 1.28, 1.51, 1.20, 1.05),
    ("unit", "nn"): (1.00, 1.22, 1.70, 1.48, 1.85, 1.46, 1.55),
    ("time", "nn"): (1.92, 1.78, 5.35, 2.84, 3.54, 2.26, 1.36),
    ("unit", "time", "nn"): (1.96, 1.89, 8.61, 2.92, 3.54, 2.26, 1.36),
}

TABLE_6 = {  # weight on the closest 5 periods, the closest 5 units, and the closest half
    "CPS log wage": (0.56, 0.13, 0.59),
    "CPS unemployment": (0.66, 0.23, 0.67),
    "Penn": (0.70, 0.06, 0.59),
    "Germany": (0.50, 0.37, 0.55),
    "Basque": (0.66, 0.28, 0.50),
    "Smoking": (0.70, 0.15, 0.56),
    "Boatlift": (0.51, 0.13, 0.54),
}
