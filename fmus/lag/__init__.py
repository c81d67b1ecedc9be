"""A lag with dead time and an unmeasured load."""
