import numpy as np
import pytest

from survstream import InputError, OnlineCQR
from tests.support.registry import ORDERS, Registry, deliver
from tests.support.scenarios import NORMAL, TAUS, distance, single_fit

REGISTRY = Registry.simulate(24_000, np.random.default_rng(0))


@pytest.mark.parametrize("order", ORDERS)
def test_kept_records_give_the_single_fit_in_any_order(order):
    model = OnlineCQR(TAUS, keep_records=True, warmup=2000)
    for look, known in enumerate(deliver(REGISTRY, order, model, size=2000)):
        fit = model.estimate(refit=False)
        if look % 4 == 3:
            assert distance(fit, single_fit(known)) < 0.35
    fit = model.estimate()
    assert (fit.exact, fit.exactness.moved, fit.n_records) == (True, 0, 24_000)
    np.testing.assert_array_equal(fit.beta, single_fit(known).beta)


def test_sums_alone_say_how_far_they_have_moved_and_when_that_matters():
    steady = OnlineCQR(TAUS)
    first, *later = NORMAL.sample(60_000, np.random.default_rng(1)).batches(5000)
    start = steady.update(*first).estimate()
    for batch in later:
        fit = steady.update(*batch).estimate()
        assert (fit.exact, fit.exactness.refit_due) == (False, False)
    assert start.exact
    assert fit.exactness.changes == 55_000
    assert fit.exactness.moved == pytest.approx(distance(start, fit))

    model = OnlineCQR(TAUS)
    *_, known = deliver(REGISTRY, "the dead first", model)
    assert distance(model.estimate(), single_fit(known)) > 1
    assert model.estimate().exactness.refit_due


def test_kept_records_catch_a_wrong_retraction_after_the_warm_up():
    held, other = NORMAL.sample(2010, np.random.default_rng(2)).batches(2000)
    model = OnlineCQR(TAUS, keep_records=True, warmup=500).update(*held)
    with pytest.raises(InputError, match=r"10 of the records .* never given"):
        model.amend(other, held.take(slice(10)))
    np.testing.assert_array_equal(model.estimate().beta, single_fit(held).beta)
    with pytest.raises(InputError, match="needs 'joint'"):
        OnlineCQR(TAUS, "mm", keep_records=True)
