"""What methods share: the problem, recording, estimation and measures of time scales."""
