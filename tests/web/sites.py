"""A registry of four sites in months, of which one is too small to release."""

import numpy as np

SIZES = {"Colon": 3000, "Lung": 1500, "<b>Skin/other": 400, "Eye": 13}
SURGERY = {"Colon": 0.8, "Lung": 0.3, "<b>Skin/other": 0.0, "Eye": 0.0}  # on log time
MODEL = {
    "by": "site",
    "tau_max": 0.7,
    "tau_step": 0.02,
    "time": {"unit": "months"},
    "covariates": {"age": {"centre": 65, "scale": 10}, "surgery": {"levels": ["No", "Yes"]}},
}


def site_cases(site, count, seed=0):
    """Log months is 3.5 + a standard normal, less 0.3 a decade. In the colon, age also bends."""
    random = np.random.default_rng([seed, *site.encode()])
    age, surgery = random.normal(65, 10, count).round(), random.random(count) < 0.5
    decades = (age - 65) / 10
    centre = 3.5 - 0.3 * decades + SURGERY[site] * surgery - 0.2 * (site == "Colon") * decades**2
    months, end = np.exp(centre + random.standard_normal(count)), random.uniform(60, 400, count)
    return [
        {
            "case_id": f"{site}-{seed}-{i}",
            "time": float(min(months[i], end[i])),
            "event": bool(months[i] <= end[i]),
            "covariates": {
                "site": site,
                "age": float(age[i]),
                "surgery": "Yes" if surgery[i] else "No",
            },
        }
        for i in range(count)
    ]


def all_sites():
    cases = [case for site, size in SIZES.items() for case in site_cases(site, size)]
    return [cases[i] for i in np.random.default_rng(0).permutation(len(cases))]
