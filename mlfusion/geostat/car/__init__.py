"""The hierarchical CAR model of Chiu, Lehmann and Bowden (2013), and its sampler."""
