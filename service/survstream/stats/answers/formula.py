"""A model's terms from a formula, through formulaic. The first batch fixes knots and levels."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from survstream.errors import DataWarning, InputError, needs_extra
from survstream.stats.answers import _formula_syntax as syntax
from survstream.stats.answers.contrasts import Spline
from survstream.stats.compiled import Array
from survstream.stats.inputs import broadcast, named_columns, numbers, require_aligned
from survstream.stats.limits import INTERCEPT

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


class Formula:
    """`learned` is all that the first batch fixed, as plain values."""

    def __init__(self, text: str, learned: dict[str, Any]) -> None:
        self.text, self.learned = text, learned

    @classmethod
    def learn(cls, text: str, X: Any) -> "Formula":
        formula, frame = parse(text), _as_frame(X, None)
        if trap := syntax.unlike_r(formula):
            raise InputError(trap)
        if lost := syntax.lost_power(text):
            warnings.warn(lost, DataWarning, stacklevel=4)
        coded, named = syntax.coded_columns(formula), syntax.columns_in(formula)
        used = [name for name in frame.columns if name in named]
        frame = _for_arithmetic(frame[used], coded)
        _warn_of_numbers_as_text(frame, coded)
        with _formulaic(text) as formulaic:
            spec = formulaic.ModelSpec(formula=formula, output="numpy", na_action="raise")
            spec = spec.get_model_matrix(frame, context=_context()).model_spec
        # formulaic would keep such a column's knots under a random name, and so lose them.
        if len({re.sub(r"\W", "_", name) for name in used}) < len(used) and spec.transform_state:
            raise InputError(f"two of {used} differ only in punctuation: rename one")
        levels = {
            factor: _plain(list(state["categories"]))
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        ranges = {
            name: np.quantile(frame[name], [0.01, 0.99]).tolist()
            for name in used
            if frame[name].dtype.kind in "iuf"
        }
        # The terms are made again from one row, which is nobody's record.
        typical = {name: _plain(frame[name].mode()[0]) for name in used}
        typical |= {n: _plain(frame[n].quantile(0.5, "lower")) for n in ranges}
        learned = {"transforms": _plain(spec.transform_state), "levels": levels}
        return cls(text, learned | {"ranges": ranges, "typical": typical})

    def __getstate__(self) -> dict[str, Any]:
        return {"text": self.text, "learned": self.learned}

    def columns(self, X: Any) -> dict[str, Array]:
        """Each term but the intercept, by name."""
        frame = self._frame(X)
        with _formulaic(self.text):
            matrix = np.asarray(self._spec.get_model_matrix(frame, context=_context()))
        return dict(zip(self._terms[1:], matrix.T[1:], strict=True))

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """For each covariate every term that involves it, and for each interaction its own."""
        groups: dict[str, list[str]] = {name: [] for name in self.learned["typical"]}
        for names, columns in self._parts():
            for name in [*names, *([" * ".join(names)] if len(names) > 1 else [])]:
                groups.setdefault(name, []).extend(self._terms[j] for j in columns)
        return groups

    def main_columns(self) -> dict[str, list[int]]:
        """For each covariate, the terms that involve no other."""
        main: dict[str, list[int]] = {}
        for names, columns in self._parts():
            if len(names) == 1:
                main.setdefault(names[0], []).extend(columns)
        return main

    def splines(self) -> dict[str, Spline]:
        """The numbers that have several terms of their own, across the first batch's range."""
        splines = {}
        for name, columns in self.main_columns().items():
            if len(columns) > 1 and name in self.learned["ranges"] and not self._is_category(name):
                (low, high), terms = self.learned["ranges"][name], [self._terms[j] for j in columns]
                splines[name] = Spline.between(low, high, terms, partial(self._varying, name))
        return splines

    def _varying(self, name: str, values: Array) -> Any:
        return self.columns(self.learned["typical"] | {name: values})

    @cached_property
    def _spec(self) -> Any:
        if trap := syntax.unlike_r(parse(self.text)):  # only a model that was saved gets so far
            warnings.warn(f"{trap}, and fit this model anew", DataWarning, stacklevel=2)
        with _formulaic(self.text) as formulaic:
            kind = formulaic.parser.types.Factor.Kind.CATEGORICAL
            spec = formulaic.ModelSpec(
                formula=parse(self.text),
                output="numpy",
                na_action="raise",
                transform_state=_restored(self.learned["transforms"]),
                encoder_state={
                    f: (kind, {"categories": v}) for f, v in self.learned["levels"].items()
                },
            )
            frame = self._frame(self.learned["typical"])
            return spec.get_model_matrix(frame, context=_context()).model_spec

    @cached_property
    def _coded(self) -> set[str]:
        return syntax.coded_columns(parse(self.text)) | set(self.learned["levels"])

    @property
    def _terms(self) -> list[str]:
        return [INTERCEPT, *self._spec.column_names[1:]]

    def _is_category(self, name: str) -> bool:
        variables = self._spec.factor_variables
        return any(name in variables[f] for f in variables if f.expr in self.learned["levels"])

    def _parts(self) -> Iterator[tuple[list[str], list[int]]]:
        for term, columns in list(self._spec.term_indices.items())[1:]:
            yield (
                [n for n in self.learned["typical"] if n in self._spec.term_variables[term]],
                columns,
            )

    def _frame(self, X: Any) -> Any:
        frame = _for_arithmetic(_as_frame(X, list(self.learned["typical"])), self._coded)
        for name in frame.columns.intersection(list(self.learned["levels"])):
            known, values = self.learned["levels"][name], frame[name].astype(object)
            if len(unknown := values[~values.isin(known)]):
                raise InputError(
                    f"{name!r} has {unknown.iloc[0]!r}, which is none of its levels {known}: give "
                    f"them all at the start, as in C({name}, levels=[...])"
                )
            frame[name] = values.astype("category").cat.set_categories(known)
        return frame


