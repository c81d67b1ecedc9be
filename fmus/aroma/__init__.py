"""The AROMA district heating network: its scenarios, economics and trained model."""
