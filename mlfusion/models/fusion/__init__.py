"""The default model, and the two plain comparisons that are calibrated as it is."""
