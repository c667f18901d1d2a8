"""The grammar of formulas: R's, with Python's spellings beside it.

Python's own parser would read `x^2` as XOR and `x > 0 & z > 0` as a chained comparison, and would
stop at `yield` or `total.fruits`. One tree serves both the terms and the expressions inside them.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, NoReturn

from skmixed._engine.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH


class Node(NamedTuple):
    """A piece of a formula.

    ====================  ===========================  ==========================
    kind                  value                        args
    ====================  ===========================  ==========================
    name, number, string  the text
    dot
    unary, binary         the operator                 the operands
    sum                   one sign for each operand    the operands
    call                                               the function, its arguments
    keyword               the argument's name          its value
    attribute             the (dotted) name            the object
    paren, brace, list                                 the contents
    ====================  ===========================  ==========================
    """

    kind: str
    value: str = ""
    args: tuple["Node", ...] = ()


_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?(?![\w.]))
    |(?P<name>(?:[A-Za-z]\w*::)?{_NAME})
    |(?P<quoted>`[^`]+`)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<symbol>%in%|%%|%/%|\*\*|//|\|\||&&|[<>=!]=|[-+*/^:%|&~<>=!(){{}}\[\],.])""",
    re.VERBOSE | re.DOTALL,
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINDING = {
    "~": 1,
    **dict.fromkeys(("|", "||", "or"), 2),
    **dict.fromkeys(("&", "&&", "and"), 3),
    **dict.fromkeys((*COMPARISONS, "in"), 5),
    **dict.fromkeys("+-", 6),
    **dict.fromkeys(("*", "/", "//", "%"), 7),
    **dict.fromkeys(("%in%", "%%", "%/%"), 8),
    ":": 9,
    **dict.fromkeys(("^", "**"), 11),
}
_PREFIX_BINDING = {"!": 4, "+": 10, "-": 10, "~": 10}
_BRACKETS = {"(": ("paren", ")"), "{": ("brace", "}"), "[": ("list", "]")}
_QUOTE_ADVICE = "Put a column name with spaces or symbols in backticks: `like this`."


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(self._tokenize())[::-1]

    def _tokenize(self) -> Iterator[_Token]:
        position = 0
        while position < len(self.text):
            match = _TOKEN.match(self.text, position)
            if match is None:
                character = self.text[position]
                if character in "`'\"":
                    self.fail(position, f"the {character} is never closed, or quotes nothing.")
                if character == "$":
                    self.fail(position, f"write the column alone, not data$column. {_QUOTE_ADVICE}")
                self.fail(position, f"{character!r} is unexpected. {_QUOTE_ADVICE}")
            if match.lastgroup != "space":
                yield _Token(str(match.lastgroup), match.group(), position)
            position = match.end()
        yield _Token("end", "", position)

    def fail(self, position: int, reason: str) -> NoReturn:
        text, place = self.text, repr(self.text[position : position + 20])
        shown = text if len(text) <= 200 else text[:200] + "..."
        place = place if position < len(text) else "its end"
        raise ValueError(f"Cannot read the formula {shown!r} at {place}: {reason}")

    def accept(self, symbol: str) -> bool:
        found = self.tokens[-1][:2] == ("symbol", symbol)
        if found:
            self.tokens.pop()
        return found

    def close(self, symbol: str) -> None:
        """Take the closing bracket, or the end of the text if `symbol` is empty."""
        token = self.tokens.pop()
        if token.text == symbol:
            return
        if token.kind == "end":
            self.fail(token.position, f"a closing {symbol!r} is missing.")
        if token.kind != "symbol":
            self.fail(token.position, f"an operator such as + is missing. {_QUOTE_ADVICE}")
        advice = {
            "[": "Indexing is not supported: make that a column of the data.",
            "=": "Compare with ==, and separate the response with ~.",
            ",": "Join terms with +, and pass other settings to the estimator.",
        }.get(token.text, "Check the brackets.")
        self.fail(token.position, f"{token.text!r} is unexpected. {advice}")

    def check_depth(self, depth: int) -> None:
        if depth > MAX_FORMULA_DEPTH:
            self.fail(
                self.tokens[-1].position,
                f"it is nested more deeply than the limit of {MAX_FORMULA_DEPTH} levels.",
            )

    def expression(self, binding: int, depth: int) -> Node:
        self.check_depth(depth)
        left = self.operand(depth)
        while _BINDING.get(operator := self.tokens[-1].text, 0) > binding:
            depth += 1
            if operator in ("+", "-"):
                # A flat sum keeps a formula of a thousand terms shallow.
                signs, operands = "+", [left]
                while self.tokens[-1].text in ("+", "-"):
                    signs += self.tokens.pop().text
                    operands.append(self.expression(_BINDING["+"], depth))
                left = Node("sum", signs, tuple(operands))
                continue
            position = self.tokens.pop().position
            if operator in COMPARISONS and left.kind == "binary" and left.value in COMPARISONS:
                self.fail(position, "comparisons cannot be chained. Join them with &.")
            right = self.expression(_BINDING[operator] - (operator in ("^", "**")), depth)
            left = Node("binary", operator, (left, right))
        return left

    def operand(self, depth: int) -> Node:
        kind, text, position = self.tokens.pop()
        if kind == "symbol" and text in _PREFIX_BINDING:
            return Node("unary", text, (self.expression(_PREFIX_BINDING[text], depth + 1),))
        if kind == "number":
            return Node("number", text.rstrip("L"))
        if kind == "string":
            return Node("string", re.sub(r"\\(.)", r"\1", text[1:-1], flags=re.DOTALL))
        if text == ".":
            return Node("dot")
        if kind == "name":
            node = Node("name", text.rpartition("::")[2])
        elif kind == "quoted":
            node = Node("name", text[1:-1])
        elif text == "[":
            node = Node("list", "", self.arguments("]", depth))
        elif text in _BRACKETS:
            kind, closing = _BRACKETS[text]
            items = self.arguments(closing, depth)
            if not items or (kind == "brace" and len(items) > 1):
                self.fail(position, "these brackets must hold one expression.")
            node = Node(kind if len(items) == 1 else "list", "", items)
        else:
            self.fail(position, "a column or a term is missing here.")
        return self.suffixes(node, depth)

    def suffixes(self, node: Node, depth: int) -> Node:
        while True:
            self.check_depth(depth)
            token = self.tokens[-1]
            if node.kind in ("name", "attribute") and self.accept("("):
                node = Node("call", "", (node, *self.arguments(")", depth, keywords=True)))
            elif token.kind == "name" and token.text.startswith("."):
                node = Node("attribute", self.tokens.pop().text[1:], (node,))
            else:
                return node
            depth += 1
            if node.kind == "call" and node.args[0] == Node("name", "Q"):
                if [argument.kind for argument in node.args[1:]] != ["string"]:
                    self.fail(token.position, "Q() takes a column's name in quotes.")
                node = Node("name", node.args[1].value)

    def arguments(self, closing: str, depth: int, keywords: bool = False) -> tuple[Node, ...]:
        items = []
        while not self.accept(closing):
            if keywords and self.tokens[-1].kind == "name" and self.tokens[-2].text == "=":
                name, _ = self.tokens.pop().text, self.tokens.pop()
                items.append(Node("keyword", name, (self.expression(1, depth + 1),)))
            else:
                items.append(self.expression(1, depth + 1))
            if not self.accept(","):
                self.close(closing)
                break
        return tuple(items)


