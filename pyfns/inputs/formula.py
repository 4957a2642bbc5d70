"""Parsing a formula into its response, its fixed effects, its offsets and its other terms.

formulaic supplies the grammar and the transforms, but it runs Python from a formula, some of it while parsing. So it
is shown placeholders only.
"""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyfns.errors import InputError, arg, msg
from pyfns.inputs import sizes
from pyfns.inputs.expressions import (
    PLACEHOLDER,
    SAFE_DOTTED,
    STRING,
    Expression,
    bare_column,
    expression,
    spelt,
)
from pyfns.terms import BAR, KINDS, TermSpec, checked

_BACKTICKS = re.compile(rf"{STRING}|`((?:\\.|[^`\\])*)`", re.DOTALL)
_DOT, _LONE_DOT = "_pyfns_dot", re.compile(rf"{STRING}|(?<![\w)\]])\.(?!\w)")
Token = tuple[str, str]


class Written(NamedTuple):
    """A formula's `text`, with the columns that a `dot` in it stands for, and those of two arguments of `fit`."""

    text: str
    dot: tuple[str, ...] = ()
    dispersion: str | None = None
    zero_inflation: str | None = None


class Special(NamedTuple):
    """A term of the registry, with an expression for each of its `spec.covariates`."""

    spec: TermSpec
    covariates: tuple[Expression, ...]


@dataclass(frozen=True)
class Parsed:
    """A formula. `terms` is formulaic's right-hand side, whose factors are keys of `factors`.

    For a `NamedMatrix` it is None, and each factor is one column of the design. Where a term has a dot,
    `not_in_dot` has the columns that are subtracted from it.
    """

    response: Expression
    factors: dict[str, Expression]
    terms: Any
    offsets: tuple[Expression, ...] = ()
    specials: tuple[Special, ...] = ()
    not_in_dot: tuple[str, ...] | None = None

    @property
    def has_dot(self) -> bool:
        return self.not_in_dot is not None

    @property
    def required(self) -> list[Expression]:
        """The `covariates` that a row must have: all but those of terms which take missing values."""
        strict = (special for special in self.specials if not KINDS[special.spec.kind].takes_missing)
        return [
            *self.factors.values(),
            *self.offsets,
            *(each for special in strict for each in special.covariates),
        ]

    @property
    def groups(self) -> tuple[str, ...]:
        """The grouping columns."""
        return tuple(dict.fromkeys(name for special in self.specials for name in special.spec.groups))

    @property
    def expressions(self) -> list[Expression]:
        """The response, then the `covariates`."""
        return [self.response, *self.covariates]

    @property
    def labelled(self) -> set[str]:
        """The columns that it plainly uses as labels: in `C()`, beside text, or as groups."""
        return {name for each in self.covariates for name, how in each.uses.items() if "label" in how} | set(
            self.groups
        )

    @property
    def covariates(self) -> list[Expression]:
        """The factors, the offsets, and then the `inputs`."""
        return [*self.factors.values(), *self.offsets, *self.inputs]

    @property
    def inputs(self) -> list[Expression]:
        """The covariates of the `specials`."""
        return [each for special in self.specials for each in special.covariates]


@dataclass(frozen=True)
class NamedMatrix:
    """A formula that was evaluated elsewhere, as R evaluates its own. All that it names are columns of the data.

    `columns` are those of the design, beside any `intercept`. The formula as it was `written` is only ever shown.
    """

    written: str
    response: str
    intercept: bool
    columns: tuple[str, ...]
    offset: str | None = None
    terms: tuple[TermSpec, ...] = ()

    @property
    def parsed(self) -> Parsed:
        factors = {f"f{k}": bare_column(name) for k, name in enumerate(self.columns)}
        offsets = () if self.offset is None else (bare_column(self.offset),)
        specials = [Special(spec, tuple(map(bare_column, spec.covariates))) for spec in self.terms]
        return Parsed(bare_column(self.response), factors, None, offsets, _checked(specials))

    def to_state(self) -> dict[str, Any]:
        return vars(self) | {"terms": [spec.to_state() for spec in self.terms]}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> NamedMatrix:
        terms = tuple(map(TermSpec.from_state, state["terms"]))
        return cls(**{**state, "columns": tuple(state["columns"]), "terms": terms})


