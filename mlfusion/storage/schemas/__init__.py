"""What a file holds of each kind of estimator, under names that are part of the format."""
