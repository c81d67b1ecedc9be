"""The quadruple tank: its scenarios, trained model and baseline."""
