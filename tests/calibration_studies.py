"""The published calibration studies, shared by the tests and the benchmarks."""

import numpy as np

from mltorch import numpy as ml
from tests.simulated import calibration_set

# Andrews (1997), Table 5.2: RMSECV in mM of Co, Cr and Ni, for 1 to 6 components. A star leaves
# out scores, and W scales by the pooled sd.
TABLE_5_2 = {
    "MLPCR": "10.68 6.34 .32 .32 .19 .17  3.07 3.11 .11 .11 .07 .07  24.35 17.98 .38 .37 .33 .33",
    "MLPCR*": "10.67 6.30 .32 .32 .17 .16  3.07 3.09 .11 .11 .07 .07  24.37 17.93 .38 .37 .33 .32",
    "MLLRR": "10.89 7.08 .33 .17 .16 .16  3.47 3.43 .11 .07 .07 .07  24.48 16.00 .38 .35 .35 .36",
    "PCR": "11.53 8.47 8.39 8.94 6.07 2.62  3.51 3.11 3.15 3.29 2.44 .85 "
    "20.69 11.51 11.73 12.42 8.03 3.44",
    "PCR*": "11.53 8.42 8.27 8.33 5.80 2.46  3.50 3.11 3.11 3.09 2.33 .79 "
    "20.69 11.48 11.57 11.53 7.63 3.18",
    "PLS": "11.58 9.43 1.72 1.49 .63 .60  3.55 2.87 .79 .58 .46 .42  20.41 8.83 2.35 1.09 .97 .70",
    "WPCR": "10.14 5.40 .32 .29 .20 .16  3.08 3.02 .11 .10 .08 .07  25.36 19.76 .42 .36 .34 .32",
    "WPLS": "10.14 5.43 .32 .29 .23 .16  3.08 3.03 .11 .10 .08 .07  25.37 19.85 .42 .37 .36 .32",
}


def published(name):
    return np.array(TABLE_5_2[name].split(), float).reshape(3, 6).T


def metal_ions(data):
    """X, sd and mM as in the thesis: two offset spectra dropped, and 350 to 650 nm."""
    rows = np.delete(np.arange(130), data["offset_rows"])
    X, mixture = data["X"][rows][:, data["wavelength_nm"] >= 350], data["mixture"][rows]
    sd = np.array([X[mixture == each].std(0, ddof=1) for each in mixture])
    return X, sd, 1000 * data["conc_M"][rows]


def table_5_2(name, X, sd, y, ranks=range(1, 7), **more):
    method = name.lower().strip("w*")
    settings = {
        "sd": sd,
        "fit_intercept": False,
        "leave_out": "scores" if "*" in name else "samples",
    } | more
    settings |= {"scale": "pooled"} if "W" in name else {}
    settings |= {"y_sd": 0.01} if method == "mllrr" else {}  # the thesis does not give its own
    return ml.cross_validate(X, y, ranks, method, **settings).rmsecv


def simulated_errors(number, level, n_draws):
    """Mean RMSEP of components 1 and 2, as in Figures 5.3 to 5.5. PLS gets its best rank."""
    errors = {}
    for rng in map(np.random.default_rng, range(n_draws)):
        (X, sd, y, y_sd), (new, new_sd, truth) = calibration_set(number, level, rng)
        given = {"sd": sd, "fit_intercept": False}
        models = {
            "PCR": ml.pcr(X, y, 3, **given),
            "WPCR": ml.pcr(X, y, 3, scale="pooled", **given),
            "MLPCR": ml.mlpcr(X, y, 3, **given),
            "MLLRR": ml.mllrr(X, y, 3, y_sd=y_sd, **given),
        }
        for name, model in models.items():
            errors.setdefault(name, []).append([model.rmsep(new, truth, sd=new_sd)[:2]])
        by_rank = [
            [ml.pls(X, y[:, a], rank, **given).rmsep(new, truth[:, a]) for a in (0, 1)]
            for rank in (3, 4, 5)
        ]
        errors.setdefault("PLS", []).append(by_rank)
    return {name: np.mean(each, 0).min(0) for name, each in errors.items()}


def quarry_agreement(data, is_censored):
    """The share of quarry samples that lie nearest their own quarry's mean on two components."""
    X, quarry = data["X"].astype(float), data["quarry"]
    if is_censored:
        X[np.arange(75), np.arange(75) % 10] = np.nan
    scores, quarry = ml.mlpca(X, 2).scores[quarry > 0], quarry[quarry > 0] - 1
    means = np.array([scores[quarry == each].mean(0) for each in range(4)])
    return np.mean(np.linalg.norm(scores[:, None] - means, axis=2).argmin(1) == quarry)


def corn_errors(data):
    """RMSEP on instrument mp5 of every fourth sample, with m5 as the primary. Ranks are by CV."""
    is_new = np.arange(80) % 4 == 3
    first, second, y = (data[name][~is_new] for name in ("X_m5", "X_mp5", "properties"))

    def best(X):
        found = ml.cross_validate(X, y, range(1, 13), "pls", folds=5, scale=True)
        return found.models[found.rank]

    primary, new, truth = best(first), data["X_mp5"][is_new], data["properties"][is_new]
    errors = {"no transfer": primary.rmsep(new, truth)}
    for count in 5, 10:
        rows = ml.kennard_stone(first, count)
        link = ml.transfer(first, second[rows], count - 1, standards=rows)
        errors[f"{count} standards"] = primary.rmsep(link.to_primary(new), truth)
        for rank in 1, 2:
            carried = ml.pds(second[rows], first[rows], 5, rank).to_primary(new)
            errors[f"PDS of rank {rank}, {count} standards"] = primary.rmsep(carried, truth)
    return errors | {
        "full recalibration": best(second).rmsep(new, truth),
        "the mean alone": np.sqrt(np.mean((truth - y.mean(0)) ** 2, 0)),
    }


PEARSON = {
    "x": [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4],
    "y": [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5],
    "x_sd": np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5,
    "y_sd": np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5,
}
GASOLINE = {
    "test": [1.1696, 0.2445, 0.2341, 0.3287, 0.2780],
    "left out": [1.357, 0.2966, 0.2524, 0.2476, 0.2398],
}
