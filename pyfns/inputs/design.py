"""From a formula and a data frame to the response and the matrix of fixed effects."""

from __future__ import annotations

import copy
import itertools
import re
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, msg, name_rows, warn
from pyfns.inputs import sizes
from pyfns.inputs.expressions import Categories, Expression
from pyfns.inputs.formula import NamedMatrix, Parsed, Written, mentioned, parse
from pyfns.support.no_data import warn_of_codes
from pyfns.support.packing import pack, unpack, with_matrices
from pyfns.variables import labels
from pyfns.variables.columns import as_numbers, column, holds_labels, is_boolean, is_text, missing
from pyfns.variables.text import quoted


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with all that it learnt from the data, so that new rows are coded as the fitted ones were.

    `columns` names the fixed effects. `column_types` says how each column of the data is read ("number",
    "boolean" or "label"), and `variables` lists those that prediction needs. `levels` and `states` hold
    each factor's levels and what its transforms learnt, under the keys of `Parsed.factors`, "o0", "o1", ... for
    the offsets, and "i0", "i1", ... for the inputs of other terms. R's formula is `given` as a matrix, and is then only
    shown. `dot`, `dispersion` and `zero_inflation` are as in `Written`. The last `appended` of the `columns` are those
    that other terms leave unpenalised.
    """

    formula: str
    response: str
    columns: tuple[str, ...]
    variables: tuple[str, ...]
    column_types: dict[str, str] = field(repr=False)
    levels: dict[str, tuple[Hashable, ...]] = field(repr=False)
    states: dict[str, dict[int, dict[str, Any]]] = field(repr=False)
    given: NamedMatrix | None = field(default=None, repr=False)
    dot: tuple[str, ...] = field(default=(), repr=False)
    dispersion: str | None = None
    appended: int = 0
    zero_inflation: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "parsed"}

    @property
    def source(self) -> Written | NamedMatrix:
        return self.given or Written(self.formula, self.dot, self.dispersion, self.zero_inflation)

    @cached_property
    def parsed(self) -> Parsed:
        return parse(self.source, self.column_types)

    @property
    def required(self) -> tuple[str, ...]:
        """The `variables` that a row must have a value of."""
        return variables_of(self.parsed.required)

    @property
    def own_columns(self) -> tuple[str, ...]:
        """The `columns` that are not `appended`."""
        return self.columns[: len(self.columns) - self.appended]

    def matrix(self, data: pd.DataFrame) -> np.ndarray:
        """The `own_columns` for all rows of `data`, with NaN in rows that lack a covariate."""
        complete = complete_rows(data, self.required)
        sizes.require_room(len(data), len(self.columns), "Predict the rows in several parts.", copies=4)
        X = np.full((len(data), len(self.own_columns)), np.nan)
        if complete.any() and self.own_columns:
            parsed = self.parsed
            scratch = replace(self, levels=dict(self.levels), states=copy.deepcopy(self.states))
            values, names = scratch._encode(parsed, data[complete], learn=False)
            if names != self.own_columns:
                raise InputError(
                    f"The formula gives the columns {list(names)} for the new data, but gave "
                    f"{list(self.own_columns)} when it was fitted.",
                    "Give each covariate the type it had then.",
                )
            X[complete] = values
        return X

    def offset(self, data: pd.DataFrame) -> np.ndarray | None:
        """The sum of the formula's offsets, with NaN in rows that lack a covariate; or None if it has none."""
        if not (offsets := self.parsed.offsets):
            return None
        complete, total = complete_rows(data, self.required), np.full(len(data), np.nan)
        total[complete] = 0
        for k, each in enumerate(offsets if complete.any() else ()):
            states = copy.deepcopy(self.states.get(f"o{k}", {}))
            total[complete] += _block(self._evaluate(each, data[complete], states), each.label).ravel()
            if states and f"o{k}" not in self.states:
                raise InputError(
                    f"This fit was saved without what {each.label} learnt from the data, so new data would give it "
                    "another meaning.",
                    "Fit the model again.",
                )
        return total

    def term_inputs(self, data: pd.DataFrame) -> list[pd.DataFrame]:
        """A table of the covariates of each of the `Parsed.specials`. Some values may be missing."""
        parsed, columns = self.parsed, []
        for k, each in enumerate(parsed.inputs):
            if each.is_bare and self.column_types[each.label] == "number":  # as most of gp()'s many are
                columns.append(pd.Series(numbers_in(data, each.label)))
                continue
            values, own = pd.Series(dtype=float), _known_rows(each, data)
            if len(own):
                value = self._evaluate(
                    each, own.set_axis(data.index[own.index]), copy.deepcopy(self.states.get(f"i{k}", {}))
                )
                values = _one_column(value, each.label).set_axis(own.index)
            columns.append(values.reindex(range(len(data))))
        remaining = iter(columns)
        tables = (
            dict(enumerate(itertools.islice(remaining, len(each.covariates)))) for each in parsed.specials
        )
        return [pd.DataFrame(table, range(len(data))).set_axis(data.index) for table in tables]

    def only_in_offsets(self) -> set[str]:
        """The columns that an offset uses, and no other term."""
        parsed = self.parsed
        return set(self.variables) - set(variables_of([*parsed.factors.values(), *parsed.inputs]))

    def values_in(self, data: pd.DataFrame) -> dict[str, np.ndarray]:
        """The `variables`, as numbers or as the spellings of labels and truth values. Missing ones are NaN or None."""
        values = {}
        for name in self.variables:
            if self.column_types[name] == "number":
                values[name] = numbers_in(data, name)
            else:
                own = column(data, name, "The formula")
                codes, seen = pd.factorize(own)
                values[name] = np.array([*map(labels.spelling, seen), None], object)[
                    np.where(missing(own), -1, codes)
                ]
        return values

    def levels_by_column(self) -> dict[str, tuple[Hashable, ...]]:
        """The levels of the factors that are a column as it stands, such as `soil` or `C(soil)`."""
        factors = self.parsed.factors
        return {name: known for key, known in self.levels.items() if (name := factors[key].plain_column)}

    def _evaluate(self, expression: Expression, data: pd.DataFrame, states: dict[int, Any]) -> Any:
        read = {
            name: _read(
                column(data, name, "The formula"), name, self.column_types[name], name in self.variables
            )
            for name in expression.uses
        }

        def check(numbers: Any) -> Any:
            block = _block(numbers, expression.label)
            _require_rows(block.shape[:1], expression.label, data)
            _require_defined(~np.isfinite(block).reshape(len(data), -1).all(axis=1), expression.label, data)
            return numbers

        with _blaming(expression.label):
            value = expression.evaluate(read, states, check)
        if isinstance(value, pd.Categorical) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
            with _blaming(expression.label):
                value = pd.Series(value)
        if isinstance(value, pd.Series) and (is_text(value) or isinstance(value.dtype, pd.CategoricalDtype)):
            value = Categories(value)
        if isinstance(value, Categories):
            _require_rows(np.shape(value.values)[:1], expression.label, data)
            with _blaming(expression.label):
                value = replace(value, values=pd.Series(value.values).set_axis(data.index))
            _require_defined(value.values.isna().to_numpy(), expression.label, data)
        else:
            check(value)
        return value

    def _encode(self, parsed: Parsed, data: pd.DataFrame, learn: bool) -> tuple[np.ndarray, tuple[str, ...]]:
        if self.given:
            columns = [_block(self._evaluate(each, data, {}), each.label) for each in parsed.factors.values()]
            X = np.column_stack([np.ones((len(data), int(self.given.intercept))), *columns])
            return X, ("Intercept",) * self.given.intercept + self.given.columns

        from formulaic import ModelSpec
        from formulaic.materializers import PandasMaterializer
        from formulaic.transforms import C

        context, widths = {}, {}
        for key, expression in parsed.factors.items():
            value = self._evaluate(expression, data, self.states.setdefault(key, {}))
            if learn:
                self._warn_unless_rowwise(expression, data, self.states[key], value)
            if key in self.levels and not isinstance(value, Categories):  # Codes that were read as numbers.
                value = Categories(pd.Series(value).set_axis(data.index))
            if isinstance(value, Categories):
                if learn:
                    self.levels[key] = _levels(value, expression.label)
                if key not in self.levels:
                    raise InputError(
                        f"{expression.label} was numeric in the fit, but is text in the new data."
                    )
                name = expression.plain_column
                remedy = (
                    f" To predict new levels, fit it as a random intercept: (1 | {quoted(name)})."
                    if name
                    else ""
                )
                codes = labels.codes_of(
                    value.values, self.levels[key], f"The factor {expression.label}", "level", remedy
                )
                known = pd.Index(self.levels[key], dtype=object)
                value = C(pd.Series(pd.Categorical.from_codes(codes, known)), value.contrasts)
            elif not hasattr(value, "__formulaic_metadata__"):
                value = _block(value, expression.label)
            context[key] = value
            if learn:
                widths[key] = (
                    len(self.levels[key]) if key in self.levels else _block(value, "").size // len(data)
                )
        if learn:
            _require_modest(parsed, widths, self.levels.keys(), len(data))
        with _blaming(self.formula):
            matrix: Any = PandasMaterializer(pd.DataFrame(index=range(len(data))), context).get_model_matrix(
                ModelSpec(formula=parsed.terms, output="numpy", na_action="ignore")
            )
        names = tuple(
            _spell(name, [f.expr for f in row.term.factors], parsed)
            for row in matrix.model_spec.structure
            for name in row.columns
        )
        X = np.array(matrix, dtype=float).reshape(len(data), len(names))
        _require_defined(~np.isfinite(X).all(axis=1), "A product of covariates", data)
        return X, names

    def _warn_unless_rowwise(
        self, expression: Expression, data: pd.DataFrame, states: Any, value: Any
    ) -> None:
        """Warn of a term like `x - x.mean()`, which would mean something else for new data."""
        if expression.unsafe is None:
            return

        def same(part: slice) -> bool:
            try:
                again = self._evaluate(expression, data.iloc[part], copy.deepcopy(states))
            except InputError:
                return False
            if isinstance(value, Categories):
                return value.values.iloc[part].tolist() == again.values.tolist()
            return np.allclose(_block(value, "")[part], _block(again, ""), rtol=1e-10, atol=0)

        if not (same(slice(len(data) // 2, None)) and same(slice((len(data) + 1) // 2))):
            warn(
                f"The value of {expression.label} in one row depends on the other rows, so predictions for "
                "new data will be wrong.",
                "Use center(), scale() or poly(), or compute it as a column first.",
            )

    def to_state(self) -> dict[str, Any]:
        """This design in strict JSON. A formula that `from_state` would refuse is refused here."""
        for expression in self.parsed.expressions:
            if expression.unsafe:
                raise InputError(
                    f"This fit cannot be saved: the term {expression.label} uses {expression.unsafe!r}. So "
                    "that opening a file never runs code, a saved formula may hold only arithmetic, "
                    "comparisons and the standard transforms.",
                    "Compute the term as a column of the data, and fit again.",
                )
        return {
            "formula": self.formula,
            "columns": list(self.columns),
            "kinds": dict(self.column_types),
            "levels": {key: [labels.to_json(v) for v in known] for key, known in self.levels.items()},
            "states": with_matrices(pack(self.states), np.ndarray.tolist),
            "dot": list(self.dot),
            "dispersion": self.dispersion,
            "zero_inflation": self.zero_inflation,
            "appended": self.appended,
            **({"given": self.given.to_state()} if self.given else {}),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Design:
        """The inverse of `to_state`. It evaluates nothing, and refuses a formula outside the allow-list."""
        column_types = {str(name): str(kind) for name, kind in state["kinds"].items()}
        given = NamedMatrix.from_state(state["given"]) if "given" in state else None
        written = Written(
            state["formula"],
            tuple(map(str, state.get("dot", ()))),
            state.get("dispersion"),
            state.get("zero_inflation"),
        )
        parsed = parse(given or written, column_types)
        for expression in parsed.expressions:
            if expression.unsafe:
                raise InputError(
                    f"The saved formula uses {expression.unsafe!r}, which pyfns will not run. "
                    "The file was altered: get a new copy, or fit the model again."
                )
        return cls(
            formula=state["formula"],
            response=parsed.response.label,
            columns=tuple(str(name) for name in state["columns"]),
            variables=variables_of(parsed.covariates),
            column_types=column_types,
            levels={key: tuple(labels.from_json(v) for v in known) for key, known in state["levels"].items()},
            states=dict(unpack(state["states"])),
            given=given,
            dot=written.dot,
            dispersion=written.dispersion,
            zero_inflation=written.zero_inflation,
            appended=int(state.get("appended", 0)),
        )


def variables_of(expressions: list[Expression]) -> tuple[str, ...]:
    """The columns that `expressions` use."""
    return tuple(dict.fromkeys(name for expression in expressions for name in expression.uses))


def formula_columns(formula: str | Written | NamedMatrix, data: pd.DataFrame) -> tuple[str, ...]:
    """The columns of `data` that a row must have a value of for `formula`, the response's included."""
    parsed = parse(formula, [str(c) for c in data.columns])
    return tuple(dict.fromkeys([*variables_of([parsed.response, *parsed.required]), *parsed.groups]))


def _known_rows(expression: Expression, data: pd.DataFrame) -> pd.DataFrame:
    """The columns that it uses, in the rows that have them all, with those rows' positions as the index."""
    own = {name: column(data, name, "The formula").reset_index(drop=True) for name in expression.uses}
    table = pd.DataFrame(own, range(len(data)))
    return table[complete_rows(table, tuple(own))]


def complete_rows(data: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
    """Mask of the rows that have a value in each of the named columns."""
    complete = np.ones(len(data), dtype=bool)
    for name in names:
        complete &= ~missing(column(data, name, "The formula"))
    return complete


def learn(formula: str | Written | NamedMatrix, data: pd.DataFrame) -> tuple[Design, np.ndarray, np.ndarray]:
    """The design, the response and the fixed effects' matrix, for `data` whose rows have all `formula_columns`."""
    parsed = parse(formula, [str(c) for c in data.columns])
    column_types, covariates = {}, variables_of(parsed.covariates)
    for name in variables_of(parsed.expressions):
        uses = set().union(*(factor.uses.get(name, ()) for factor in parsed.covariates))
        uses |= {"number" if use == "bare" else use for use in parsed.response.uses.get(name, ())}
        column_types[name] = _column_type(column(data, name, "The formula"), name, uses)
        if column_types[name] == "number":  # before a transform hides them, or fails on them
            warn_of_codes(numbers_in(data, name, name in covariates), f"The column {name!r}", data.index)
    column_types = dict.fromkeys(parsed.groups, "label") | column_types
    design = _unlearnt(formula, parsed, column_types)

    value = design._evaluate(parsed.response, data, {})
    if isinstance(value, Categories) or _block(value, design.response).size != len(data):
        raise InputError(
            f"The response {design.response} must be one number per row.", "Choose a numeric column."
        )
    X, names = design._encode(parsed, data, learn=True)
    for prefix, expressions in {"o": parsed.offsets, "i": parsed.inputs}.items():
        for k, each in enumerate(expressions):
            states = design.states.setdefault(f"{prefix}{k}", {})
            if not each.is_bare and len(own := _known_rows(each, data)):
                own = own.set_axis(data.index[own.index])
                design._warn_unless_rowwise(each, own, states, design._evaluate(each, own, states))
    return replace(design, columns=names), _block(value, design.response).ravel(), X


def _unlearnt(formula: str | Written | NamedMatrix, parsed: Parsed, column_types: dict[str, str]) -> Design:
    """The design before it has any columns, levels or states."""
    given = formula if isinstance(formula, NamedMatrix) else None
    text = formula.written if isinstance(formula, NamedMatrix) else formula
    text, dot, dispersion, zeros = text if isinstance(text, Written) else Written(text)
    variables = variables_of(parsed.covariates)
    return Design(
        text,
        parsed.response.label,
        (),
        variables,
        column_types,
        {},
        {},
        given,
        dot,
        dispersion,
        zero_inflation=zeros,
    )


def adopt(
    formula: str | Written, data: pd.DataFrame, levels: dict[str, Any], states: dict[str, Any]
) -> tuple[Design, np.ndarray]:
    """The design and the matrix of a formula whose `levels` and `states` were learnt elsewhere.

    `data` needs only the covariates, and has no missing values.
    """
    parsed = parse(formula, mentioned(formula))
    variables = variables_of(parsed.covariates)
    column_types = dict.fromkeys(parsed.groups, "label") | dict.fromkeys(parsed.response.uses, "number")
    for name in variables:
        uses = set().union(*(factor.uses.get(name, ()) for factor in parsed.covariates))
        column_types[name] = _column_type(data[name], name, uses)
    design = replace(_unlearnt(formula, parsed, column_types), levels=levels, states=states)
    X, names = design._encode(parsed, data, learn=False)
    return replace(design, columns=names), X


def _require_modest(parsed: Parsed, widths: dict[str, int], factors: Collection[str], rows: int) -> None:
    terms = {}
    for term in parsed.terms:
        keys = [factor.expr for factor in term.factors if factor.expr in widths]
        label = ":".join(parsed.factors[key].label for key in keys) or "1"
        sizes.require_few_factors(label, sum(key in factors for key in keys))
        terms[label] = [widths[key] for key in keys]
    sizes.require_few_columns(rows, {parsed.factors[key].label: widths[key] for key in factors}, terms)


def numbers_in(data: pd.DataFrame, name: str, covariate: bool = True) -> np.ndarray:
    """The numeric column `name`, as the formula reads it."""
    return _read(column(data, name, "The formula"), name, "number", covariate).to_numpy()


def _column_type(values: pd.Series, name: str, uses: set[str]) -> str:
    if not len(values := values[~missing(values)]):
        return "label"
    if is_boolean(values):
        return "boolean"
    if "number" in uses:
        return "number"
    if "bare" in uses:
        return "label" if holds_labels(values, name) else "number"
    return "number" if values.dtype.kind == "f" else "label"


def _read(values: pd.Series, name: str, kind: str, covariate: bool) -> pd.Series:
    """A column as expressions see it: a copy, on an index that repeated labels cannot upset."""
    if kind == "label":
        return values.reset_index(drop=True).copy()
    if kind == "number":
        remedy = f" If it is a factor, write C({quoted(name)})." if covariate else ""
        return pd.Series(as_numbers(values, f"The column {name!r}", remedy))
    return pd.Series(labels.codes_of(values, (False, True), f"The column {name!r}", "value") == 1)


def _levels(value: Categories, label: str) -> tuple[Hashable, ...]:
    levels = labels.distinct(value.values, f"The factor {label}")
    if value.levels is not None:
        with _blaming(label):
            given = list(dict.fromkeys(value.levels))
        used = np.unique(labels.codes_of(value.values, given, f"The factor {label}", "level"))
        levels = tuple(given[i] for i in used)
    if len(levels) < 2:
        raise InputError(
            f"The factor {label} has only the level {labels.spelling(levels[0])!r} in the rows used, so it "
            "is redundant.",
            "Drop it from the formula.",
        )
    return tuple(v if isinstance(v, int | float | str) else labels.spelling(v) for v in levels)


def _block(value: Any, label: str) -> np.ndarray:
    """A numeric factor as an array with a row for each row of the data."""
    value = getattr(value, "__wrapped__", value)
    with _blaming(label):
        block = np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)
        if block.dtype.kind in "cmM" or block.ndim > 2:
            raise TypeError("its values are not real numbers")
        return block.astype(float)


def _one_column(value: Any, label: str) -> pd.Series:
    """The input of a term, as numbers or as labels."""
    if isinstance(value, Categories):
        return value.values.astype(object)
    block = _block(value, label)
    if block.size != len(block):
        raise InputError(
            f"{label} has several columns, and a term takes one for each covariate.", "Give one."
        )
    return pd.Series(block.ravel())


def _spell(name: str, keys: list[str], parsed: Parsed) -> str:
    """Put the user's own words in place of the keys in the name of a column."""
    waiting = set(keys) & set(parsed.factors)

    def word(match: re.Match[str]) -> str:
        if match[0] not in waiting:
            return match[0]
        waiting.remove(match[0])
        return parsed.factors[match[0]].label

    return re.sub(r"(?:^|(?<=:))f\d+(?=$|[:\[])", word, name)


@contextmanager
def _blaming(label: str) -> Iterator[None]:
    """Report whatever goes wrong in a user's expression as bad input."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        if "extend beyond" in str(error):
            raise InputError(
                f"Some values lie outside the bounds of the spline {label}.",
                "Fit it with wider lower_bound and upper_bound, or with extrapolation='clip' or 'extend'.",
            ) from None
        raise InputError(
            f"Cannot compute {label}: {str(error).rstrip('.')}.", "Correct the formula."
        ) from error


def _require_rows(shape: tuple[int, ...], label: str, data: pd.DataFrame) -> None:
    if shape != (len(data),):
        raise InputError(
            f"The term {label} does not give one value per row. Build it from columns of the data."
        )


def _require_defined(bad: np.ndarray, label: str, data: pd.DataFrame) -> None:
    if bad.any():
        remedy = "Correct those rows, mark them as missing, or change the transform."
        if re.search(r"\b(log\w*|sqrt)\(", label):
            remedy = f"A logarithm needs values above 0, and a square root 0 or more. {remedy}"
        elif bad.all() and re.search(r"\b(scale|standardize|poly)\(", label):
            remedy = "The covariate has too few distinct values for it. Drop the term or lower its degree."
        raise InputError(msg("{} is infinite or undefined in {}.", label, name_rows(bad, data.index)), remedy)
