"""From volumes to shell averages: orientation weights, running sums and series gains."""
