"""Phantoms with known truth. Signals come from real rotated tensors, never from the theory that the fits use."""