def parse(text: str) -> Any:
    with _formulaic(text) as formulaic:
        if not isinstance(text, str):
            raise InputError(f"formula must be a text such as 'age + sex', not {text!r}")
        formula = formulaic.Formula(syntax.with_dotted_names_quoted(text.strip().removeprefix("~")))
    if not isinstance(formula, formulaic.SimpleFormula):
        raise InputError("a formula has only its right-hand side: time and event go to update")
    if not len(formula) or formula[0] != "1":
        raise InputError("the model always has an intercept: take the 0 or -1 out of the formula")
    syntax.require_plain(formula)
    return formula


def _as_frame(X: Any, wanted: list[str] | None) -> Any:
    import pandas

    is_profile = hasattr(X, "keys") and not hasattr(X, "columns")
    columns = broadcast(dict(X)) if is_profile else named_columns(X)
    if columns is None:
        raise InputError("with a formula, X is a data frame or a mapping from names to values")
    if absent := [name for name in wanted or () if name not in columns]:
        raise InputError(f"the formula needs {absent[0]!r}, but there are only {list(columns)}")
    require_aligned(columns)
    series = {}
    for name in columns if wanted is None else wanted:
        column = columns[name]
        column = pandas.Series(column.to_pandas() if hasattr(column, "to_pandas") else column)
        is_duration = column.dtype.kind == "m"
        series[name] = numbers(column, name) if is_duration else column.reset_index(drop=True)
    return pandas.DataFrame(series)


def _for_arithmetic(frame: Any, coded: set[str]) -> Any:
    """Numbers as floats: a small integer would overflow, and a Decimal would be a category."""
    from pandas.api.types import infer_dtype

    made = {}
    for name, column in frame.items():
        kind = infer_dtype(column)
        if name not in coded and kind in _NUMBER_KINDS:
            made[name] = column.to_numpy(np.float64, na_value=np.nan)
        elif kind == "integer" and not column.hasnans:
            made[name] = column.to_numpy(np.int64)
        elif kind == "string" and column.dtype != object:  # formulaic takes these for numbers
            made[name] = column.astype(object)
    return frame.assign(**made)


def _warn_of_numbers_as_text(frame: Any, coded: set[str]) -> None:
    import pandas

    for name, column in frame.items():
        if name not in coded and column.dtype.kind in "OU" and column.dtype != "category":
            texts = column.drop_duplicates().astype(str).str.replace(",", ".")
            if pandas.to_numeric(texts, errors="coerce").notna().sum() > max(len(texts) / 2, 2):
                words = (
                    f"{name!r} holds numbers as text, and is a category of {len(texts)} levels: "
                    f"convert it to numbers, or write C({name}) if they are codes"
                )
                warnings.warn(words, DataWarning, stacklevel=5)


def _context() -> dict[str, Any]:
    """A later batch goes past the first one's range, where formulaic's own `bs` would refuse."""
    from formulaic.transforms import basis_spline
    from formulaic.utils.stateful_transforms import stateful_transform

    def bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        return basis_spline(x, *arguments, _state=_state, **{"extrapolation": "extend"} | options)

    return {"bs": stateful_transform(bs)}


@contextmanager
def _formulaic(text: str) -> Iterator[Any]:
    with needs_extra("formula", "a formula"):
        import formulaic
        from formulaic.errors import DataMismatchWarning, FormulaicError
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)  # else a new level is the first
        try:
            yield formulaic
        except InputError:
            raise
        except (FormulaicError, DataMismatchWarning, ValueError, SyntaxError) as error:
            cause = str(error).partition(" They are being cast")[0]
            raise InputError(f"the formula {text!r} cannot be applied: {cause}") from None


def _plain(value: Any) -> Any:
    """For JSON, which has neither arrays nor keys that are numbers."""
    if isinstance(value, dict):
        return {"items": [[_plain(key), _plain(part)] for key, part in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if isinstance(value, dict) and "array" in value:
        return np.array(value["array"])
    if isinstance(value, dict):
        return {key: _restored(part) for key, part in value["items"]}
    return value
