"""Files in and out: SBML, Antimony, tables, and networks as data."""