@lru_cache(maxsize=4096)
def parse(text: str) -> Node:
    """Return the tree of a formula or expression. `~ x` has a "dot" on its left."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise ValueError(
            f"The formula has {len(text):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "A dot stands for all other columns."
        )
    parser = _Parser(text)
    if parser.accept("~"):
        tree = Node("binary", "~", (Node("dot"), parser.expression(0, 1)))
    else:
        tree = parser.expression(0, 0)
    parser.close("")
    return tree


def walk(node: Node) -> Iterator[Node]:
    """Yield the node and everything inside it."""
    yield node
    for child in node.args:
        yield from walk(child)


def unwrap(node: Node) -> Node:
    """Return what is inside any enclosing parentheses."""
    return unwrap(node.args[0]) if node.kind == "paren" else node


def called(node: Node) -> str | None:
    """Return the name of the function that the node calls, if it calls one by name."""
    return node.args[0].value if node.kind == "call" and node.args[0].kind == "name" else None


def _quote(text: str) -> str:
    mark = '"' if "'" in text and '"' not in text else "'"
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


@lru_cache(maxsize=4096)
def source(node: Node) -> str:
    """Return text that parses to the node, spaced as formulaic spaces its labels."""
    kind, value = node.kind, node.value
    parts = [source(child) for child in node.args]
    if kind == "name":
        if re.fullmatch(_NAME, value):
            return value
        return f"`{value}`" if value and "`" not in value else f"Q({_quote(value)})"
    if kind == "string":
        return _quote(value)
    if kind == "binary":
        return (value if value in ("^", ":") else f" {value} ").join(parts)
    if kind == "sum":
        return " ".join(f"{sign} {part}" for sign, part in zip(value, parts, strict=True))[2:]
    if kind == "call":
        return f"{parts[0]}({', '.join(parts[1:])})"
    if kind == "attribute":
        owner = node.args[0]
        plain = owner.kind == "name" and parts[0] == owner.value
        return f"`{parts[0]}`.{value}" if plain else f"{parts[0]}.{value}"
    templates = {
        "number": "{value}",
        "dot": ".",
        "unary": "{value}{inner}",
        "keyword": "{value}={inner}",
        "paren": "({inner})",
        "brace": "{{{inner}}}",
        "list": "[{inner}]",
    }
    return templates[kind].format(value=value, inner=", ".join(parts))


def label(node: Node) -> str:
    """Return the node as it appears in the names of coefficients."""
    if node.kind == "name":
        return node.value
    return source(node.args[0] if node.kind == "brace" else node)
