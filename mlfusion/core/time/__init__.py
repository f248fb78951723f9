"""Times, time zones and time steps."""
