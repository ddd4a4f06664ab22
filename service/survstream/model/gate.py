"""The one gate that a fit passes before anyone may see it."""

from itertools import product

import numpy as np

from survstream.records.spec import ModelSpec
from survstream.records.spec.release import ReleaseRules
from survstream.stats.answers.fit import Fit
from survstream.stats.limits import INTERCEPT


class Gate:
    """Without rules it is open."""

    def __init__(self, spec: ModelSpec, rules: ReleaseRules | None) -> None:
        self.spec, self.rules = spec, rules
        self.stored_rules = rules.model_dump() if rules else None

    def admits(self, n_records: float, n_events: float) -> bool:
        rules = self.rules
        return not rules or (n_records >= rules.min_cases and n_events >= rules.min_events)

    def screen(self, fit: Fit) -> Fit:
        """The fit of an admitted stratum, without the terms of its small groups."""
        if not self.rules:
            return fit
        terms = self._small_terms(fit)
        covariates = {name for name, own in self.spec.categories.items() if terms & set(own)}
        why = f"it describes a group with {self.rules.shortfall}, which [release] withholds"
        return fit.withholding(terms, covariates, why)

    def _small_terms(self, fit: Fit) -> set[str]:
        """A term goes if its own group is small, or the group that it is compared with."""
        if fit.totals is None:  # it holds no records
            return set()
        totals = dict(zip(fit.terms, fit.totals.T.round(), strict=True))
        products = {frozenset(pair): term for term, pair in self.spec.parents.items()}
        categories, small = list(self.spec.categories.values()), set[str]()
        for first, second in product(categories, [[], *categories]):
            pairs = [[products.get(frozenset([a, b])) for b in second] for a in first]
            if not all(map(all, pairs)):
                continue
            names = np.array(
                [[INTERCEPT, *second], *([a, *r] for a, r in zip(first, pairs, strict=True))]
            )
            cells = np.array([[totals[name] for name in row] for row in names])
            cells[0] -= cells[1:].sum(axis=0)  # a reference level has what the others leave
            cells[:, 0] -= cells[:, 1:].sum(axis=1)
            for i, j in np.ndindex(names.shape):
                if not self.admits(*cells[i, j]):
                    small.update(names[i or slice(None), j or slice(None)].ravel().tolist())
        return small | {term for term, pair in self.spec.parents.items() if small & set(pair)}