def _checked(specials: Sequence[Special]) -> tuple[Special, ...]:
    """The terms as their kinds complete them. One that is written twice counts once."""
    by_label: dict[str, Special] = {}
    for written, covariates in specials:
        by_covariate = dict(zip(written.covariates, covariates, strict=True))
        for spec in checked(written):
            special = Special(spec, tuple(by_covariate[label] for label in spec.covariates))
            for label in KINDS[spec.kind].labels_of(spec):
                if by_label.setdefault(label, special).spec != spec:
                    raise InputError(
                        f"The formula has the term {label} twice, with different covariates or options.",
                        "Keep one."
                        + " A bar includes the intercept, unless it starts with 0, as in (0 + depth | vessel)."
                        * label.startswith("1|"),
                    )
    return tuple({special.spec.label: special for special in by_label.values()}.values())


class _AnyName(tuple[str, ...]):
    def __contains__(self, name: object) -> bool:
        return name not in SAFE_DOTTED


_ANY_NAME = _AnyName()


def mentioned(formula: str | Written) -> list[str]:
    """The names in `formula` that may be columns, for reading a file before its columns are known."""
    parsed = parse(formula)
    return list(dict.fromkeys([*(name for each in parsed.expressions for name in each.uses), *parsed.groups]))


class _Specials:
    """The terms of the registry that a formula has, under the keys that stand for them."""

    def __init__(self, available: Collection[str], backticked: list[str], dot: tuple[str, ...]) -> None:
        self.found: dict[str, Special] = {}
        self.not_in_dot: tuple[str, ...] | None = None
        self._available, self._backticked, self._dot = available, backticked, dot

    def replaced(self, tokens: list[Token]) -> list[Token]:
        """The tokens, with each call of a kind and each `(... | group)` as one of the kind "special"."""
        result: list[Token] = []
        opened = []
        for text, kind in tokens:
            if kind == "python" and (special := self._call(text)):
                text, kind = self._key(special), "special"
            elif (text, kind) == ("(", "context"):
                opened.append(len(result))
            elif (text, kind) == (")", "context") and opened:
                start = opened.pop()
                if special := self._bar(result[start + 1 :]):
                    del result[start:]
                    text, kind = self._key(special), "special"
            result.append((text, kind))
        return result

    def _key(self, special: Special) -> str:
        self.found[key := f"g{len(self.found)}"] = special
        return key

    def _expression(self, text: str, is_name: bool) -> Expression:
        return expression(text, is_name, self._available, self._backticked)

    def _bar(self, tokens: list[Token]) -> Special | None:
        """The term of the `tokens` between two brackets, if they have a bar."""
        bars = [i for i, (text, kind) in enumerate(tokens) if kind == "operator" and text in ("|", "||")]
        if len(bars) != 1:
            return None
        left, right = tokens[: bars[0]], tokens[bars[0] + 1 :]
        inputs = tuple(
            self._expression(text, kind == "name") for text, kind in left if kind in ("name", "python")
        )
        groups = (
            (self._expression(right[0][0], True).label,) if [kind for _, kind in right] == ["name"] else ()
        )
        shape = "".join("x" if kind in ("name", "python") else text for text, kind in left)
        if not re.fullmatch(r"(\+*[x01]|\+*-1)(\++[x01]|\+*-1)*", shape):
            raise InputError(
                "Before a |, the formula takes a sum of covariates, with 1 or 0 for the intercept.",
                "Write it like (1 + depth | vessel), with any product inside I(), as in I(a * b).",
            )
        options = {
            "intercept": "0" not in shape and "-1" not in shape,
            "correlated": tokens[bars[0]][0] == "|",
        }
        return Special(TermSpec(BAR, tuple(each.label for each in inputs), {}, groups, options), inputs)

    def _call(self, text: str) -> Special | None:
        """The term that `text` is, if it calls a kind."""
        if (kind := KINDS.get(text.partition("(")[0])) is None or not kind.in_formula:
            return None
        if kind.takes_dot:
            text = _LONE_DOT.sub(lambda m: _DOT if m[0] == "." else m[0], text)
        call = ast.parse(
            re.sub(rf"{STRING}|\^", lambda m: "**" if m[0] == "^" else m[0], text), mode="eval"
        ).body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            return None

        def covariate(node: ast.expr) -> Expression:
            return self._expression(ast.unparse(node), isinstance(node, ast.Name))

        if kind.takes_one and list(map(ast.unparse, call.args)) == ["1"]:
            call.args.clear()
        inputs = [each for node in call.args for each in self._in_dot(node, covariate)]
        given = {str(each.arg): each.value for each in call.keywords}
        named = {name: covariate(given.pop(name)) for name in kind.named_inputs if name in given}
        try:
            options = {name: ast.literal_eval(node) for name, node in given.items()}
        except ValueError:
            raise InputError(
                f"The term {spelt(text.replace(_DOT, '.'), self._backticked)} has an option that is not a constant.",
                "Write out its numbers, and put text in quotes.",
            ) from None
        labels = tuple(each.label for each in inputs), {name: each.label for name, each in named.items()}
        return Special(TermSpec(kind.kind, *labels, (), options), (*inputs, *named.values()))

    def _in_dot(self, node: ast.expr, covariate: Callable[[ast.expr], Expression]) -> list[Expression]:
        """The covariates that an argument stands for: itself, or those of `.` or of `. - a - b`."""
        if _DOT not in ast.unparse(node):
            return [covariate(node)]
        self.not_in_dot = self.not_in_dot or ()
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            self.not_in_dot += (spelt(ast.unparse(node.right), self._backticked).strip("`"),)
            node = node.left
        if not isinstance(node, ast.Name):
            raise InputError(
                "In a formula, a '.' stands alone, or has columns subtracted from it.",
                "Write gp(.), gp(. - id - date), or gp(., log(depth)).",
            )
        return list(map(bare_column, self._dot))


