"""What sensors and pixels observe of a field, and the base of the models of such a field."""
