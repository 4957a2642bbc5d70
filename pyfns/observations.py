"""The rows that a model is fitted to, and the rows that it predicts, checked and as arrays."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyfns import geo, labels
from pyfns.columns import as_numbers, column, missing
from pyfns.design import Design, formula_columns, learn
from pyfns.errors import InputError, name_rows, warn

_SPARE_ROWS = 5  # Rows needed beyond the fixed effects, for nu, range, sigma and noise.
_DEPENDENT = 1e-11  # Smallest singular value of independent columns of unit length.
_WIDEST = 1e60  # Span of a response whose variances and their products stay well within float64.
_THINNEST = 1e-6  # Width over length of a cloud of points that is not a line.


@dataclass(frozen=True, eq=False)
class Targets:
    """Rows to predict. `X` is NaN in a row that lacks a covariate, and `known_sd` where that is missing."""

    X: np.ndarray
    coords: np.ndarray
    replicate: np.ndarray
    known_sd: np.ndarray | None
    index: pd.Index


@dataclass(frozen=True, eq=False)
class Observations:
    """The n rows used in a fit.

    `replicate` holds positions in `labels`. `index` and `rows` are the rows' labels and positions in the
    user's data, of which `dropped` rows were left out for a missing value. `loc`, `repl` and `noise_sd`
    name the columns to look for in new data. `projected_from` has the two columns (None for a geometry)
    that the command line projected to get the coordinates, and their CRS.
    """

    y: np.ndarray
    X: np.ndarray
    coords: np.ndarray
    replicate: np.ndarray
    labels: tuple[Hashable, ...]
    known_sd: np.ndarray | None
    index: pd.Index
    rows: np.ndarray
    dropped: int
    design: Design
    loc: tuple[Hashable, Hashable] | None
    repl: Hashable | None
    noise_sd: Hashable | None
    crs: Any
    projected_from: tuple[tuple[str, str] | None, Any] | None = None

    def take(self, positions: np.ndarray) -> Observations:
        """Some of the rows, by position or mask, with the same design and labels."""
        positions = np.asarray(positions)
        if positions.dtype != bool:
            positions = positions.astype(np.int64)
        return replace(
            self,
            y=self.y[positions],
            X=self.X[positions],
            coords=self.coords[positions],
            replicate=self.replicate[positions],
            known_sd=None if self.known_sd is None else self.known_sd[positions],
            index=self.index[positions],
            rows=self.rows[positions],
        )

    def own_targets(self) -> Targets:
        """The fitted rows, as rows to predict."""
        return Targets(self.X, self.coords, self.replicate, self.known_sd, self.index)

    def targets(self, newdata: Any) -> Targets:
        """Every row of `newdata`: a data frame or, where only coordinates are needed, an (n, 2) array."""
        loc = self.loc
        if isinstance(newdata, np.ndarray | list | tuple):
            loc = loc or ("x", "y")
            newdata = pd.DataFrame(geo.coordinates(newdata), columns=list(loc))
        elif isinstance(newdata, pd.Series) and geo.is_geodata(newdata):
            newdata = newdata.to_frame("geometry")
        data = _frame(newdata, "newdata")
        data = self.located(data) if loc is None else data
        if loc is not None and geo.is_geodata(data):
            # Of geometry and columns, only the geometry can be brought into the fit's CRS.
            placed = self.crs is not None and geo.crs_of(data) is not None
            if placed or not all(name in data.columns for name in loc):
                loc = None
        coords = geo.coordinates(data, loc, self.crs)

        X = self.design.matrix(data)
        lacking = np.isnan(X).any(axis=1)
        if lacking.any():
            warn(
                f"A covariate is missing in {name_rows(lacking, data.index)} of the new data: no mean there."
            )
        known_sd = None
        if self.noise_sd is not None and self.noise_sd in data.columns:
            known_sd = _known_sd(column(data, self.noise_sd, "`noise_sd`"), self.noise_sd)
            if np.isnan(known_sd).any():
                rows = name_rows(np.isnan(known_sd), data.index)
                warn(f"{self.noise_sd!r} is missing in {rows} of the new data: no sd_obs there.")
        return Targets(X, coords, self._replicates_of(data), known_sd, data.index)

    def located(self, data: Any) -> Any:
        """`data`, with a geometry if it is a table whose coordinates are still to be projected."""
        loc, crs = self.projected_from or (None, None)
        plain = isinstance(data, pd.DataFrame) and not geo.is_geodata(data)
        return geo.with_points(data, loc, crs) if loc and plain else data

    def _replicates_of(self, data: pd.DataFrame) -> np.ndarray:
        if self.repl is None or (len(self.labels) == 1 and self.repl not in data.columns):
            return np.zeros(len(data), dtype=np.int64)
        example = labels.spelling(self.labels[0])
        if self.repl not in data.columns:
            raise InputError(
                f"The fit has {len(self.labels):,} replicates, each with its own field, so the new data need "
                f"the column {self.repl!r} to say which to predict. Add it, with a label such as {example!r}."
            )
        values = column(data, self.repl, "`repl`")
        if missing(values).any():
            raise InputError(
                f"The replicate {self.repl!r} is missing in {name_rows(missing(values), data.index)} of "
                f"the new data. Give each row a label such as {example!r}, or drop those rows."
            )
        return labels.codes_of(values, self.labels, f"The column {self.repl!r}", "replicate")

    def require_estimable(self) -> None:
        """Raise unless these rows can determine the fixed effects and say something about a field."""
        n, p = self.X.shape
        if n < p + _SPARE_ROWS:
            left_out = f" ({self.dropped:,} with missing values were left out)" if self.dropped else ""
            raise InputError(
                f"Too few rows: {n:,}{left_out}, where {p:,} fixed effect{'s' * (p != 1)} and a field "
                f"need at least {p + _SPARE_ROWS:,}. Add data{', or use fewer terms' * (p > 1)}."
            )
        if np.ptp(self.y) <= 8 * np.finfo(float).eps * np.abs(self.y).max():
            raise InputError(
                f"The response {self.design.response} is constant ({self.y[0]:g} in every row), so there is "
                "nothing to model. Check the column and its transform."
            )
        if not 1 / _WIDEST < np.ptp(self.y) < _WIDEST:
            raise InputError(
                f"The response {self.design.response} spans {np.ptp(self.y):.3g}, which is too extreme to "
                "compute with. Rescale it, or look for a code that stands for a missing value."
            )
        _require_independent(self.X, self.design.columns)
        if p:
            X, y = _unit(self.X), _unit(self.y[:, None])[:, 0]
            coef = np.linalg.lstsq(X, y, rcond=0)[0]
            if np.linalg.norm(y - X @ coef) <= 1e-13 * (1 + np.abs(coef).sum()):
                raise InputError(
                    f"The covariates fit the response {self.design.response} exactly, which leaves nothing "
                    "for the field. Drop the covariate that copies the response or was computed from it."
                )
        _require_spread(self.coords)

    def to_state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """These rows as strict JSON and plain numeric arrays."""
        arrays = {name: getattr(self, name) for name in ("y", "X", "coords", "replicate", "rows")}
        if self.known_sd is not None:
            arrays["known_sd"] = self.known_sd
        numbered = isinstance(self.index.dtype, np.dtype) and self.index.dtype.kind in "iufM"
        if numbered:
            arrays["index"] = self.index.to_numpy()
        state = {
            "design": self.design.to_state(),
            "labels": labels.to_json(self.labels),
            "index": None if numbered else labels.to_json(tuple(self.index)),
            "index_names": labels.to_json(tuple(self.index.names)),
            "dropped": self.dropped,
            "loc": labels.to_json(self.loc),
            "repl": labels.to_json(self.repl),
            "noise_sd": labels.to_json(self.noise_sd),
            "crs": None if self.crs is None else self.crs.to_wkt(),
            "projected_from": self.projected_from
            and {"loc": labels.to_json(self.projected_from[0]), "crs": self.projected_from[1].to_wkt()},
        }
        return state, arrays

    @classmethod
    def from_state(cls, state: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Observations:
        """The inverse of `to_state`. Nothing in `state` is run as code."""
        try:
            names = labels.from_json(state["index_names"])
            if state["index"] is None:
                index = pd.Index(arrays["index"], name=names[0])
            elif len(names) > 1:
                index = pd.MultiIndex.from_tuples(labels.from_json(state["index"]), names=names)
            else:
                index = pd.Index(list(labels.from_json(state["index"])), name=names[0], tupleize_cols=False)
            source = state.get("projected_from")
            result = cls(
                y=np.asarray(arrays["y"], dtype=float),
                X=np.asarray(arrays["X"], dtype=float),
                coords=np.asarray(arrays["coords"], dtype=float),
                replicate=np.asarray(arrays["replicate"], dtype=np.int64),
                labels=tuple(labels.from_json(state["labels"])),
                known_sd=np.asarray(arrays["known_sd"], dtype=float) if "known_sd" in arrays else None,
                index=index,
                rows=np.asarray(arrays["rows"], dtype=np.int64),
                dropped=int(state["dropped"]),
                design=Design.from_state(state["design"]),
                loc=labels.from_json(state["loc"]),
                repl=labels.from_json(state["repl"]),
                noise_sd=labels.from_json(state["noise_sd"]),
                crs=geo.crs_from_wkt(state["crs"]),
                projected_from=source and (labels.from_json(source["loc"]), geo.crs_from_wkt(source["crs"])),
            )
            result._require_consistent()
        except InputError:
            raise
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"The saved observations are damaged ({type(error).__name__}: {error}). Get a new copy of "
                "the file, or fit the model again."
            ) from None
        return result

    def _require_consistent(self) -> None:
        n = len(self.index)
        shapes = {"y": (n,), "X": (n, len(self.design.columns)), "coords": (n, 2), "replicate": (n,)}
        for name, shape in (shapes | {"rows": (n,), "known_sd": (n,)}).items():
            values = getattr(self, name)
            if values is not None and (values.shape != shape or not np.isfinite(values).all()):
                raise ValueError(f"{name} is not a finite array of shape {shape}")
        if ((self.replicate < 0) | (self.replicate >= len(self.labels))).any():
            raise ValueError("a replicate has no label")


def prepare(
    formula: str,
    data: Any,
    *,
    loc: Any = None,
    repl: Any = None,
    noise_sd: Any = None,
    crs: Any = None,
    estimable: bool = True,
) -> Observations:
    """Check `data`, leave out its rows with missing values, and evaluate `formula` on the rest.

    `repl` and `noise_sd` are column names, or one value per row. Geometry is transformed to `crs`. With
    `estimable=False`, for work at given parameters, the rows may be few, constant or on one line.
    """
    data = _frame(data, "data")
    if loc is not None:
        if not pd.api.types.is_list_like(loc) or len(loc) != 2 or not all(map(pd.api.types.is_scalar, loc)):
            raise InputError(f"`loc` must be two column names, such as ('x', 'y'), not {str(loc)[:60]!r}.")
        loc = tuple(labels.plain(name) for name in loc)
    if len(data) == 0:
        raise InputError("Too few rows: the data have none. Check how they were read or filtered.")

    gaps = {name: missing(column(data, name, "The formula")) for name in formula_columns(formula, data)}
    groups, repl = _per_row(data, repl, "repl")
    errors, noise_sd = _per_row(data, noise_sd, "noise_sd")
    if groups is not None:
        repl = "repl" if repl is None else repl
        gaps[str(repl)] = missing(groups) | gaps.get(str(repl), False)
    if errors is not None:
        gaps[str(noise_sd or "noise_sd")] = missing(errors) | gaps.get(str(noise_sd or "noise_sd"), False)
    rows = np.flatnonzero(~np.any(list(gaps.values()), axis=0))
    if len(rows) == 0:
        counts = ", ".join(f"{name!r} in {mask.sum():,}" for name, mask in gaps.items() if mask.any())
        raise InputError(
            f"Too few rows: each of the {len(data):,} has a missing value ({counts}). Fill those in, or do "
            "without that column."
        )
    used = data.iloc[rows]

    crs = geo.crs_of(data) if crs is None and loc is None else geo.as_crs(crs)
    coords = geo.coordinates(used, loc, crs)
    design, y, X = learn(formula, used)
    names: tuple[Hashable, ...] = (None,)
    replicate = np.zeros(len(rows), dtype=np.int64)
    if groups is not None:
        names = labels.distinct(groups.iloc[rows], "`repl`")
        replicate = labels.codes_of(groups.iloc[rows], names, "`repl`", "replicate")
    result = Observations(
        y=y,
        X=X,
        coords=coords,
        replicate=replicate,
        labels=names,
        known_sd=None if errors is None else _known_sd(errors.iloc[rows], noise_sd),
        index=used.index,
        rows=rows,
        dropped=len(data) - len(rows),
        design=design,
        loc=loc,
        repl=repl,
        noise_sd=noise_sd,
        crs=crs,
    )
    if estimable or len(rows) < X.shape[1]:
        result.require_estimable()
    else:
        _require_independent(X, design.columns)
    return result


def _frame(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"`{argument}` is not a table ({error}). Give columns of one length.") from None
    if hasattr(data, "to_pandas"):
        return _frame(data.to_pandas(), argument)
    raise InputError(
        f"`{argument}` must be a data frame, not {type(data).__name__}. Read a file with pandas.read_csv or "
        "geopandas.read_file first."
    )


def _per_row(data: pd.DataFrame, given: Any, argument: str) -> tuple[pd.Series | None, Hashable | None]:
    """The values of `repl` or `noise_sd`, and the column of `data` that holds them, if one does."""
    if given is None:
        return None, None
    if not pd.api.types.is_list_like(given):
        if not isinstance(given, str) and given not in data.columns:
            raise InputError(f"`{argument}` must be a column name or one value per row, not {given!r}.")
        return column(data, given, f"`{argument}`"), given
    if getattr(given, "ndim", 1) != 1 or len(given) != len(data):
        raise InputError(
            f"`{argument}` has {len(given):,} values, and the data have {len(data):,} rows. Give one column "
            "name, or a vector with one value per row."
        )
    if not isinstance(given, pd.Series):
        return pd.Series(given).set_axis(data.index), None
    if given.index.is_unique and data.index.is_unique and data.index.isin(given.index).all():
        given = given.reindex(data.index)
    values = given.set_axis(data.index)
    return values, given.name if given.name in data.columns and values.equals(data[given.name]) else None


def _known_sd(values: pd.Series, name: Hashable | None) -> np.ndarray:
    what = "`noise_sd`" if name is None else f"The column {name!r} (`noise_sd`)"
    sd = as_numbers(values, what)
    if (sd < 0).any():
        raise InputError(
            f"{what} is negative in {name_rows(sd < 0, values.index)}. A standard error is 0 or more: "
            "correct those values or mark them as missing."
        )
    return sd


def _unit(X: np.ndarray) -> np.ndarray:
    """`X` with columns of length 1, by way of their largest entries so that no square overflows."""
    X = X / np.abs(X).max(axis=0)
    return X / np.linalg.norm(X, axis=0)


def _require_independent(X: np.ndarray, names: tuple[str, ...]) -> None:
    """Name each column that is a combination of earlier ones. The columns' units play no part."""
    if not names:
        return
    zero = ~X.any(axis=0)
    faults = [f"{names[j]!r} is 0 in every row" for j in np.flatnonzero(zero)]
    live = np.flatnonzero(~zero)
    R = np.asarray(np.linalg.qr(_unit(X[:, live]), mode="r"))
    if live.size and np.linalg.svd(R, compute_uv=False)[-1] < _DEPENDENT:
        kept: list[int] = []
        for j in range(len(live)):
            _, sizes, directions = np.linalg.svd(R[:, [*kept, j]], full_matrices=False)
            if sizes[-1] >= _DEPENDENT:
                kept.append(j)
                continue
            weights = np.abs(directions[-1, :-1])
            others = [
                repr(names[live[k]]) for k, w in zip(kept, weights, strict=True) if w > 1e-6 * weights.max()
            ]
            listed = ", ".join(others[:6]) + (", ..." if len(others) > 6 else "")
            faults.append(
                f"{names[live[j]]!r} is a {'combination' if others[1:] else 'multiple'} of {listed}"
            )
            if len(faults) >= 5:
                break
    if faults:
        raise InputError(
            f"The fixed effects have redundant columns: {'; '.join(faults[:5])}. Drop them from the formula. "
            "Powers of a covariate that lies far from 0 need poly() or center()."
        )


def _require_spread(coords: np.ndarray) -> None:
    centred = coords - coords[0]
    if not centred.any():
        raise InputError(
            f"All the points are at one location, ({coords[0, 0]:g}, {coords[0, 1]:g}). A field needs points "
            "spread over an area: check that `loc` names the coordinates."
        )
    length, width = np.linalg.svd(centred - centred.mean(axis=0), compute_uv=False)
    rounding = 4 * np.finfo(float).eps * np.abs(coords).max() * np.sqrt(len(coords))
    if width <= _THINNEST * length + rounding:
        raise InputError(
            "The points lie on one line (they are collinear), and a field in the plane needs points spread "
            "over an area. Check that `loc` names two different coordinates, in the same units."
        )
