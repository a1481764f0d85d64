"""Networks, formulas and their structure; the SBML and Antimony readers."""
