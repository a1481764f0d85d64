"""File formats: SBML, Antimony, BioNetGen and tables."""
