"""The joint estimator: renewable estimation of all levels as one system. See docs/method.md."""

from survstream.stats.joint.estimator import Increment, Joint, WarmUp

__all__ = ["Increment", "Joint", "WarmUp"]
