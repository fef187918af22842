"""The grid: its limits, and how demand moves the quantities that they limit.

| file | job |
|---|---|
| `limits.py` | Numbers every chance constraint of a case as a *row*. |
| `model.py` | `GridModel`: each row as an offset plus slopes in the demand. |
| `lindistflow.py` | The lossless model, which is the same at all steps. |
| `power_flow.py` | The AC power flow. |
| `ac_jacobian.py` | The AC power flow, linearised at each step. |
| `curvature.py` | A bound on what that linearisation leaves out. |
| `cleared.py` | The grid of a cleared market, a chunk of steps at a time. |
"""
