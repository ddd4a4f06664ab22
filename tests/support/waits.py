"""What a service has published once it has nothing left to do."""

from tests.support.rig import eventually


def newest(rig):
    """The last estimate of each stratum, by its values, once all that is committed is sent."""
    eventually(lambda: not rig.redis.xlen(rig.key.replace("state", "outbox")))
    return {"/".join(one["stratum"].values()): one for one in rig.estimates()}


def at_rest(rig, n_records):
    """The exact estimate of that many records."""

    def settled():
        last = newest(rig).get("")
        return last and last["exact"] and last["n_records"] == n_records and last

    return eventually(settled, lambda: "\n".join(one.log[-2000:] for one in rig.services))
