"""Read SBML and Antimony, and write SBML. The libraries load on first use."""
