"""The expressions within a formula, and whether one is safe to take from a file.

Each is kept as a syntax tree, and the tree that is checked against the allow-list is the one that is evaluated. Names
of columns never become code.
"""

from __future__ import annotations

import ast
import builtins
import copy
import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyfns.errors import InputError, suggest
from pyfns.inputs import sizes
from pyfns.inputs.splines import ns

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
PLACEHOLDER = re.compile(r"_pyfns_(\d+)_")

_STATEFUL = ("bs", "cc", "cr", "cs", "ns", "center", "poly", "scale", "standardize")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sin", "cos", "tan")
SAFE_DOTTED = frozenset(
    [f"np.{k}" for k, v in vars(np).items() if isinstance(v, np.ufunc) and v.signature is None]
    + [f"np.{k}" for k in ("where", "clip", "round", "digitize", "interp", "isin", "pi", "e", "inf")]
    + [f"contr.{k}" for k in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")]
)
_SAFE_NAMES = frozenset([*_STATEFUL, *_CONTRASTS, *_ELEMENTWISE, "C", "I", "factor", "pi"])
_SAFE_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.Constant, ast.Load),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


@dataclass(frozen=True)
class Categories:
    """What `C(...)` returns: values to be coded as a factor."""

    values: Any
    contrasts: Any = None
    levels: Any = None


@functools.cache
def _functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    known = {name: TRANSFORMS[name] for name in (*_CONTRASTS, "I", "contr")}
    known |= {name: sizes.bounded(name, ns if name == "ns" else TRANSFORMS[name]) for name in _STATEFUL}
    known |= {name: getattr(np, name) for name in (*_ELEMENTWISE, "pi")}
    return known | {"np": np, "C": Categories, "factor": Categories}


