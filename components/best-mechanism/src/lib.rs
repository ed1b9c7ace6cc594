//! Picks among Duchi, Piecewise and Square Wave for each ε.

tables::export_mechanism!(tables::best);
