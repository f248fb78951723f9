"""The default model, and the two plain comparisons that are calibrated as it is.

Read in this order: `estimator` (the settings), `base` (the fit), `learner` and `members` (the base
predictions), `stacking` (their blend), `error_scale` and `calibration` (the interval).
"""
