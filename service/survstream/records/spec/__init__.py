"""The sections of the configuration that say what a record means."""

from survstream.records.spec.covariates import CovariateSpec
from survstream.records.spec.fields import Code, Codes, EventSpec, FieldSpec, Section, TimeSpec
from survstream.records.spec.model import Interval, ModelSpec

__all__ = [
    "Code", "Codes", "CovariateSpec", "EventSpec", "FieldSpec", "Interval", "ModelSpec", "Section",
    "TimeSpec",
]  # fmt: skip
