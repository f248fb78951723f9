"""Blend fine images of a few dates with frequent coarse ones."""
