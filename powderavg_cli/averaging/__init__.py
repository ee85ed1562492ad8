"""From volumes to the powder signal: running sums, series gains, and advice on the noise floor."""
