"""The reference clearing, which checks the fast one: `literal.py` states the model in cvxpy, and
`method.py` solves it step by step."""