def _of_argument(kind: str, text: Any, available: Collection[str]) -> list[Special]:
    """The term that an argument such as `dispersion` is. "~ 0" is none, and so is a constant dispersion."""
    if text is None:
        return []
    if not isinstance(text, str) or not re.match(r"\s*~", text):
        raise InputError(
            msg("{} is {!r}.", arg(kind), text), "Give a formula with no left side, such as '~ gear'."
        )
    response = f"`({kind})`"
    try:
        parsed = parse(response + text, available if available is _ANY_NAME else [*available, response[1:-1]])
    except InputError as error:
        raise InputError(
            msg("In {}: {}", arg(kind), str(error.cause).replace(response, "")), error.remedy
        ) from None
    if parsed.specials or parsed.offsets:
        raise InputError(
            msg("{} is {!r}, and takes only linear terms, factors and their interactions.", arg(kind), text),
            "For a curve, write x + I(x^2).",
        )
    keys, inputs = list(parsed.factors), tuple(parsed.factors.values())
    products = [
        [keys.index(each.expr) for each in term.factors if each.expr in keys] for term in parsed.terms
    ]
    options = {"products": list(filter(None, products))}
    spec = TermSpec(kind, tuple(each.label for each in inputs), options=options)
    return [Special(spec, inputs)] * bool(keys if kind == "dispersion" else products)


