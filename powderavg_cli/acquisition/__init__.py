"""From table files to one b-tensor a volume, and from those to shells with their weights."""
