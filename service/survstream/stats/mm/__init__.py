"""The published online estimator (Deng, Li, Sun and Zhang, arXiv:2507.15696)."""

from survstream.stats.mm.estimator import MIN_EVENTS_PER_TERM, MIN_RECORDS, MM, BatchFit, Summary

__all__ = ["MIN_EVENTS_PER_TERM", "MIN_RECORDS", "MM", "BatchFit", "Summary"]