def parse(formula: str | Written | NamedMatrix, available: Collection[str] = _ANY_NAME) -> Parsed:
    """Parse `formula` for data with the `available` columns, by default any. Nothing in it is evaluated."""
    if isinstance(formula, NamedMatrix):
        return formula.parsed
    formula, dot, dispersion, zero_inflation = formula if isinstance(formula, Written) else Written(formula)
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    if not isinstance(formula, str):
        raise InputError(
            msg("`formula` must be a string such as 'z ~ elev', not {}.", type(formula).__name__)
        )
    backticked: list[str] = []

    def hold(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        name = re.sub(r"\\([`\\])", r"\1", match[1])
        if name not in backticked:
            backticked.append(name)
        return f"_pyfns_{backticked.index(name)}_"

    def malformed(cause: str) -> InputError:
        return InputError(
            msg("The formula {!r} {}.", formula, cause), "Write it like 'log(z) ~ elev + C(soil)' or 'z ~ 1'."
        )

    if PLACEHOLDER.search(formula):
        raise malformed("uses a name of the form _pyfns_0_, which is reserved")
    expressions: dict[str, Expression] = {}
    keys: dict[tuple[str, bool], str] = {}
    offsets: dict[str, Expression] = {}
    specials = _Specials(available, backticked, dot)
    words = []
    try:
        tokens = [(token.token, token.kind.value) for token in tokenize(_BACKTICKS.sub(hold, formula))]
        tokens = specials.replaced(tokens)
        operators = "".join(text for text, kind in tokens if kind == "operator")
        if operators.count("~") != 1 or tokens[0][0].startswith("~") or tokens[-1][0].endswith("~"):
            raise malformed("needs a response, one ~, and then the covariates")
        if "|" in operators:
            raise malformed(
                "has a | that is not in a term of its own in brackets, such as (1 + depth | vessel)"
            )
        for (first, before), (second, after) in itertools.pairwise(tokens):
            if {before, after} <= {"name", "python", "value"}:
                name = spelt(f"{first} {second}", backticked)
                raise InputError(
                    f"The formula {formula!r} cannot be read: it has no operator within {name!r}.",
                    f"Put backticks around a column name that has spaces, as in `{name}`, or + between terms.",
                )
        for text, kind in tokens:
            if text == ".":
                raise malformed(
                    "has a '.', which would take in the coordinates too; name the covariates, or write gp(.)"
                )
            if kind == "python" and (inner := re.fullmatch(r"offset\((.*)\)", text, re.DOTALL)):
                offsets[text := f"o{len(offsets)}"] = expression(
                    f"I({inner[1]})", False, available, backticked
                )
                offsets[text] = replace(offsets[text], label=f"offset{offsets[text].label[1:]}")
            elif kind in ("name", "python"):
                found = expression(text, kind == "name", available, backticked)
                bare = isinstance(found.tree, ast.Name)
                text = keys.setdefault((found.label, bare), f"f{len(keys)}")
                expressions[text] = found
            elif kind == "value" and not re.fullmatch(r"[0-9.]+", text):
                raise malformed(f"has the text {text} as a term; a column's name goes in backticks")
            words.append("%in%" if (text, kind) == ("in", "operator") else text)
        sizes.require_few_terms(" ".join(words), formula)
        sides: Any = Formula(" ".join(words))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, RecursionError, StopIteration) as error:
        cause = re.sub(
            r"\bf\d+\b",
            lambda m: expressions[m[0]].label if m[0] in expressions else m[0],
            str(error).partition("\n")[0].rstrip("."),
        )
        raise malformed(f"cannot be read ({cause})") from None

    left = [factor.expr for term in sides.lhs for factor in term.factors]
    if len(left) != 1 or left[0] not in expressions or not expressions[left[0]].uses:
        raise malformed("needs one response on the left; arithmetic goes inside I(), as in I(a / b)")
    apart, alone = offsets.keys() | specials.found.keys(), {str(term) for term in sides.rhs}
    terms = Formula(" - ".join([" ".join(words), *apart])).rhs if apart else sides.rhs  # type: ignore[attr-defined]
    right = [factor.expr for term in terms for factor in term.factors]
    if apart - alone or apart.intersection(right):
        raise malformed("must add each offset(), each (1 | group) and the like as a term of its own")
    factors = {k: expressions[k] for k in right if k in expressions}
    others = [
        *specials.found.values(),
        *_of_argument("dispersion", dispersion, available),
        *_of_argument("zero_inflation", zero_inflation, available),
    ]
    return Parsed(
        expressions[left[0]], factors, terms, tuple(offsets.values()), _checked(others), specials.not_in_dot
    )
