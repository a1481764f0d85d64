"""Parameters from data: moment matching, likelihoods, their maxima, and posteriors."""
