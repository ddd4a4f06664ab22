"""What a formula may say, and which columns it computes with."""

import ast
import re
from collections.abc import Iterator
from typing import Any

from survstream.errors import InputError

# A saved model holds its formula, so loading one must not run whatever code a file names.
_FUNCTIONS = re.compile(
    r"bs|cr|cs|cc|poly|center|scale|standardize|C|I|Q|Treatment|contr\.[a-zA-Z]+"
    r"|(np\.)?(log|log2|log10|exp)"
    r"|np\.(log1p|sqrt|abs|square|power|minimum|maximum|clip|where|digitize|floor|sin|cos)"
)
_PLAIN = (
    ast.Expression, ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List,
    ast.Tuple, ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load,
)  # fmt: skip
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.LShift, ast.RShift)
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_DOTTED = r"(?<![\w.])(?!np\.|contr\.)[^\W\d]\w*(?:\.+[^\W_]\w*)++(?!\s*\()"
_POWER = re.compile(r"(`[^`]*`|[\w.]+)\s*(?:\^|\*\*)\s*(\d+)")


def with_dotted_names_quoted(text: str) -> str:
    """To Python, a name as R writes it would be an attribute.

    >>> with_dotted_names_quoted("np.log(wt.loss + 0.5) + C(`ph.ecog`, contr.sum)")
    'np.log(`wt.loss` + 0.5) + C(`ph.ecog`, contr.sum)'
    """
    return re.sub(f"({_QUOTED})|{_DOTTED}", lambda found: found[1] or f"`{found[0]}`", text)


def require_plain(formula: Any) -> None:
    for node in _nodes(formula):
        named = node.func if isinstance(node, ast.Call) else node
        is_named = isinstance(node, ast.Call | ast.Attribute)
        if not (_FUNCTIONS.fullmatch(ast.unparse(named)) if is_named else isinstance(node, _PLAIN)):
            raise InputError(
                f"the formula uses {ast.unparse(named)!r}, but it may hold only arithmetic, "
                "splines, contrasts and numpy's common functions: compute that column beforehand"
            )


def unlike_r(formula: Any) -> str | None:
    """Words on an operator that means something else in Python than in R, if it has one."""
    for node in _nodes(formula):
        match node:
            case ast.BinOp(op=ast.BitXor()):
                return "^ in a formula's arithmetic is an exclusive or: write ** for a power"
            case ast.BinOp(ast.Compare(), ast.Add(), ast.Compare()):
                return "+ between comparisons means 'or': to count them, write 1 * (a > b) + ..."
    return None


def lost_power(text: str) -> str | None:
    """Among terms a power crosses them, as in R, so that of a single column is only the column.

    >>> lost_power("(age + sex)^2 + I(age**2)")
    """
    for found in _POWER.finditer(text):
        before = re.sub(_QUOTED, "", text[: found.start()])
        if sum(map(before.count, "({")) == sum(map(before.count, ")}")):
            return (
                f"{found[0]} in a formula is only {found[1]}: for the power, write "
                f"I({found[1]}**{found[2]})"
            )
    return None


def columns_in(formula: Any) -> set[str]:
    alone = {f.expr for term in formula for f in term.factors if f.eval_method.value == "lookup"}
    return alone | {name for node in _nodes(formula) if (name := _column(node))}


def coded_columns(formula: Any) -> set[str]:
    """Those in `C` or beside a bitwise operator, whose values are codes and not amounts."""
    parts: list[ast.AST] = []
    for node in _nodes(formula):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "C":
            parts += ast.walk(node)
        elif isinstance(getattr(node, "op", None), _BITWISE):
            parts += ast.iter_child_nodes(node)
    return {name for part in parts if (name := _column(part))}


def _column(node: ast.AST) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


def _nodes(formula: Any) -> Iterator[ast.AST]:
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "python":
            expression = re.sub("`([^`]*)`", lambda name: f"Q({name[1]!r})", factor.expr)
            yield from ast.walk(ast.parse(expression, mode="eval"))
