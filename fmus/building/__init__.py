"""A small house with a heat pump, weather and a comfort band."""
