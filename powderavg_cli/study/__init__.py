"""Many scans: finding them, fitting those that need it, and summing up."""
