"""A buffer tank whose level integrates."""
