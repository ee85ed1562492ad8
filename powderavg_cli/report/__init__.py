"""Self-contained HTML pages for a fit and for a study, made from the stored files alone."""