@dataclass(frozen=True)
class Expression:
    """One factor of a formula, such as `elev` or `poly(log(depth), 2)`.

    `uses` maps each column to the ways it is used: "bare", as a "number" or as a "label". `unsafe` is the
    first part that is not on the allow-list, or None.
    """

    label: str
    tree: ast.expr
    uses: dict[str, set[str]]
    unsafe: str | None

    @property
    def has_numbers(self) -> bool:
        """Whether a number is written in it, as in `C(soil, Treatment(3))`."""
        return any(isinstance(n, ast.Constant) and type(n.value) in (int, float) for n in ast.walk(self.tree))

    @property
    def is_bare(self) -> bool:
        """Whether it is nothing but the column that its label names."""
        return isinstance(self.tree, ast.Name) and list(self.uses) == [self.label]

    @property
    def plain_column(self) -> str | None:
        """The column that this is as it stands, perhaps within `C()`; None for anything that is computed."""
        tree = self.tree
        if isinstance(tree, ast.Call) and _dotted(tree.func) in ("C", "factor") and tree.args:
            tree = tree.args[0]
        return next(iter(self.uses), None) if isinstance(tree, ast.Name) else None

    def evaluate(
        self, columns: Mapping[str, Any], states: dict[int, Any], check: Callable[[Any], Any]
    ) -> Any:
        """The factor's values.

        Transforms such as `poly` learn their `states` at the first call. Their input passes through `check`,
        since they would spread one NaN over every row.
        """
        tree = copy.deepcopy(self.tree)
        scope = _functions() | {f"_column{i}": columns[name] for i, name in enumerate(self.uses)}
        calls = [n for n in ast.walk(tree) if isinstance(n, ast.Call) and _dotted(n.func) in _STATEFUL]
        for i, call in enumerate(calls):
            scope[f"_state{i}"] = states.setdefault(i, {})
            call.keywords.append(ast.keyword("_state", ast.Name(f"_state{i}", ast.Load())))
            call.args[:1] = [ast.Call(ast.Name("_check", ast.Load()), [arg], []) for arg in call.args[:1]]
        scope["_check"] = check
        scope["__builtins__"] = builtins if self.unsafe else {}
        return eval(compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval"), scope)


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        owner = _dotted(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


@dataclass
class _Resolver:
    """Rewrites the columns in a tree as `_column0`, `_column1`, ..., noting whatever is not allowed."""

    available: Collection[str]
    backticked: list[str]
    uses: dict[str, set[str]] = field(default_factory=dict)
    local: set[str] = field(default_factory=set)
    unsafe: list[str] = field(default_factory=list)

    def spell(self, text: str) -> str:
        return spelt(text, self.backticked)

    def column(self, name: str, use: str) -> ast.expr:
        if name not in self.available:
            longer = [c for c in self.available if not c.isidentifier() and name in re.split(r"\W+", c)]
            raise InputError(
                f"The formula needs the column {name!r}, which the data lack.",
                suggest(name, self.available) + (f" Write `{longer[0]}` in backticks." if longer else ""),
            )
        self.uses.setdefault(name, set()).add(use)
        return ast.Name(f"_column{list(self.uses).index(name)}", ast.Load())

    def name(self, name: str, use: str) -> ast.expr:
        held = PLACEHOLDER.fullmatch(name)
        return self.column(self.backticked[int(held[1])] if held else name, use)

    def visit(self, node: Any, use: str) -> Any:
        name = _dotted(node)
        if name is not None:
            return self.reference(node, name, use)
        if isinstance(node, ast.Call):
            return self.call(node)
        if not isinstance(node, _SAFE_NODES):
            self.unsafe.append(ast.unparse(node).strip() or type(node).__name__)
            use = "label"
        elif isinstance(node, ast.Compare):
            use = "label" if any(map(_is_text, [node.left, *node.comparators])) else "number"
        else:
            use = "number"
        for slot, value in ast.iter_fields(node):
            if isinstance(value, ast.AST):
                setattr(node, slot, self.visit(value, use))
            elif isinstance(value, list):
                setattr(node, slot, [self.visit(v, use) if isinstance(v, ast.AST) else v for v in value])
        return node

    def reference(self, node: Any, name: str, use: str) -> ast.expr:
        root = name.partition(".")[0]
        if root in self.local:
            return node
        if use != "function" and (name in self.available or PLACEHOLDER.fullmatch(name)):
            return self.name(name, use)
        if name in _SAFE_NAMES or name in SAFE_DOTTED:
            return node
        if use != "function":  # Python folds some letters in names, such as the micro sign into mu.
            for candidate in self.available:
                if unicodedata.normalize("NFKC", candidate) == name:
                    return self.column(candidate, use)
        if isinstance(node, ast.Attribute):
            if root not in self.available and root not in _functions() and not PLACEHOLDER.fullmatch(root):
                return self.unknown(name, use)
            self.unsafe.append(name)
            if root not in ("np", "contr"):
                node.value = self.visit(node.value, "label")
            return node
        if name in vars(builtins) and (use == "function" or name in ("int", "float", "str", "bool")):
            self.unsafe.append(name)
            return node
        return self.unknown(name, use)

    def unknown(self, name: str, use: str) -> ast.expr:
        if use != "function":
            return self.column(name, use)
        raise InputError(
            f"The formula calls {self.spell(name)!r}, which is not a function that it knows. "
            f"{suggest(name, sorted(_SAFE_NAMES))} NumPy's functions are there too, as in np.tanh(x). A "
            "column name that has brackets goes in backticks."
        )

    def call(self, node: ast.Call) -> ast.expr:
        name = _dotted(node.func)
        if name == "Q" and len(node.args) == 1 and _is_text(node.args[0]):
            return self.column(ast.literal_eval(node.args[0]), "bare")
        if name is None or any(k.arg is None or k.arg.startswith("_") for k in node.keywords):
            self.unsafe.append(ast.unparse(node))
        node.func = self.visit(node.func, "function")
        known = name in _SAFE_NAMES or name in SAFE_DOTTED
        use = "number" if known and name not in ("C", "factor", "np.isin") else "label"
        node.args = [self.visit(arg, use) for arg in node.args]
        for keyword in node.keywords:
            keyword.value = self.visit(keyword.value, use)
        return node


def expression(text: str, is_name: bool, available: Collection[str], backticked: list[str]) -> Expression:
    resolver = _Resolver(available, backticked)
    if is_name:
        tree = resolver.name(text, "bare")
        return Expression(next(iter(resolver.uses)), tree, resolver.uses, None)
    # As in R, ^ is a power. It is replaced in the text, since Python's ^ binds less tightly than +.
    code = re.sub(rf"{STRING}|\^", lambda m: "**" if m[0] == "^" else m[0], text)
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        raise InputError(
            f"The term {resolver.spell(text)!r} of the formula is not a valid expression.",
            "Put backticks around a column name that has spaces or signs, or that is a Python keyword: "
            "log(`rain mm`).",
        ) from None
    label = resolver.spell(ast.unparse(tree))
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            resolver.local.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            resolver.local.add(node.id)
    tree = sizes.tamed(resolver.visit(tree, "bare"), label, safe=not resolver.unsafe)
    return Expression(
        label, tree, resolver.uses, resolver.spell(resolver.unsafe[0]) if resolver.unsafe else None
    )


def spelt(text: str, backticked: list[str]) -> str:
    """`text` with the names that its placeholders stand for."""
    return PLACEHOLDER.sub(lambda m: f"`{backticked[int(m[1])]}`", text)


def bare_column(name: str) -> Expression:
    """The expression that is this column as it stands."""
    return Expression(name, ast.Name("_column0", ast.Load()), {name: {"bare"}}, None)
