"""Random formulas against a twin of R's rules."""

import numpy as np

import bayesdebias as bd
from tests.data.formula_frame import D, G, K, N, X, Z, matrix

# R's rules, applied to a tree and not to text. A term is a set of factors, and () is the intercept.
FACTORS = {
    "x": X,
    "z": Z,
    "d": D,
    "log(x)": np.log(X),
    "I(z^2 - x)": Z**2 - X,
    "sqrt(z)": np.sqrt(Z),
    "I((x > 2) + (z > 2))": 1 * (X > 2) + (Z > 2),
    "g": G,
    "factor(k)": K.astype(str),
}
PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 5}


def random_tree(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return str(rng.choice(["0", "1", "2", "11"] if rng.random() < 0.06 else list(FACTORS)))
    operator = str(rng.choice(list(PRECEDENCE), p=[0.4, 0.08, 0.17, 0.07, 0.04, 0.16, 0.08]))
    right = str(rng.integers(2, 4)) if operator == "^" else random_tree(rng, depth - 1)
    return operator, random_tree(rng, depth - 1), right


def written(tree, least=0):
    if isinstance(tree, str):
        return tree
    operator, left, right = tree
    level = PRECEDENCE[operator]
    text = f"{written(left, level + (operator == '^'))} {operator} {written(right, level + 1)}"
    return f"({text})" if level < least else text


def has_square(terms):
    return bool(set().union(*terms) - {"d", "g", "factor(k)"})


def r_terms(tree, state, adding=True):
    """Follow terms.formula: a 0 or 1 anywhere sets the intercept, and makes no term."""
    if tree in ("0", "1"):
        state["intercept"] = adding == (tree == "1")
        return set()
    if isinstance(tree, str):
        state["invalid"] |= tree not in FACTORS
        return {frozenset([tree])}
    operator, a, b = tree
    left = r_terms(a, state, adding)
    if operator == "^":
        made = left
        for _ in range(int(b) - 1):
            made = {s | t for s in made for t in left}
        state["lost"] |= made == left and has_square(left)
        return made
    right = r_terms(b, state, adding != (operator == "-"))
    crossed = {s | t for s in left for t in right}
    state["lost"] |= operator == "-" and not right <= left
    state["lost"] |= operator in "*:" and len(left) == 1 and left == right and has_square(left)
    return {
        "+": left | right,
        "-": left - right,
        ":": crossed,
        "*": left | right | crossed,
        "/": left | {frozenset().union(*left) | t for t in right},
        "%in%": {frozenset().union(*right) | s for s in left},
    }[operator]


def r_span(terms, intercept):
    columns = [np.ones((N, int(intercept)))]
    for term in terms:
        block = np.ones((N, 1))
        for values in (FACTORS[name] for name in term):
            coded = values[:, None] == np.unique(values) if values.dtype.kind in "OU" else values
            block = (block[:, :, None] * coded.reshape(N, 1, -1)).reshape(N, -1)
        columns.append(block)
    return np.hstack(columns)


def test_random_formulas_give_rs_columns_or_speak_up():
    rng = np.random.default_rng(1)
    compared = 0
    for _ in range(400):
        tree = random_tree(rng, 3)
        side = written(tree)
        state = {"intercept": True, "invalid": False, "lost": False}
        terms = r_terms(tree, state)
        try:
            got = matrix(side)
        except (bd.InputError, bd.DataWarning):  # the suite makes our warnings errors
            continue
        assert not state["invalid"] and not state["lost"], side
        assert len(got.spec.formula) == len(terms) + state["intercept"], side
        expected = r_span(terms, state["intercept"])
        for one, other in ((got.values, expected), (expected, got.values)):
            fitted = one @ np.linalg.lstsq(one, other)[0]
            np.testing.assert_allclose(fitted, other, atol=1e-6, err_msg=side)
        compared += 1
    assert compared > 150  # refusing everything would not do
