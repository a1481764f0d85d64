"""A path's `chosen` is the reaction that it is about to apply, or one of these."""

GOING_ON = -0.5  # It has not paused, though it has no jump to make yet.
WAITING = -1.0  # Its next jump comes after its stop.
DUE = -2.0  # An event must run, or a piece of time has ended.
BLOCKED = -3.0  # The host must fill in a table.
INVALID = -4.0  # A rate or a count is negative, or not finite. From here down, the path has failed.
CASCADE = -5.0  # Events set each other off without end.
STALLED = -6.0  # Jumps no longer move its clock.
RUNAWAY = -7.0  # It has made more jumps than it may.
FULL = -8.0  # A queue of what is delayed has no room left.
BAD_DELAY = -9.0  # A delay is negative, or NaN.
BROKEN_BOUND = -10.0  # The rates have passed the bound that was derived for them.
TOO_MANY = -11.0  # A count is too large for a float64 to hold it exactly.
