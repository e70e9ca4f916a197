"""The code inside a term, written in Python's spelling or in R's."""

import ast
import functools
import keyword
import re
import unicodedata

from bayesdebias._errors import InputError
from bayesdebias.data.formulas.text import QUOTED

# The bodies of these see single values, not columns.
INNER_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)

_ESCAPED = "_quoted_"  # starts a stand-in for a name that Python's parser would refuse or alter
_WORDS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False", "None": "None"}
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
_R_FLAGS = {"raw", "center", "scale", "right", "na_rm", "include_lowest"}  # may be given T or F
# R's logical operators bind as loosely as Python's words, and its ^ as tightly as **.
_OPERATORS = {
    "^": "**",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "%%": "@ _modulo_ @",
    "%/%": "@ _divide_ @",
    "%in%": "@ _among_ @",
}
_TOKEN = re.compile(
    rf"(?P<quoted>{QUOTED.pattern})"
    r"|(?P<name>(?<![\w.)\]`'\"])[^\W\d][\w.]*)"
    r"|%%|%/%|%in%|&&?|\|\|?|\^|!(?!=)"
)


def as_python(code: str) -> str:
    """Rewrite a term's code as Python, with odd names in backticks. This is the term's name."""
    try:
        read = _only_python(code) or _FromR().visit(_parse(_TOKEN.sub(_translate, code)))
    except (SyntaxError, ValueError):
        raise InputError(
            f"Cannot read {code!r} in the formula. Check its brackets and operators, and put "
            "names that hold spaces or symbols in backticks, as in `log wage`."
        ) from None
    for node in ast.walk(read):
        if isinstance(node, ast.Name) and node.id.startswith(_ESCAPED):
            node.id = f"`{_unescape(node.id)}`"
    return ast.unparse(read)


def syntax_tree(expression: str) -> ast.expr:
    """Parse what `as_python` wrote, with `quoted` and Q("quoted") columns as plain names."""
    escaped = QUOTED.sub(lambda m: _escape(m[0][1:-1]) if m[0][0] == "`" else m[0], expression)
    return _Unquote().visit(_parse(escaped))


def dotted_name(node: ast.AST) -> str | None:
    """Spell out ``a.b.c``, or give None if the node is no chain of names."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (owner := dotted_name(node.value)):
        return f"{owner}.{node.attr}"
    return None


def called(node: ast.AST) -> str | None:
    """Name the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", getattr(node.func, "attr", None))


def _parse(code: str) -> ast.expr:
    return ast.parse(f"({code.strip()})", mode="eval").body


def _only_python(code: str) -> ast.expr | None:
    """Read operators as Python does in a lambda, a bit mask, or ^ between comparisons."""
    try:
        tree = _parse(_TOKEN.sub(lambda m: m[0] if m[0] in _OPERATORS else _translate(m), code))
    except SyntaxError:
        return None
    nodes = list(ast.walk(tree))
    carets = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
    if carets:
        return tree if all(map(_is_logical, carets)) else None
    if any(map(_tests_bits, nodes)):
        return tree
    inner = [part for n in nodes if isinstance(n, INNER_SCOPES) for part in ast.walk(n)]
    return tree if any(isinstance(n, ast.BitAnd | ast.BitOr) for n in inner) else None


def _tests_bits(node: ast.AST) -> bool:
    """Recognise ``status & 4 > 0``, where R's reading would compare two constants."""
    match node:
        case ast.Compare(ast.BinOp(_, ast.BitAnd(), ast.Constant()), [_], [ast.Constant()]):
            return True
    return False


def _is_logical(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
        return _is_logical(node.left) and _is_logical(node.right)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Invert)
    return isinstance(node, ast.Compare) or called(node) in ("isin", "between")


def _translate(match: re.Match[str]) -> str:
    text = match[0]
    if match["quoted"]:
        return _stand_in(text[1:-1]) if text[0] == "`" else text
    if not match["name"]:
        return _OPERATORS[text]
    following = match.string[match.end() :].lstrip()
    if text in _WORDS:
        return _WORDS[text]
    if re.match("=(?!=)", following):  # an argument's name, such as na.rm
        return text.replace(".", "_")
    if following.startswith("(") and re.fullmatch(r"(as|is)\.\w+", text):
        return "factor" if text == "as.factor" else text.replace(".", "_")
    if text in _OPERATOR_WORDS:
        ends = r"[),*/^<>=]" if text != "lambda" else r"[-+),*/^<>=]"
        return _escape(text) if re.match(ends, following) else text
    parts = text.split(".")
    if all(map(_is_python_name, parts)):
        return text
    if following.startswith("(") and len(parts) > 1:  # a method of an oddly named column
        return f"{_escape('.'.join(parts[:-1]))}.{parts[-1]}"
    return _escape(text)


def _is_python_name(name: str) -> bool:
    unchanged = unicodedata.normalize("NFKC", name) == name  # Python reads µ as μ
    return name.isidentifier() and unchanged and not keyword.iskeyword(name)


def _escape(name: str) -> str:
    return f" {name} " if _is_python_name(name) else _stand_in(name)


def _stand_in(name: str) -> str:
    return f" {_ESCAPED}{name.encode().hex()} "


def _unescape(name: str) -> str:
    return bytes.fromhex(name.removeprefix(_ESCAPED)).decode()


class _FromR(ast.NodeTransformer):
    """Turn the stand-ins for R's operators into ones that work on whole columns."""

    def visit(self, node: ast.AST) -> ast.AST:
        return node if isinstance(node, INNER_SCOPES) else super().visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        self.generic_visit(node)
        return functools.reduce(lambda a, b: ast.BinOp(a, operator, b), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            node.op = ast.Invert()
        return self.generic_visit(node)

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        if node.arg in _R_FLAGS and dotted_name(node.value) in ("T", "F"):
            node.value = ast.Constant(dotted_name(node.value) == "T")
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        inner = node.left
        special = dotted_name(inner.right) if isinstance(inner, ast.BinOp) else None
        if not isinstance(inner, ast.BinOp) or special not in ("_modulo_", "_divide_", "_among_"):
            return self.generic_visit(node)
        product = isinstance(getattr(inner.left, "op", None), ast.Mult | ast.Div)
        if product and inner.left.col_offset == inner.col_offset:
            raise ValueError("R would apply it to the last factor only, so it needs brackets")
        left, right = self.visit(inner.left), self.visit(node.right)
        assert isinstance(left, ast.expr) and isinstance(right, ast.expr)
        if special == "_among_":
            return ast.Call(ast.Name("isin", ast.Load()), [left, right], [])
        return ast.BinOp(left, ast.Mod() if special == "_modulo_" else ast.FloorDiv(), right)


class _Unquote(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(_unescape(node.id), node.ctx) if node.id.startswith(_ESCAPED) else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value), ast.Load())
        return self.generic_visit(node)
