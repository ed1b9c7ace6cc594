//! Square Wave: a good estimate of a whole distribution.

tables::export_mechanism!(tables::square_wave);
