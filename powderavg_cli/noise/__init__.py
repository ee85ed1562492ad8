"""The noise level of a scan, and the floor that it puts under magnitude images."""
