"""The default model, and the two plain comparisons that are calibrated as it is.

Read in this order: `estimator` (the settings), `base` and `recipe` (the fit), `learner` and
`members` (the base predictions), `stacking` and `occurrence` (their blend), `error_scale` and
`calibration` (the interval), `sites` (a sensor's own place).
"""
